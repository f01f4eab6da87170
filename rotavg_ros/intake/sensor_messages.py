"""Decodes sensor_msgs/Imu and NavSatFix, whether the message is rclpy's or a bag library's."""

import math
from typing import Any, NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import checked_quaternion, covariance_problem
from rotavg_ros.intake.geodesy import Datum

_GRAVITY_M_PER_S2 = 9.81
_WORLD_UP = np.array([0.0, 0.0, 1.0])
_NOT_MEASURED = -1  # An Imu marks a missing field so, in the first element of its covariance.
_ORIENTATION_SIGMA_RAD = math.radians(0.5)  # a filtered tilt, if the message gives no covariance
_ACCELEROMETER_SIGMA_RAD = math.radians(2)  # larger, since it takes any acceleration for gravity

# The values of NavSatStatus.status: without augmentation, satellite-based and ground-based.
_STATUS_NO_FIX = -1
_STATUS_FIX = 0
_STATUS_SBAS_FIX = 1
_STATUS_GBAS_FIX = 2
# Typical horizontal errors, for a fix that gives no covariance.
_FIX_SIGMA_M = {_STATUS_FIX: 3.0, _STATUS_SBAS_FIX: 1.5, _STATUS_GBAS_FIX: 0.3}
_VERTICAL_SIGMA_RATIO = 2.0  # Height is measured worse, since all satellites are above.
_UP_AXIS = 2  # in east, north, up


class Tilt(NamedTuple):
    up: np.ndarray  # (3,), in the IMU's axes; an accelerometer's is in units of g
    sigma_rad: float
    from_accelerometer: bool  # Then it is worth averaging.


class Fix(NamedTuple):
    geodetic: Datum
    covariance: np.ndarray  # (3, 3), east, north, up


def tilt_from_imu(message: Any) -> Tilt:
    """The orientation's, or else the accelerometer's."""
    if _has_orientation(message):
        return _tilt_from_orientation(message)
    acceleration = _acceleration(message)
    if not (_has_acceleration(message) and np.isfinite(acceleration).all()):
        raise RotavgError("an IMU message has neither an orientation nor a finite acceleration")
    up = acceleration / _GRAVITY_M_PER_S2
    return Tilt(up, _ACCELEROMETER_SIGMA_RAD, from_accelerometer=True)


def fix_from_nav_sat(message: Any) -> Fix | None:
    """None while the receiver says that it has no fix."""
    if message.status.status == _STATUS_NO_FIX:
        return None
    if message.latitude == 0 and message.longitude == 0:
        raise RotavgError("a fix at latitude 0 and longitude 0 is a receiver without one")
    has_altitude = math.isfinite(message.altitude)
    altitude = message.altitude if has_altitude else 0.0
    geodetic = Datum(message.latitude, message.longitude, altitude).checked()
    return Fix(geodetic, _fix_covariance(message, has_altitude))


def _acceleration(message: Any) -> np.ndarray:
    vector = message.linear_acceleration
    return np.array([vector.x, vector.y, vector.z])


def _has_acceleration(message: Any) -> bool:
    if message.linear_acceleration_covariance[0] == _NOT_MEASURED:
        return False
    return bool(_acceleration(message).any())


def _has_orientation(message: Any) -> bool:
    """Not every driver marks a missing one: some leave it at zero, or at the identity."""
    if message.orientation_covariance[0] == _NOT_MEASURED:
        return False
    quat = message.orientation
    if any((quat.x, quat.y, quat.z)):
        return True
    if quat.w == 0:
        return False
    # The identity is believed if it has a covariance, or if there is nothing else.
    return any(message.orientation_covariance) or not _has_acceleration(message)


def _tilt_from_orientation(message: Any) -> Tilt:
    quat = message.orientation
    world_R_imu = np.array(checked_quaternion((quat.x, quat.y, quat.z, quat.w)))
    up = so3.rotate(so3.conjugate(world_R_imu), _WORLD_UP)
    roll_variance = message.orientation_covariance[0]  # The 3x3 matrix is flat.
    pitch_variance = message.orientation_covariance[4]
    variance = (roll_variance + pitch_variance) / 2
    sigma_rad = math.sqrt(variance) if 0 < variance < math.inf else _ORIENTATION_SIGMA_RAD
    return Tilt(up, sigma_rad, from_accelerometer=False)


def _fix_covariance(message: Any, has_altitude: bool) -> np.ndarray:
    """The message's, or else a default. A height that is not measured has infinite variance."""
    covariance = np.array(message.position_covariance, float).reshape(3, 3)
    if not has_altitude:
        covariance[_UP_AXIS, :] = 0
        covariance[:, _UP_AXIS] = 0
    horizontal_variances = covariance.diagonal()[:_UP_AXIS]
    if message.position_covariance_type and horizontal_variances.all():
        problem = covariance_problem(covariance)
        if problem:
            raise RotavgError(f"a fix's covariance is {problem}")
    else:
        covariance = _default_fix_covariance(message.status.status)
    if not has_altitude or covariance[_UP_AXIS, _UP_AXIS] == 0:
        covariance[_UP_AXIS, _UP_AXIS] = math.inf
    return covariance


def _default_fix_covariance(status: int) -> np.ndarray:
    nearest_known_status = min(max(status, _STATUS_FIX), _STATUS_GBAS_FIX)
    sigma_m = _FIX_SIGMA_M[nearest_known_status]
    return np.diag([1.0, 1.0, _VERTICAL_SIGMA_RATIO**2]) * sigma_m**2
