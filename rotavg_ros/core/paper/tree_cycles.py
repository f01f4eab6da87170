"""The fundamental cycles of a spanning forest, as the paper's filters see them.

Each edge a -> b outside the forest closes one cycle, with the forest's path between its ends. With
the orientations root_R composed along the forest:

    error     = angle(root_R_a a_R_b root_R_b⁻¹)
    allowance = ε √max(length / 3, 1)

The allowance is the largest error of a cycle of inliers: ε for a triangle, and growing as a random
walk. `length` is the cycle's variance in units of a loop's, so a step of odometry adds little.

There are m edges and c cycles.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.trees import Forest

_ODOMETRY_LENGTH = 0.01  # of a loop's variance; a step is some ten times as precise


class RotationGraph(NamedTuple):
    """What the filters know of a graph."""

    vertex_count: int
    i: np.ndarray  # (m,), with i < j
    j: np.ndarray
    i_R_j: np.ndarray  # (4, m)
    trust: np.ndarray  # (m,): the prior belief in an edge; 1 for odometry, 0 if it is removed

    @property
    def edge_count(self) -> int:
        return len(self.i)

    @property
    def is_odometry(self) -> np.ndarray:
        return self.trust >= 1

    def only(self, edges: np.ndarray) -> "RotationGraph":
        """The same vertices, and only the edges with these numbers."""
        i, j = self.i[edges], self.j[edges]
        return RotationGraph(self.vertex_count, i, j, self.i_R_j[:, edges], self.trust[edges])


class TreeCycles:
    """One cycle for each edge of finite `cost` outside the minimum spanning forest.

    A cycle's vertices are numbered from its closing edge's end `a` through the tree to `b`.
    """

    def __init__(self, graph: RotationGraph, cost: np.ndarray) -> None:
        self.graph = graph
        self.forest = Forest.spanning(graph.vertex_count, graph.i, graph.j, cost)
        in_forest = self.forest.edge_mask(graph.edge_count)
        # The other attributes are (c,).
        self.edge = np.flatnonzero(np.isfinite(cost) & ~in_forest)  # the closing edge
        self.a, self.b = graph.i[self.edge], graph.j[self.edge]
        self._apex = self.forest.common_ancestor(self.a, self.b)
        self.size = self.along_tree(np.ones(graph.edge_count, np.intp)) + 1  # edges

        root_R = self.forest.compose(graph.i_R_j).R
        root_R_a, root_R_b = root_R.take(self.a, axis=1), root_R.take(self.b, axis=1)
        predicted = so3.multiply(root_R_a, graph.i_R_j.take(self.edge, axis=1))
        self.error = so3.angle(so3.multiply(predicted, so3.conjugate(root_R_b)))  # rad

    def only(self, chosen: np.ndarray) -> "TreeCycles":
        """The cycles under the mask `chosen`, (c,), in the same forest."""
        subset = copy(self)
        for name in "edge", "a", "b", "_apex", "size", "error":
            setattr(subset, name, getattr(self, name)[chosen])
        return subset

    def along_tree(self, values: np.ndarray) -> np.ndarray:
        """For each cycle, the sum of the edges' values, (m,), without the closing edge's."""
        from_root = self.forest.accumulate(values)
        return from_root[self.a] + from_root[self.b] - 2 * from_root[self._apex]

    def allowance(self, epsilon: float) -> np.ndarray:
        """Each cycle's largest error if all its edges are inliers, given a triangle's."""
        edge_lengths = np.where(self.graph.is_odometry, _ODOMETRY_LENGTH, 1.0)
        length = self.along_tree(edge_lengths) + edge_lengths[self.edge]
        return epsilon * np.sqrt(np.maximum(length / 3, 1))

    def vertices(self, cycle: np.ndarray, place: np.ndarray) -> np.ndarray:
        """The vertex with the number `place` in each `cycle`. The two arrays broadcast."""
        a, b = self.a[cycle], self.b[cycle]
        apex_place = self.forest.depth[a] - self.forest.depth[self._apex[cycle]]
        above_a = place <= apex_place  # The others are ancestors of b.
        end = np.where(above_a, a, b)
        height = np.where(above_a, place, self.size[cycle] - 1 - place)
        return self.forest.ancestor(end, height)

    def spread(self, a: np.ndarray, b: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each edge, (m,), the sum of the `values` of those tree paths a-b that use it."""
        has_parent = self.forest.edge >= 0
        by_vertex = self.forest.crossings(a, b, values)[has_parent]
        sums = np.zeros(self.graph.edge_count)
        sums[self.forest.edge[has_parent]] = np.maximum(by_vertex, 0)  # Rounding can go below.
        return sums
