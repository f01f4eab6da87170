"""Decodes the sensors' messages, whether they are rclpy's or a bag library's."""

import math
from typing import Any, NamedTuple

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import (
    UNMEASURED_VARIANCE,
    checked_quaternion,
    covariance_problem,
)
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.intake.geodesy import Datum

Vector = tuple[float, ...]

_NOT_MEASURED = -1  # An Imu marks a missing field so, in the first element of its covariance.
_ORIENTATION_SIGMA_RAD = math.radians(0.5)  # a filtered tilt, if the message gives no covariance
_NO_TILT_VARIANCE = (math.pi / 2) ** 2  # More says "not measured"; a mere 1 is a placeholder.
_LARGEST_READING = 1e6  # in any unit; beyond it, a sum would mean nothing or overflow

# The values of NavSatStatus.status: without augmentation, satellite-based and ground-based.
# Those below zero mean that there is no fix, or that the receiver does not know.
_STATUS_FIX = 0
_STATUS_SBAS_FIX = 1
_STATUS_GBAS_FIX = 2
# Typical horizontal errors, for a fix that gives no covariance.
_FIX_SIGMA_M = {_STATUS_FIX: 3.0, _STATUS_SBAS_FIX: 1.5, _STATUS_GBAS_FIX: 0.3}
_VERTICAL_SIGMA_RATIO = 2.0  # Height is measured worse, since all satellites are above.
_NO_FIX_SIGMA_M = 999.0  # From a kilometre on, a prior's variance says "not measured".
_UP_AXIS = 2  # in east, north, up


class Inertial(NamedTuple):
    """In the IMU's axes. What it does not measure is None."""

    world_R_imu: Vector | None  # only if it has a tilt
    tilt_sigma_rad: float
    acceleration: Vector | None  # in the driver's unit
    angular_velocity: Vector | None


class Fix(NamedTuple):
    geodetic: Datum
    covariance: np.ndarray  # (3, 3), east, north, up

    @property
    def has_height(self) -> bool:
        return bool(self.covariance[_UP_AXIS, _UP_AXIS] < UNMEASURED_VARIANCE)

    @property
    def sigma_m(self) -> float:
        """Horizontal."""
        return math.sqrt(self.covariance.diagonal()[:_UP_AXIS].max())


def inertial_from_imu(message: Any) -> Inertial | None:
    """None if it gives a heading, and nothing that shows the tilt."""
    acceleration = _vector(message.linear_acceleration, message.linear_acceleration_covariance)
    angular_velocity = _vector(message.angular_velocity, message.angular_velocity_covariance)
    has_orientation = _has_orientation(message, has_acceleration=acceleration is not None)
    roll_variance = float(message.orientation_covariance[0])  # The 3x3 matrix is flat.
    pitch_variance = float(message.orientation_covariance[4])
    if has_orientation and not max(roll_variance, pitch_variance) > _NO_TILT_VARIANCE:
        quat, variance = message.orientation, (roll_variance + pitch_variance) / 2
        world_R_imu = checked_quaternion((quat.x, quat.y, quat.z, quat.w))
        sigma_rad = math.sqrt(variance) if variance > 0 else _ORIENTATION_SIGMA_RAD
        return Inertial(world_R_imu, sigma_rad, acceleration, angular_velocity)
    if acceleration:
        return Inertial(None, 0.0, acceleration, angular_velocity)
    if has_orientation:
        return None
    raise RotavgError("an IMU message has neither an orientation nor a finite acceleration")


def fix_from_nav_sat(message: Any) -> Fix | None:
    """None unless the receiver says that it has a fix, by its status and by its covariance."""
    if message.status.status < _STATUS_FIX:
        return None
    if message.latitude == 0 and message.longitude == 0:
        raise RotavgError("a fix at latitude 0 and longitude 0 is a receiver without one")
    has_altitude = math.isfinite(message.altitude)
    altitude = message.altitude if has_altitude else 0.0
    geodetic = Datum(message.latitude, message.longitude, altitude).checked()
    fix = Fix(geodetic, _fix_covariance(message, has_altitude))
    return fix if fix.sigma_m < _NO_FIX_SIGMA_M else None


def prior_from_pose(message: Any) -> Prior:
    """Of a PoseWithCovarianceStamped, still without its keyframe.

    Drivers mark an axis that they do not measure by a huge variance or by -1, or leave it at zero
    beside those that they do measure.
    """
    covariance = np.array(message.pose.covariance, float).reshape(6, 6)
    variances = covariance.diagonal()
    is_free = (variances >= UNMEASURED_VARIANCE) | (variances == _NOT_MEASURED)
    if (variances[~is_free] > 0).any():
        is_free |= variances == 0
    covariance[is_free] = covariance[:, is_free] = 0
    covariance[is_free, is_free] = math.inf
    point, quat = message.pose.pose.position, message.pose.pose.orientation
    position = np.where(is_free[:3], 0.0, (point.x, point.y, point.z))
    return Prior(0, position, (quat.x, quat.y, quat.z, quat.w), covariance=covariance)


def _vector(field: Any, covariance: Any) -> Vector | None:
    vector = field.x, field.y, field.z
    is_measured = covariance[0] != _NOT_MEASURED and 0 < math.hypot(*vector) < _LARGEST_READING
    return vector if is_measured else None


def _has_orientation(message: Any, has_acceleration: bool) -> bool:
    """Not every driver marks a missing one: some leave it at zero, or at the identity."""
    if message.orientation_covariance[0] == _NOT_MEASURED:
        return False
    quat = message.orientation
    if any((quat.x, quat.y, quat.z)):
        return True
    if quat.w == 0:
        return False
    # The identity is believed if it has a covariance, or if there is nothing else.
    return any(message.orientation_covariance) or not has_acceleration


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
    sigma_m = _FIX_SIGMA_M[min(status, _STATUS_GBAS_FIX)]
    return np.diag([1.0, 1.0, _VERTICAL_SIGMA_RATIO**2]) * sigma_m**2
