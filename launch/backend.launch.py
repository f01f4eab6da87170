"""Start the back-end node."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.actions import Node
from launch_ros.substitutions import FindPackageShare


def generate_launch_description():
    defaults = PathJoinSubstitution([FindPackageShare("rotavg_ros"), "config", "default.yaml"])
    arguments = {
        "params_file": (defaults, "The node's parameters."),
        "namespace": ("", "The node's namespace."),
        "use_sim_time": ("false", "Take the time from /clock."),
        "edges": ("edges", "The topic of the edges, or of the loops with odometry input."),
        "odom": ("odom", "The topic of the absolute odometry, with odometry input."),
    }
    node = Node(
        package="rotavg_ros",
        executable="rotavg_backend",
        namespace=LaunchConfiguration("namespace"),
        parameters=[
            LaunchConfiguration("params_file"),
            {"use_sim_time": LaunchConfiguration("use_sim_time")},
        ],
        remappings=[(topic, LaunchConfiguration(topic)) for topic in ("edges", "odom")],
        # The solves are too small to gain from more threads, which would spin on every core.
        additional_env={"OPENBLAS_NUM_THREADS": "1"},
        output="screen",
    )
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in arguments.items()
    ]
    return LaunchDescription([*declared, node])
