"""A robot that has a fix, and no keyframe yet, because it has not moved."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.model.hyperparameters import DETERMINED_RAD, UNKNOWN_HEADING_VARIANCE


class Standing(NamedTuple):
    stamp_ns: int
    fix: Prior
    odom_T_key: Poses  # the robot at that time, in the keyframes' axes

    def shift(self, map_T_odom: Poses) -> np.ndarray:
        """What moves the antenna to its fix, as far as that measures."""
        assert self.fix.position
        antenna = (map_T_odom @ self.odom_T_key).apply(np.array(self.fix.offset))
        is_measured = self.fix.covariance.diagonal()[:3] < UNMEASURED_VARIANCE
        return np.where(is_measured, self.fix.position - antenna, 0.0)

    @property
    def covariance(self) -> np.ndarray:
        """Position first. With any heading, the robot is anywhere on a circle round its antenna."""
        around = np.dot(self.fix.offset, self.fix.offset) * 3 / 2
        tilt = DETERMINED_RAD**2
        covariance = np.diag([around, around, around * tilt, tilt, tilt, UNKNOWN_HEADING_VARIANCE])
        covariance[:3, :3] += self.fix.covariance[:3, :3]
        return covariance
