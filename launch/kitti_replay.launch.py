"""Replay a KITTI graph or a bag of edges through the node. Without RViz, it ends when done."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
    Shutdown,
)
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from rotavg_ros.ros.wire.launching import fail_if_died

SHARE = Path(get_package_share_directory("rotavg_ros"))
ARGUMENTS = {
    "input": (None, "A rosbag2 of edges or of odometry, or a graph file."),
    "topic": ("", "The bag's topic, if several would do."),
    "rate": ("1.0", "Times the recorded rate; 0 is as fast as possible."),
    "params_file": (str(SHARE / "config/kitti.yaml"), "The node's parameters."),
    "output": ("", "A .g2o, .tum or .txt file for the result, in the axes of the input."),
    "rviz": ("false", "Show the replay in RViz, and run until that is closed."),
    "use_bag_play": ("false", "Play with `ros2 bag play`. The input must be a bag."),
}


def replay(context):
    value = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    rviz, bag_play = (value[name].lower() in ("true", "1") for name in ("rviz", "use_bag_play"))
    source, output = (value[n] and str(Path(value[n]).expanduser()) for n in ("input", "output"))
    if not Path(source).exists():
        raise FileNotFoundError(f"the input {source} does not exist")
    backend = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(SHARE / "launch/backend.launch.py")),
        launch_arguments={
            "params_file": value["params_file"],
            "use_sim_time": "true",
            "required": "true",
        }.items(),
    )

    def ended(event, context):
        fail_if_died(event, context)
        return None if rviz or context.is_shutdown else Shutdown(reason="the replay has ended")

    player = Node(
        package="rotavg_ros",
        executable="rotavg_player",
        arguments=[source, "--rate", value["rate"], "--launched"]
        + (["--topic", value["topic"]] if value["topic"] else [])
        + (["--output", output] if output else [])
        + (["--collect-only"] if bag_play else []),
        output="screen",
        on_exit=ended,
    )
    if bag_play:
        # rosbag2 has no rate 0, and does not wait for subscribers: the delay lets the node start.
        rate = value["rate"] if float(value["rate"]) else "100"
        options = ["--clock", "100", "--rate", rate, "--delay", "5", "--wait-for-all-acked", "0"]
        command = ["ros2", "bag", "play", source, *options]
        collector = player

        def played(event, context):
            fail_if_died(event, context)
            return None if context.is_shutdown else collector

        player = ExecuteProcess(cmd=command, output="screen", on_exit=played)
    if not rviz:
        return [backend, player]
    viewer = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(SHARE / "config/kitti.rviz")],
        parameters=[{"use_sim_time": True}],
        on_exit=Shutdown(reason="RViz was closed"),
    )
    return [viewer, backend, player]


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=replay)])
