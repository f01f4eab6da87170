"""Spanning forests. With poses composed along one, any path is a single product."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses


def components(count: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """For each vertex, the lowest vertex that it is connected to."""
    links = csr_matrix((np.ones(len(i), bool), (i, j)), shape=(count, count))
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


@dataclass(frozen=True, eq=False)
class Forest:
    """Each vertex's parent, the edge to it, and its root. A root is its own parent, by edge -1."""

    parent: np.ndarray
    edge: np.ndarray
    root: np.ndarray

    @staticmethod
    def spanning(count: int, i: np.ndarray, j: np.ndarray, cost: np.ndarray) -> "Forest":
        """The cheapest forest over edges i < j. Infinite costs are left out; ties go by order."""
        order = np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()]
        ranks = np.unique(i[order].astype(np.int64) * count + j[order], return_index=True)[1]
        links = csr_matrix((ranks + 1.0, (i[order[ranks]], j[order[ranks]])), shape=(count, count))
        chosen = order[csgraph.minimum_spanning_tree(links).data.astype(np.intp) - 1]
        a, b = i[chosen], j[chosen]
        root = components(count, a, b)
        roots = np.unique(root)
        # One search reaches every tree from an extra vertex that is tied to all roots.
        ends = np.r_[a, np.full(len(roots), count)], np.r_[b, roots]
        links = csr_matrix((np.ones(len(ends[0])), ends), shape=(count + 1, count + 1))
        parent = csgraph.breadth_first_order(links, count, directed=False)[1][:count]
        parent[roots] = roots
        edge = np.full(count, -1)
        edge[np.where(parent[b] == a, b, a)] = chosen
        return Forest(parent.astype(np.intp), edge, root)

    @cached_property
    def _jumps(self) -> list[np.ndarray]:
        """Each vertex's ancestor 1, 2, 4, ... steps up; the last entry is its root."""
        jumps = [self.parent]
        while (jumps[-1] != self.root).any():
            jumps.append(jumps[-1][jumps[-1]])
        return jumps

    @cached_property
    def _is_chain(self) -> bool:
        return bool((self.parent[1:] == np.arange(len(self.parent) - 1)).all())

    @cached_property
    def depth(self) -> np.ndarray:
        return self.from_root((self.edge >= 0).astype(np.intp))

    def holds(self, edge_count: int) -> np.ndarray:
        """A mask of the edges in the forest."""
        mask = np.zeros(edge_count, bool)
        mask[self.edge[self.edge >= 0]] = True
        return mask

    def compose(self, i_R_j: np.ndarray, i_t_j: np.ndarray | None = None) -> Poses:
        """Each vertex in the frame of its root, from all edges' measurements."""
        steps = Poses(i_R_j, np.zeros_like(i_R_j[:3]) if i_t_j is None else i_t_j).take(self.edge)
        R, t = steps.inverted_where(self.parent > np.arange(len(self.parent)))
        R[:, self.edge < 0], t[:, self.edge < 0] = so3.IDENTITY[:, None], 0
        for jump in self._jumps[:-1]:
            R = so3.multiply(R.take(jump, axis=1), R)
        R /= np.sqrt(so3.squared_norm(R))
        shifts = so3.rotate(R.take(self.parent, axis=1), t)
        return Poses(R, np.ascontiguousarray(self.from_root(shifts.T).T))

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """For each vertex, the sum of the edges' values on the way from its root."""
        return self.from_root(values[self.edge] * (self.edge >= 0))

    def from_root(self, values: np.ndarray, in_place: bool = False) -> np.ndarray:
        """The same for one row per vertex, which is zero at the roots."""
        if self._is_chain:
            return np.cumsum(values, axis=0, out=values if in_place else None)
        for jump in self._jumps[:-1]:
            values = values + values[jump]
        return values

    def between(self, totals: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The sums along the paths a-b, given those `from_root`."""
        return totals[a] + totals[b] - 2 * totals[self.common_ancestor(a, b)]

    def common_ancestor(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The lowest common ancestor of each pair of vertices in one tree."""
        if self._is_chain:
            return np.minimum(a, b)
        rise = self.depth[a] - self.depth[b]
        deep, high, rise = np.where(rise > 0, a, b), np.where(rise > 0, b, a), np.abs(rise)
        for level, jump in enumerate(self._jumps):
            deep = np.where(rise >> level & 1, jump[deep], deep)
        for jump in reversed(self._jumps):
            apart = jump[deep] != jump[high]
            deep, high = np.where(apart, jump[deep], deep), np.where(apart, jump[high], high)
        return np.where(deep == high, deep, self.parent[deep])

    def crossings(self, a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each vertex, the total weight of the paths a-b that use the edge to its parent."""
        count = len(self.parent)
        ends = np.r_[a, b, self.common_ancestor(a, b)]
        return self.below(np.bincount(ends, np.r_[weights, weights, -2.0 * weights], count))

    def below(self, values: np.ndarray) -> np.ndarray:
        """For each vertex, the sum of its own value and its descendants'; zero at the roots."""
        total = values.astype(float)
        if self._is_chain:
            return total[::-1].cumsum()[::-1] * (self.edge >= 0)
        for jump in self._jumps[:-1]:
            total = total + np.bincount(jump, total, len(total))
        return total * (self.edge >= 0)


def keep_connected(
    count: int, i: np.ndarray, j: np.ndarray, kept: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """The mask `kept`, plus the cheapest other edges that rejoin what it would cut apart."""
    root = components(count, i[kept], j[kept])
    if (root[i] == root[j])[np.isfinite(cost)].all():
        return kept
    return kept | Forest.spanning(count, i, j, np.where(kept, -1.0, cost)).holds(len(i))
