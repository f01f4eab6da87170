"""Which way is up in an IMU's own axes, whatever the conventions of its driver.

Its world may be north-east-down, and its acceleration in g. Neither is declared, but both show in
what the accelerometer reads on average.
"""

import math
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.intake.sensors.messages import Inertial
from rotavg_ros.intake.sensors.sample_queue import Sample
from rotavg_ros.intake.stamps import SECOND_NS

SAME_WAY = math.cos(math.radians(45))  # the cosine from which a direction is nearest to an axis

_GRAVITY = {"m/s^2": 9.81, "g": 1.0}  # by unit
_GRAVITY_TOLERANCE = math.log(1.5)  # No robot keeps accelerating so hard.
_WORLD_UP = np.array([0.0, 0.0, 1.0])
_ACCELEROMETER_SIGMA_RAD = math.radians(2)  # It takes any acceleration for gravity.
_ACCELEROMETER_WINDOW_NS = SECOND_NS // 2  # Vibration averages out over this, and turns are small.
# Extra sigma, in radians per g of the horizontal acceleration that a reading's length suggests.
_SIGMA_PER_ACCELERATION = 0.25


class Tilt(NamedTuple):
    up: np.ndarray  # (3,), a unit vector
    sigma_rad: float
    extra_sigma_rad: float
    samples: int  # that went into it
    is_contested: bool = False  # It is the orientation's, and the accelerometer says the opposite.


class Tilts:
    def __init__(self) -> None:
        self.source = ""  # of the last tilt, in words
        # Sums over the accelerometer's means: of their lengths, and along the orientation's up.
        self._count, self._lengths, self._upward = 0, 0.0, 0.0

    def of(self, samples: list[Sample[Inertial]]) -> Tilt | None:
        """At the last of these. None if there is only an acceleration, and that is not gravity."""
        last = samples[-1].measurement
        start_ns = samples[-1].stamp_ns - _ACCELEROMETER_WINDOW_NS
        in_window = (sample.measurement for sample in samples if sample.stamp_ns > start_ns)
        readings = [inertial.acceleration for inertial in in_window if inertial.acceleration]
        mean = np.mean(readings, axis=0) if readings else np.zeros(3)
        self._count += bool(readings)
        self._lengths += math.hypot(*mean)
        if last.world_R_imu is None:
            return self._of_accelerometer(mean, len(readings))
        up = so3.rotate(so3.conjugate(np.array(last.world_R_imu)), _WORLD_UP)
        self._upward += mean @ up
        is_contested = bool(self._upward < -SAME_WAY * self._lengths)
        self.source = "its orientation"
        if is_contested:
            self.source += ", which has z down by its accelerometer"
        return Tilt(up, last.tilt_sigma_rad, 0.0, 1, is_contested)

    def _of_accelerometer(self, mean: np.ndarray, samples: int) -> Tilt | None:
        length, usual_length = math.hypot(*mean), self._lengths / self._count
        for unit, gravity in _GRAVITY.items():
            if length and abs(math.log(usual_length / gravity)) < _GRAVITY_TOLERANCE:
                self.source = f"its accelerometer, in {unit}"
                # Braking at a does not average out, and shows in the length: its square is 1 + a^2.
                horizontal_g = math.sqrt(abs((length / gravity) ** 2 - 1))
                extra_sigma_rad = _SIGMA_PER_ACCELERATION * horizontal_g
                return Tilt(mean / length, _ACCELEROMETER_SIGMA_RAD, extra_sigma_rad, samples)
        return None


def turn_between(earlier: Sample[Inertial], samples: list[Sample[Inertial]]) -> np.ndarray | None:
    """The rotation vector up to the last sample: the gyroscope's, or else the orientation's."""
    rates = [sample.measurement.angular_velocity for sample in samples]
    if any(rates):
        seconds = np.diff([sample.stamp_ns for sample in (earlier, *samples)]) / SECOND_NS
        return seconds @ np.array([rate or (0.0, 0.0, 0.0) for rate in rates])
    before, after = earlier.measurement.world_R_imu, samples[-1].measurement.world_R_imu
    if before and after:
        return so3.log(so3.multiply(so3.conjugate(np.array(before)), np.array(after)))
    return None
