"""The node's own settings. With the engine's `Config`, they are its ROS parameters."""

from dataclasses import dataclass

from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.intake.settings import Keyframing, SensorSettings

MAPPING, LOCALIZATION = "mapping", "localization"


@dataclass(frozen=True, kw_only=True)
class Wiring(SensorSettings):
    """What the node is connected to. Fixed once it runs."""

    input: str = setting(
        "edges",
        "What the front-end sends: relative edges, absolute odometry with loops by time stamp, "
        "Kimera's PoseGraph or RTAB-Map's MapGraph.",
        choices=("edges", "odometry", "kimera", "rtabmap"),
    )
    axes: str = setting(
        "unchanged",
        "unchanged: publish in the axes of the input. camera_to_body: the input has camera axes "
        "(x right, y down, z forward); publish REP-103 axes (x forward, y left, z up).",
        choices=("unchanged", "camera_to_body"),
    )
    origin: str = setting(
        "first_keyframe",
        "first_keyframe: the map begins there, in its axes. front_end: the first keyframe keeps "
        "the pose that the front-end gave it, so a level world stays level.",
        choices=("first_keyframe", "front_end"),
    )
    odom_frame: str = setting("odom", "The frame of the front-end's own poses.")
    earth_frame: str = setting(
        "", "With a datum, publish the map's pose in this frame on /tf_static. REP-105 has earth."
    )
    state_file: str = setting("", "The file that the graph is kept in and resumed from, if any.")
    qos_reliability: str = setting(
        "reliable", "Reliability of the inputs.", choices=("reliable", "best_effort")
    )
    qos_durability: str = setting(
        "volatile", "Durability of the inputs.", choices=("volatile", "transient_local")
    )
    qos_depth: int = setting(
        1_000_000, "How many messages may wait on an input.", bounds=(1, 10_000_000)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        frames = {self.map_frame.strip(), self.odom_frame.strip()}
        if len(frames - {""}) < 2:
            raise RotavgError("map_frame and odom_frame must be two different names")
        if self.earth_frame.strip() in frames:
            raise RotavgError("earth_frame must differ from map_frame and odom_frame")


@dataclass(frozen=True, kw_only=True)
class Tuning(Keyframing):
    """What may be changed while the node runs."""

    mode: str = setting(
        MAPPING,
        "mapping: the graph grows. localization: the map and its state file stay as they are, and "
        "the robot is followed in it.",
        choices=(MAPPING, LOCALIZATION),
    )
    publish_tf: bool = setting(True, "Publish map -> odom on /tf.")
    tf_rate: float = setting(50.0, "How often map -> odom is published, in Hz.", bounds=(1, 200))
    tf_lead: float = setting(
        0.1, "How far ahead map -> odom is stamped, in seconds of wall time.", bounds=(0, 10)
    )
    path_period: float = setting(
        1.0,
        "The least time between two ~/path or ~/markers while input goes on, in seconds.",
        bounds=(0.05, 3600),
    )
    save_prefix: str = setting("rotavg", "~/save writes this path with .g2o and .tum added.")

    def __post_init__(self) -> None:
        check_settings(self)
        if not self.save_prefix.strip():
            raise RotavgError("save_prefix must not be empty")
