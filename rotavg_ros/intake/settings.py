"""How absolute odometry is cut into keyframes and drives."""

from dataclasses import dataclass

from rotavg_ros.core.config import check_settings, setting


@dataclass(frozen=True, kw_only=True)
class Keyframing:
    keyframe_distance: float = setting(
        0.5, "Odometry input: metres that make a new keyframe.", bounds=(0.001, 1000)
    )
    keyframe_angle_deg: float = setting(
        10.0, "Odometry input: degrees that make a new keyframe.", bounds=(0.1, 180)
    )
    odometry_jump: float = setting(
        10.0,
        "Odometry input: a step longer than this, in metres, means that tracking was lost.",
        bounds=(0.001, 1e6),
    )
    odometry_timeout: float = setting(
        10.0,
        "Odometry input: a gap longer than this, in seconds, means that tracking was lost.",
        bounds=(0.001, 1e6),
    )

    def __post_init__(self) -> None:
        check_settings(self)
