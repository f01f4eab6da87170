"""How absolute odometry is cut into keyframes and drives, and where the sensors are."""

from dataclasses import dataclass

from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.intake.geodesy import Datum

_ANY_CLOCK_S = 2**32  # No two ROS stamps are further apart.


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


@dataclass(frozen=True, kw_only=True)
class SensorSettings:
    use_imu: bool = setting(True, "Take gravity from the IMU.")
    use_fix: bool = setting(True, "Take positions from the GNSS receiver.")
    imu_rpy_deg: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0),
        "The IMU's roll, pitch and yaw on the robot, in degrees. Zeros: as /tf_static has them.",
    )
    antenna: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0),
        "The GNSS antenna's x, y and z on the robot, in metres. Zeros: as /tf_static has them.",
    )
    imu_delay: float = setting(
        0.0, "How late the IMU's stamps are, in seconds.", bounds=(-_ANY_CLOCK_S, _ANY_CLOCK_S)
    )
    fix_delay: float = setting(
        0.0, "How late the fixes' stamps are, in seconds.", bounds=(-_ANY_CLOCK_S, _ANY_CLOCK_S)
    )
    datum: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0),
        "Latitude, longitude and ellipsoidal height of the map's origin. Zeros: the first good "
        "fix.",
    )
    map_frame: str = setting("map", "The frame of the corrected poses, and of absolute ones.")
    base_frame: str = setting(
        "base_link", "The robot's frame: ~/fix names it, and sensors hang on it or on odom's child."
    )

    def __post_init__(self) -> None:
        check_settings(self)
        Datum(*self.datum).checked()

    @property
    def given_datum(self) -> Datum | None:
        return Datum(*self.datum) if any(self.datum) else None
