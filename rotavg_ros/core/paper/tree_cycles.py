"""The cycles that edges close with a spanning forest, as the paper's filters see them."""

from copy import copy

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.trees import Forest

_ODOMETRY_LENGTH = 0.01  # A step of odometry is some ten times as precise as a match of two views.


class TreeCycles:
    """One cycle for each usable edge outside the cheapest forest.

    A cycle's vertices are numbered from the edge's end `a` through the tree to its end `b`.
    """

    def __init__(
        self, count: int, i: np.ndarray, j: np.ndarray, i_R_j: np.ndarray, cost: np.ndarray
    ) -> None:
        self.forest = forest = Forest.spanning(count, i, j, cost)
        self.edge = np.flatnonzero(np.isfinite(cost) & ~forest.holds(len(i)))
        self.a, self.b = i[self.edge], j[self.edge]
        self._top = forest.common_ancestor(self.a, self.b)
        self.size = self.along_tree(np.ones(len(i), np.intp)) + 1
        root_R = forest.compose(i_R_j).R
        predicted = so3.multiply(root_R.take(self.a, axis=1), i_R_j.take(self.edge, axis=1))
        self.error = so3.angle(so3.multiply(predicted, so3.conjugate(root_R.take(self.b, axis=1))))

    def only(self, chosen: np.ndarray) -> "TreeCycles":
        part = copy(self)
        for name in "edge", "a", "b", "_top", "size", "error":
            setattr(part, name, getattr(self, name)[chosen])
        return part

    def along_tree(self, values: np.ndarray) -> np.ndarray:
        """For each cycle, the sum of the edges' values over its path through the tree."""
        total = self.forest.accumulate(values)
        return total[self.a] + total[self.b] - 2 * total[self._top]

    def allowance(self, epsilon: float, trust: np.ndarray) -> np.ndarray:
        """A true cycle's largest error: epsilon for a triangle, growing as sqrt(length)."""
        lengths = np.where(trust >= 1, _ODOMETRY_LENGTH, 1.0)
        return epsilon * np.sqrt(np.maximum((self.along_tree(lengths) + lengths[self.edge]) / 3, 1))

    def vertices(self, cycle: np.ndarray, place: np.ndarray) -> np.ndarray:
        """The vertex with the number `place` in each `cycle`."""
        a, depth = self.a[cycle], self.forest.depth
        rising = place <= depth[a] - depth[self._top[cycle]]
        vertex = np.where(rising, a, self.b[cycle])
        steps, jump = np.where(rising, place, self.size[cycle] - 1 - place), self.forest.parent
        while steps.any():
            vertex = np.where(steps & 1, jump[vertex], vertex)
            steps, jump = steps >> 1, jump[jump]
        return vertex

    def spread(self, a: np.ndarray, b: np.ndarray, values: np.ndarray, total: int) -> np.ndarray:
        """For each of `total` edges, the sum of the values of the tree paths a-b that use it."""
        held = self.forest.edge >= 0
        sums = np.zeros(total)
        sums[self.forest.edge[held]] = np.maximum(self.forest.crossings(a, b, values)[held], 0)
        return sums
