"""An error-state extended Kalman filter for one keyframe's pose in the map.

Its states are the pose's twist, in the world's axes and about the keyframe; the odometry's
calibration (calibration.py) and the logarithm of its length scale; and a receiver's bias
(receiver_bias.py). With the errors' covariance P:

    steps:         P = F P F' + sum over the steps of (A L)(A L)'
    measurement:   S = H P H' + R,    x = x + P H' S^-1 e,    P = P - P H' S^-1 H P

A carries a step's noise L to the last keyframe, and F the states' errors.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, diagonals, times_transposed
from rotavg_ros.core.localization.fixed_map import FixedMap
from rotavg_ros.core.measurements.edge_table import ODOMETRY
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import (
    DRIFT_BY_WAY,
    TERMS,
    TURN_SCALE,
    calibrated,
    calibration_jacobians,
)
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.online.live_poses import dead_reckoned

POSE, CALIBRATION, LENGTH, BIAS = slice(0, 6), slice(6, 13), 13, slice(14, 17)
STATES = 17
_ODOMETRY_STATES = slice(6, 14)
# After so many steps, the calibration is no better known than at first: loads and floors change.
_CALIBRATION_STEPS = 10_000


@dataclass(frozen=True, eq=False)
class PoseFilter:
    pose: Poses  # (4, 1) and (3, 1)
    states: np.ndarray  # (17,); the twist is zero, since the `pose` takes it in
    covariance: np.ndarray  # (17, 17)
    walk: np.ndarray  # (17, 17): what each step adds to that, besides its own noise
    anchor: int | None = None  # the map's keyframe that the pose was last measured against
    last_fix: PriorTable | None = None  # that the bias belongs to

    @staticmethod
    def in_map(fixed: FixedMap, may_calibrate: bool) -> "PoseFilter":
        """At the map's last keyframe. The robot may be another than the one that made the map."""
        states, last = np.zeros(STATES), fixed.poses.size - 1
        states[CALIBRATION] = fixed.solution.calibration
        states[LENGTH] = math.log(fixed.solution.length_correction)
        covariance = np.zeros((STATES, STATES))
        if may_calibrate:
            usual = np.zeros(TERMS)
            usual[TURN_SCALE], usual[DRIFT_BY_WAY] = hyper.TURN_SCALE, hyper.DRIFT_RAD_PER_M
            learned = fixed.noise.calibration_prior
            covariance[CALIBRATION, CALIBRATION] = learned @ learned.T + np.diag(usual**2)
            covariance[LENGTH, LENGTH] = hyper.LENGTH_SCALE**2
            covariance += np.diag(states**2)
        walk = covariance / _CALIBRATION_STEPS
        covariance[BIAS, BIAS] = np.eye(3)
        return PoseFilter(fixed.pose(last), states, covariance, walk, anchor=last)

    @property
    def calibration(self) -> np.ndarray:
        return self.states[CALIBRATION]

    @property
    def length_correction(self) -> float:
        return math.exp(self.states[LENGTH])

    def restarted_at(self, pose: Poses, covariance: np.ndarray) -> "PoseFilter":
        """What is known of the odometry stays."""
        restarted = np.zeros((STATES, STATES))
        restarted[POSE, POSE], restarted[BIAS, BIAS] = covariance, np.eye(3)
        restarted[_ODOMETRY_STATES, _ODOMETRY_STATES] = self.covariance[
            _ODOMETRY_STATES, _ODOMETRY_STATES
        ]
        states = self.states.copy()
        states[BIAS] = 0
        return PoseFilter(pose, states, restarted, self.walk)

    def with_bias_kept(self, share: float) -> "PoseFilter":
        """After a time in which all but this share of it has been forgotten."""
        kept = np.ones(STATES)
        kept[BIAS] = share
        covariance = self.covariance * np.outer(kept, kept) + np.diag(1 - kept**2)
        return replace(self, states=self.states * kept, covariance=covariance)

    def predicted(self, steps: ModelledEdges, levels: np.ndarray) -> "PoseFilter":
        """At the end of a chain of `steps`."""
        table = calibrated(steps.table, ODOMETRY, self.calibration, steps.motion.step_length)
        poses = dead_reckoned(self.pose, table.with_lengths_times(self.length_correction))
        end = poses.tail(-1)
        carry = SPATIAL.shift(end.t - poses.t) @ SPATIAL.turn(poses.R)
        own_noise = steps.sqrt_covariance_at(levels)
        by_calibration = calibration_jacobians(steps.table, steps.motion)
        # A turn that is all noise would speak for any scale that shrinks it.
        turn_noise = hyper.STANDS_OUT * diagonals(own_noise)[:, :3]
        by_scale = by_calibration[:, :3, TURN_SCALE]
        by_scale[np.abs(by_scale) < turn_noise] = 0

        transition = np.eye(STATES)
        transition[POSE, POSE] = SPATIAL.shift(end.t - self.pose.t)[0]
        transition[POSE, CALIBRATION] = -(carry @ by_calibration).sum(axis=0)
        transition[3:6, LENGTH] = (end.t - self.pose.t)[:, 0]
        covariance = transition @ self.covariance @ transition.T + len(steps) * self.walk
        noise = carry @ own_noise
        covariance[POSE, POSE] += times_transposed(noise, noise).sum(axis=0)
        return replace(self, pose=end, covariance=covariance)

    def updated(self, error: np.ndarray, jacobian: np.ndarray, noise: np.ndarray) -> "PoseFilter":
        """In Joseph's form, which stays positive however much is learned at once."""
        seen = jacobian @ self.covariance
        gain = np.linalg.solve(seen @ jacobian.T + noise, seen).T
        kept = np.eye(STATES) - gain @ jacobian
        covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T
        states = self.states + gain @ error
        move = SPATIAL.exp(states[None, POSE])
        states[POSE] = 0
        pose = Poses(so3.multiply(move.R, self.pose.R), self.pose.t + move.t)
        return replace(self, pose=pose, states=states, covariance=covariance)
