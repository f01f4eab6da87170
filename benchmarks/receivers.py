"""A simulated receiver on a random drive through the built-in town."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.situations import Robot
from rotavg_ros import Edge, Prior, Trajectory
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.results import moved
from rotavg_ros.evaluation.town import STEP_M

_WORLD_T_CAMERA = Poses(np.array([-0.5, 0.5, -0.5, 0.5]), np.array([300.0, -200.0, 40.0]))
_UP_AND_ACROSS = np.array([1, 1, 2.0])  # A receiver's heights are twice as noisy.


class Received(NamedTuple):
    """Odometry without loops. The truth stands in the fixes' world."""

    truth: Trajectory
    steps: list[Edge]
    fixes: list[Prior]

    def with_positions(self, rows: range, positions: np.ndarray) -> "Received":
        fixes = self.fixes.copy()
        for row, position in zip(rows, positions, strict=True):
            fixes[row] = Prior(fixes[row].key, position, covariance=fixes[row].covariance)
        return self._replace(fixes=fixes)

    def positions(self, rows: range) -> np.ndarray:
        return np.array([self.fixes[row].position for row in rows])


def white(seed: int, sigma: float, every: int = 3) -> Received:
    """Honest white noise of `sigma` metres."""
    robot = Robot(rng := np.random.default_rng(seed))
    steps = [edge for edge in robot.drive().sent if int(edge.target) - int(edge.source) == 1]
    truth, sigmas = (
        moved(replace(robot.truth, stamps_ns=None), _WORLD_T_CAMERA),
        sigma * _UP_AND_ACROSS,
    )
    keys = range(0, len(truth), every)
    places, covariance = rng.normal(truth.positions[keys], sigmas), np.diag(sigmas**2)
    fixes = [Prior(key, at, covariance=covariance) for key, at in zip(keys, places, strict=True)]
    return Received(truth, steps, fixes)


def wandering(seed: int) -> Received:
    """Nearly all the error lasts for 10 to 60 fixes, and up to three times too little is stated."""
    rng = np.random.default_rng([seed, 1])
    sigma, memory = STEP_M * rng.uniform(1, 6), rng.uniform(10, 60)
    drive, kept = white(seed, sigma * rng.uniform(0.02, 0.2)), np.exp(-1 / memory)
    stated = np.diag((sigma * _UP_AND_ACROSS / rng.uniform(1, 3)) ** 2)
    bias, fixes = rng.normal(0, sigma * _UP_AND_ACROSS), []
    for fix in drive.fixes:
        fixes.append(Prior(fix.key, np.array(fix.position) + bias, covariance=stated))
        bias = kept * bias + np.sqrt(1 - kept**2) * rng.normal(0, sigma * _UP_AND_ACROSS)
    return drive._replace(fixes=fixes)
