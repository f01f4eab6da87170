"""Replay images, a bag or a graph through the nodes. Without RViz, it ends when done."""

from dataclasses import fields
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
from launch.conditions import evaluate_condition_expression
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from rotavg_ros.formats.images.sources import plays_as_images
from rotavg_ros.ros.wire.launching import fail_if_died
from rotavg_ros.terminal.flags import as_flag
from rotavg_ros.terminal.tracking import IMAGE_SETTINGS

SHARE = Path(get_package_share_directory("rotavg_ros"))
IMAGE_FIELDS = [field for kind in IMAGE_SETTINGS.values() for field in fields(kind)]
ARGUMENTS = {
    "input": (None, "A folder of images, a rosbag2 of images, edges or odometry, or a graph."),
    "topic": ("", "The bag's topic, if several would do."),
    "rate": ("1.0", "Times the recorded rate; 0 is as fast as possible."),
    "params_file": (str(SHARE / "config/kitti.yaml"), "The nodes' parameters."),
    "output": ("", "A .g2o, .tum or .txt file for the result, in the axes of the input."),
    "rviz": ("false", "Show the replay in RViz, and run until that is closed."),
    "use_bag_play": ("false", "Play with `ros2 bag play`. The input must be a bag."),
    **{field.name: ("", field.metadata["description"]) for field in IMAGE_FIELDS},
}


def image_flags(context, value):
    """Only those that are given, so that the others can come from the parameter file."""
    for field in IMAGE_FIELDS:
        if given := value[field.name]:
            if isinstance(field.default, bool):
                given = evaluate_condition_expression(context, [LaunchConfiguration(field.name)])
            yield as_flag(field.name, given)


def replay(context):
    value = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    rviz, bag_play = (value[name].lower() in ("true", "1") for name in ("rviz", "use_bag_play"))
    value |= {n: str(Path(value[n]).expanduser()) for n in ("input", "output", "calib") if value[n]}
    source, output = value["input"], value["output"]
    if not Path(source).exists():
        raise FileNotFoundError(f"the input {source} does not exist")
    images = plays_as_images(Path(source), value["topic"], value["left_topic"])
    if images and bag_play:
        raise ValueError(f"{source} plays as images, which use_bag_play does not take")
    backend = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(SHARE / "launch/backend.launch.py")),
        launch_arguments={
            "params_file": value["params_file"],
            "use_sim_time": "true",
            "required": "true",
            "lossless": str(images),
            "monocular": value["monocular"],
        }.items(),
    )
    front_end = Node(
        package="rotavg_ros",
        executable="rotavg_frontend",
        parameters=[value["params_file"], {"use_sim_time": True}],
        output="screen",
        on_exit=fail_if_died,
    )
    nodes = [backend, front_end] if images else [backend]

    def ended(event, context):
        fail_if_died(event, context)
        return None if rviz or context.is_shutdown else Shutdown(reason="the replay has ended")

    player = Node(
        package="rotavg_ros",
        executable="rotavg_player",
        arguments=[source, "--rate", value["rate"], "--launched", *image_flags(context, value)]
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
        return [*nodes, player]
    viewer = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(SHARE / "config/kitti.rviz")],
        parameters=[{"use_sim_time": True}],
        on_exit=Shutdown(reason="RViz was closed"),
    )
    return [viewer, *nodes, player]


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=replay)])
