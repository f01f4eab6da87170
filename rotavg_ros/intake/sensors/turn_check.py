"""Whether an IMU turns as the robot does, under a mounting M.

Over short stretches the robot turns by rotation vectors a, and the IMU by b in its own axes. If M
is right, a = M b. The correction C that makes this truest solves Wahba's problem,

    C = nearest rotation to  sum of a (M b)' + d I

The doubt d is what noise alone would add to that sum. It holds C at the identity about any axis
that the turns do not show, as they do not show the IMU's yaw on flat ground.
"""

import math

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.model.hyperparameters import STANDS_OUT
from rotavg_ros.intake.stamps import SECOND_NS

_STRETCH_RAD = math.radians(10)  # A stretch ends with such a turn, well above either one's noise,
_STRETCH_NS = 5 * SECOND_NS  # or after so long, before a gyroscope's bias adds up.
_LEAST_RAD = math.radians(3)  # of a stretch; a smaller turn may be nothing but drift
_ENOUGH_RAD = math.radians(60)  # in all; the foot of a ramp may tilt the axis of a shorter turn
_LEAST_NOISE_RAD = math.radians(0.3)  # for as long as there are too few stretches to show it
# Wheel odometry is level even on a spiral ramp, and so sees the axis off by that ramp's slope.
_WRONG_RAD = math.radians(20)
_RIGHT_RAD = _WRONG_RAD / 2  # In between, the verdict stays as it is.


class TurnCheck:
    def __init__(self) -> None:
        self.is_right: bool | None = None  # None until the robot has turned enough
        self.off_rad = 0.0  # the angle of C
        self._profile = np.zeros((3, 3))  # sum of a b'
        self._squares = self._total_rad = 0.0  # sums of |a|^2 + |b|^2, and of |a|
        self._stretches = 0
        self._begin_stretch()

    def add(self, of_robot: np.ndarray, of_imu: np.ndarray, duration_ns: int) -> bool:
        """The turns over one step. True if they complete a stretch."""
        self._of_robot += of_robot
        self._of_imu += of_imu
        self._duration_ns += duration_ns
        a, b, duration_ns = self._of_robot, self._of_imu, self._duration_ns
        angle = math.hypot(*a)
        if angle < _STRETCH_RAD and duration_ns < _STRETCH_NS:
            return False
        self._begin_stretch()
        if angle < _LEAST_RAD or duration_ns > 2 * _STRETCH_NS:
            return False
        self._profile += np.outer(a, b)
        self._squares += float(a @ a + b @ b)
        self._total_rad += angle
        self._stretches += 1
        return True

    def judge(self, robot_R_imu: np.ndarray) -> None:
        if self._total_rad < _ENOUGH_RAD:
            return
        profile = self._profile @ so3.matrices(robot_R_imu[:, None])[0].T
        at_best = np.vdot(so3.nearest_matrices(profile[None])[0], profile)
        variance = (self._squares - 2 * at_best) / (3 * self._stretches) + _LEAST_NOISE_RAD**2
        doubt = STANDS_OUT * variance * math.sqrt(self._stretches)
        self.off_rad = float(so3.angle(so3.nearest((profile + doubt * np.eye(3))[None]))[0])
        if self.off_rad > _WRONG_RAD:
            self.is_right = False
        elif self.off_rad < _RIGHT_RAD and profile.trace() > STANDS_OUT * doubt:
            self.is_right = True

    def _begin_stretch(self) -> None:
        self._of_robot, self._of_imu, self._duration_ns = np.zeros(3), np.zeros(3), 0
