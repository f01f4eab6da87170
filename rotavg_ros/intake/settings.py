"""How absolute odometry is cut into keyframes and drives, and where the sensors are."""

import math
from dataclasses import dataclass

from rotavg_ros.core.algebra.euler import quat_from_euler
from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.intake.geodesy import Datum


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
class Mounting:
    imu_rpy_deg: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0), "The IMU's roll, pitch and yaw on the robot, in degrees."
    )
    antenna: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0), "The GNSS antenna's x, y and z on the robot, in metres."
    )
    datum: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0),
        "Latitude, longitude and ellipsoidal height of the map's origin. Zeros: the first fix.",
    )

    def __post_init__(self) -> None:
        check_settings(self)
        Datum(*self.datum).checked()

    @property
    def imu_quat_xyzw(self) -> tuple[float, ...]:
        if not any(self.imu_rpy_deg):
            return 0.0, 0.0, 0.0, 1.0
        return quat_from_euler(*map(math.radians, self.imu_rpy_deg))

    @property
    def given_datum(self) -> Datum | None:
        return Datum(*self.datum) if any(self.datum) else None
