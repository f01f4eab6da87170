"""Start the back-end node."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import evaluate_condition_expression
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.actions import LifecycleNode, Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import FindPackageShare

from rotavg_ros.ros.wire.launching import fail_if_died

DEFAULTS = PathJoinSubstitution([FindPackageShare("rotavg_ros"), "config", "default.yaml"])
TOPICS = {
    "edges": "The topic of the edges, or of the loops with odometry input.",
    "odom": "The topic of the front-end's absolute odometry.",
    "imu": "The topic of the IMU, for gravity.",
    "fix": "The topic of the GNSS fixes.",
    "absolute_pose": "The topic of headings, heights or poses in the map.",
}
LOSSLESS = {"qos_reliability": "reliable", "qos_durability": "transient_local"}
ARGUMENTS = {
    "params_file": (DEFAULTS, "The node's parameters."),
    "namespace": ("", "The node's namespace."),
    "use_sim_time": ("false", "Take the time from /clock."),
    "managed": ("false", "Run as a lifecycle node."),
    "autostart": ("true", "Configure and activate the lifecycle node at once."),
    "required": ("false", "End the whole launch, with a failing status, if the node dies."),
    "lossless": ("false", "Subscribe reliably and transient local, whatever the parameters say."),
    "mode": ("", "mapping or localization. Empty leaves it to the parameters."),
    "state_file": ("", "The file that keeps the map. Empty leaves it to the parameters."),
    "monocular": ("", "The edges' unit of length drifts. Empty leaves it to the parameters."),
    "planar": ("", "The robot stays on level ground. Empty leaves it to the parameters."),
    **{topic: (topic, description) for topic, description in TOPICS.items()},
}


def backend(context):
    managed, autostart, required, lossless = (
        evaluate_condition_expression(context, [LaunchConfiguration(name)])
        for name in ("managed", "autostart", "required", "lossless")
    )
    given = {
        name: evaluate_condition_expression(context, [LaunchConfiguration(name)])
        for name in ("monocular", "planar")
        if LaunchConfiguration(name).perform(context)
    }
    given |= {
        name: ParameterValue(LaunchConfiguration(name), value_type=str)
        for name in ("mode", "state_file")
        if LaunchConfiguration(name).perform(context)
    }
    node = (LifecycleNode if managed else Node)(
        package="rotavg_ros",
        executable="rotavg_backend",
        name="rotavg",
        namespace=LaunchConfiguration("namespace"),
        arguments=["--managed", *["--autostart"] * autostart] * managed,
        parameters=[
            LaunchConfiguration("params_file"),
            {"use_sim_time": LaunchConfiguration("use_sim_time")} | (LOSSLESS if lossless else {}),
            *([given] if given else []),
        ],
        remappings=[(topic, LaunchConfiguration(topic)) for topic in TOPICS],
        output="screen",
        on_exit=fail_if_died if required else None,
    )
    return [node]


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=backend)])
