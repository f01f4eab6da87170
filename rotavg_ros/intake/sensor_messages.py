"""What sensor_msgs/Imu and NavSatFix say, whether the message is rclpy's or a bag library's."""

import math
from typing import Any, NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import checked_quaternion, covariance_problem
from rotavg_ros.intake.geodesy import Datum

_G = 9.81
_TILT_RAD, _ACCELEROMETER_RAD = math.radians(0.5), math.radians(2)  # where none is stated
_FIX_M = 3.0, 1.5, 0.3  # by status: plain, satellite-based and ground-based augmentation
_UP = np.array([0.0, 0.0, 1.0])


class Tilt(NamedTuple):
    up: np.ndarray  # in the IMU's axes
    sigma_rad: float
    raw: bool  # an accelerometer's, which is worth averaging


class Fix(NamedTuple):
    place: Datum
    covariance: np.ndarray  # east, north, up


def tilt_in(message: Any) -> Tilt:
    """The orientation's, or else the accelerometer's."""
    q, a, variances = (
        message.orientation,
        message.linear_acceleration,
        message.orientation_covariance,
    )
    quat, force = (q.x, q.y, q.z, q.w), np.array([a.x, a.y, a.z])
    felt = message.linear_acceleration_covariance[0] != -1 and force.any()
    unset = not any(quat[:3]) and (not quat[3] or (felt and not any(variances)))
    if variances[0] != -1 and not unset:
        up = so3.rotate(so3.conjugate(np.array(checked_quaternion(quat))), _UP)
        variance = (variances[0] + variances[4]) / 2
        return Tilt(up, math.sqrt(variance) if 0 < variance < math.inf else _TILT_RAD, False)
    if not (felt and np.isfinite(force).all()):
        raise RotavgError("an IMU message has neither an orientation nor a finite acceleration")
    return Tilt(force / _G, _ACCELEROMETER_RAD, True)


def fix_in(message: Any) -> Fix | None:
    """None while the receiver says that it has no fix."""
    status, level = message.status.status, math.isfinite(message.altitude)
    if status == -1:
        return None
    if not (message.latitude or message.longitude):
        raise RotavgError("a fix at latitude 0 and longitude 0 is a receiver without one")
    place = Datum(message.latitude, message.longitude, message.altitude if level else 0.0).checked()
    covariance = np.array(message.position_covariance, float).reshape(3, 3)
    if not level:
        covariance[2] = covariance[:, 2] = 0
    if not (message.position_covariance_type and covariance.diagonal()[:2].all()):
        covariance = np.diag([1.0, 1.0, 4.0]) * _FIX_M[min(max(status, 0), 2)] ** 2
    elif problem := covariance_problem(covariance):
        raise RotavgError(f"a fix's covariance is {problem}")
    if not (level and covariance[2, 2]):
        covariance[2, 2] = math.inf
    return Fix(place, covariance)
