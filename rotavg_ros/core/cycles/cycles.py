"""Errors around cycles of any length, each in constant time, and what they are allowed."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.measurements.table import Edges


class CycleErrors(NamedTuple):
    """Mean squares per axis, (2, k): the error, the closing edges' variance and the tree paths'."""

    squared: np.ndarray
    own: np.ndarray
    path: np.ndarray

    def ratios(self, allowance: np.ndarray | float = 1.0) -> np.ndarray:
        return self.squared / (self.own + allowance * self.path)

    def sigmas(self, allowance: np.ndarray | float = 1.0) -> np.ndarray:
        """How many standard deviations the worse of rotation and translation is off."""
        return np.sqrt(self.ratios(allowance).max(axis=0))


class Cycles:
    """The cycles that one or two edges close in a spanning forest."""

    def __init__(self, edges: Edges, forest: Forest, variances: np.ndarray) -> None:
        self.edges, self.forest, self._variances = edges, forest, variances
        self.poses = forest.compose(edges.i_R_j, edges.i_t_j)
        self._at = self.poses.t.take(edges.j, axis=1)
        predicted = self.poses.take(edges.i) @ edges.measured
        # How the world would have to move at j for each edge to hold.
        self.corrections = predicted @ self.poses.take(edges.j).inverse()
        # Sums along the tree from which any path's variance follows, lever arms included.
        rotation, translation = variances
        moments = rotation * np.r_[self._at, [so3.squared_norm(self._at)]]
        self._sums = forest.accumulate(np.r_[[rotation, translation, ~edges.metric], moments])

    def against_tree(self, e: np.ndarray) -> CycleErrors:
        """Each edge against the tree's path between its ends."""
        sums = self._path(self.edges.i[e], self.edges.j[e])
        still = Poses.identity(len(e))
        return self._errors(e, still, self._variances[:, e], sums, self.edges.metric[e])

    def between(self, e: np.ndarray, f: np.ndarray) -> CycleErrors:
        """Edges against each other, through the paths between their starts and their ends."""
        i, j, metric = self.edges.i, self.edges.j, self.edges.metric
        sums = self._path(i[e], i[f]) + self._path(j[e], j[f])
        own = self._variances[:, e] + self._variances[:, f]
        lever = so3.squared_norm(self._at[:, e] - self._at[:, f])
        own[1] += 2 / 3 * self._variances[0, f] * lever
        return self._errors(e, self.corrections.take(f), own, sums, metric[e] & metric[f])

    def _path(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        fork = self.forest.common_ancestor(a, b)
        return self._sums[:, a] + self._sums[:, b] - 2 * self._sums[:, fork]

    def _errors(
        self, e: np.ndarray, other: Poses, own: np.ndarray, sums: np.ndarray, metric: np.ndarray
    ) -> CycleErrors:
        correction, at = self.corrections.take(e), self._at[:, e]
        turn = so3.angle(so3.multiply(correction.R, so3.conjugate(other.R)))
        shift = so3.squared_norm(correction.apply(at) - other.apply(at))
        rotation, translation, unmeasured = sums[:3]
        lever = sums[6] - 2 * (at * sums[3:6]).sum(axis=0) + so3.squared_norm(at) * rotation
        path = np.maximum([rotation, translation + 2 / 3 * lever], 0)
        return CycleErrors(
            np.array([turn**2, shift * (metric & (unmeasured < 0.5))]) / 3, own, path
        )
