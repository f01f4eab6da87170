"""Warm-started IRLS, then positions: take new edges into a solution, and keep what it gained.

A solution is an optimum, so its edges pull no further. Only the new edges' residuals drive a step,
and the old edges answer through the Laplacian alone.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.averaging.costs import irls_weights
from rotavg_ros.core.averaging.irls import LIGHTEST
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model import priors
from rotavg_ros.core.online.growing import GrowingInverse

_SMALL_TURN = 1e-3  # rad; below this, first order is exact to a millionth
_FEW = 16  # edges; more of them at once are cheaper with a new factor


class Averager:
    """`poses` is replaced, never changed in place. Variances are (2, m), rotation first."""

    def __init__(self, poses: Poses, edges: Edges, variances: np.ndarray, metric: bool) -> None:
        self.poses, self.iterations, self._parts = poses, 0, 1 + metric
        self.i, self.j = edges.i, edges.j
        self._heaviest = np.percentile(1 / variances, 90, axis=1, keepdims=True)
        self._stiffness = self._bounded(1 / variances)
        self._inverses: list[GrowingInverse] = []

    def extend(self, poses: Poses, steps: Edges, variances: np.ndarray) -> None:
        """Take in new keyframes, at the `poses` that their steps give them."""
        self.poses, stiffness = self.poses.followed_by(poses), self._hold(steps, 1 / variances)
        if (steps.j - steps.i == 1).all() and self._has_room(len(steps), 0):
            for inverse, row in zip(self._inverses, stiffness, strict=False):
                inverse.extend(row)
        else:
            self._inverses = []

    def close(
        self, edges: Edges, variances: np.ndarray, turning: np.ndarray, cost: str
    ) -> np.ndarray:
        """Correct every keyframe for new edges, and return their weights."""
        turns = edges.rotation_residuals(self.poses.R) * turning
        noise = priors.OUTLIER_SIGMAS * np.sqrt(variances[0])
        if len(edges) > _FEW:
            weights, self.iterations = np.ones(len(edges)), 1
            pulls = self._hold(edges, 1 / variances)[0] * turns
            self._factor()
            self._move(self._inverses[0].solve(self._gather(pulls, edges.i, edges.j)), edges)
            return weights
        if not self._has_room(0, len(edges)):
            self._factor()
        potentials = [inverse.potentials(edges.i, edges.j) for inverse in self._inverses]
        couplings = [rows[:, edges.j] - rows[:, edges.i] for rows in potentials]
        # IRLS over the new edges' weights, in their own small space.
        weights = np.ones(len(edges))
        for self.iterations in range(1, 11):
            compliance = variances[0] / weights
            pulls = np.linalg.solve(couplings[0] + np.diag(compliance), turns.T).T
            left = np.sqrt(so3.squared_norm(pulls)) * compliance
            update = irls_weights(cost, left, noise, self.iterations).clip(LIGHTEST, 1)
            if np.abs(update - weights).max() < 0.02:
                break
            weights = update
        stiffness = self._hold(edges, weights / variances)
        for inverse, *terms in zip(self._inverses, potentials, couplings, stiffness, strict=False):
            inverse.add(*terms)
        self._move(pulls @ potentials[0], edges)
        return weights

    def lighten(self) -> None:
        self._inverses = []

    def _has_room(self, keyframes: int, edges: int) -> bool:
        return bool(self._inverses) and self._inverses[0].has_room(keyframes, edges)

    def _factor(self) -> None:
        self.lighten()
        laplacian = Laplacian(self.poses.size, self.i, self.j)
        self._inverses = [GrowingInverse(laplacian, row) for row in self._stiffness[: self._parts]]

    def _bounded(self, stiffness: np.ndarray) -> np.ndarray:
        return np.maximum(stiffness, LIGHTEST * self._heaviest)

    def _hold(self, edges: Edges, stiffness: np.ndarray) -> np.ndarray:
        stiffness = self._bounded(stiffness)
        self.i, self.j = np.concatenate([self.i, edges.i]), np.concatenate([self.j, edges.j])
        self._stiffness = np.concatenate([self._stiffness, stiffness], axis=1)
        return stiffness

    def _move(self, turns: np.ndarray, new: Edges) -> None:
        """Turn every keyframe, then place positions with the orientations fixed."""
        small, world_t = np.abs(turns).max() < _SMALL_TURN, self.poses.t
        change = so3.exp_small(turns) if small else so3.exp(turns)
        self.poses = Poses(so3.multiply(change, self.poses.R), world_t)
        if self._parts == 2:
            i, j = self.i, self.j
            steps = world_t.take(j, axis=1) - world_t.take(i, axis=1)
            if small:
                residuals = so3.cross(turns.take(i, axis=1), steps)
            else:
                residuals = so3.rotate(change.take(i, axis=1), steps) - steps
            residuals[:, -len(new) :] = new.translation_residuals(self.poses)
            shifts = self._inverses[1].solve(self._gather(self._stiffness[1] * residuals, i, j))
            self.poses = Poses(self.poses.R, world_t + shifts)

    def _gather(self, pulls: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        count = self.poses.size
        return np.array([np.bincount(j, row, count) - np.bincount(i, row, count) for row in pulls])
