"""The back-end for a robot with odometry, an IMU and a GNSS receiver. See docs/robot.md."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import PathJoinSubstitution
from launch_ros.substitutions import FindPackageShare

SHARE = FindPackageShare("rotavg_ros")
# These go before the defaults of backend.launch.py, whose other arguments stay as they are.
ARGUMENTS = {
    "params_file": (
        PathJoinSubstitution([SHARE, "config", "robot.yaml"]),
        "The node's parameters.",
    ),
    "imu": ("imu/data", "The topic of the IMU, for gravity."),
    "fix": ("gps/fix", "The topic of the GNSS fixes."),
}


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    backend = PathJoinSubstitution([SHARE, "launch", "backend.launch.py"])
    included = IncludeLaunchDescription(PythonLaunchDescriptionSource(backend))
    return LaunchDescription([*declared, included])
