"""Spanning forests, and sums and products along their paths.

With s[v] the sum of the edges' values from the root down to the vertex v (a prefix sum), the sum
along any path takes three look-ups:

    sum(a, b) = s[a] + s[b] - 2 s[lca(a, b)]        lca: the lowest common ancestor

Likewise, with poses composed from the root, a_T_b = root_T_a⁻¹ root_T_b.

Prefix sums and common ancestors come from binary lifting (pointer jumping): a table of each
vertex's ancestors 1, 2, 4, ... edges up. That takes log(depth) array operations, and no loop over
the vertices. A plain chain, as odometry mostly is, needs only `cumsum`.

There are n vertices and m edges. Edges run from i to j, with i < j.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses


def components(count: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """For each of `count` vertices, the lowest vertex that it is connected to."""
    adjacency = csr_matrix((np.ones(len(i), bool), (i, j)), shape=(count, count))
    _, labels = csgraph.connected_components(adjacency, directed=False)
    _, lowest_vertex = np.unique(labels, return_index=True)
    return lowest_vertex[labels]


@dataclass(frozen=True, eq=False)
class Forest:
    """One rooted tree for each component of a graph."""

    parent: np.ndarray  # (n,); a root is its own parent
    edge: np.ndarray  # (n,): the graph's edge to the parent, or -1 at a root
    root: np.ndarray  # (n,)

    @staticmethod
    def spanning(count: int, i: np.ndarray, j: np.ndarray, cost: np.ndarray) -> "Forest":
        """The minimum spanning forest. Infinite costs are left out, and ties go to the first."""
        chosen = _minimum_spanning_edges(count, i, j, cost)
        a, b = i[chosen], j[chosen]
        root = components(count, a, b)
        parent = _parents(count, a, b, roots=np.unique(root))
        child = np.where(parent[b] == a, b, a)
        edge = np.full(count, -1)
        edge[child] = chosen
        return Forest(parent, edge, root)

    @staticmethod
    def of_steps(parent: np.ndarray) -> "Forest":
        """One tree on the root 0, in which edge v - 1 joins each other vertex v to its `parent`."""
        return Forest(parent, np.arange(len(parent)) - 1, np.zeros_like(parent))

    @cached_property
    def _ancestors(self) -> list[np.ndarray]:
        """Entry k, (n,), is each vertex's ancestor 2^k edges up. The last entry is its root."""
        ancestors = [self.parent]
        while (ancestors[-1] != self.root).any():
            highest = ancestors[-1]
            ancestors.append(highest[highest])
        return ancestors

    @cached_property
    def _is_chain(self) -> bool:
        return bool((self.parent[1:] == np.arange(len(self.parent) - 1)).all())

    @cached_property
    def depth(self) -> np.ndarray:
        """The number of edges between each vertex and its root, (n,)."""
        return self.from_root((self.edge >= 0).astype(np.intp))

    def edge_mask(self, edge_count: int) -> np.ndarray:
        """A mask, (m,), of the graph's edges that are in the forest."""
        mask = np.zeros(edge_count, bool)
        mask[self.edge[self.edge >= 0]] = True
        return mask

    def compose(self, i_R_j: np.ndarray, i_t_j: np.ndarray | None = None) -> Poses:
        """Each vertex's pose in the frame of its root, from all edges' (4, m) and (3, m)."""
        if i_t_j is None:
            i_t_j = np.zeros_like(i_R_j[:3])
        parent_is_j = self.parent > np.arange(len(self.parent))
        parent_R, parent_t = Poses(i_R_j, i_t_j).take(self.edge).inverted_where(parent_is_j)
        is_root = self.edge < 0
        parent_R[:, is_root] = so3.IDENTITY[:, None]
        parent_t[:, is_root] = 0

        root_R = parent_R  # Each pass doubles the number of edges that are composed.
        for ancestor in self._ancestors[:-1]:
            root_R = so3.multiply(root_R.take(ancestor, axis=1), root_R)
        root_R /= np.sqrt(so3.squared_norm(root_R))
        from_parent = so3.rotate(root_R.take(self.parent, axis=1), parent_t)  # in the root's axes
        root_t = self.from_root(from_parent.T).T
        return Poses(root_R, np.ascontiguousarray(root_t))

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """The prefix sums, (n,), of one value for each of the graph's edges, (m,)."""
        by_vertex = values[self.edge]
        by_vertex[self.edge < 0] = 0
        return self.from_root(by_vertex)

    def from_root(self, values: np.ndarray, in_place: bool = False) -> np.ndarray:
        """The prefix sums of one row for each vertex, (n, ...), which must be zero at the roots.

        `in_place` allows `values` to be overwritten. Use the returned array either way.
        """
        if self._is_chain:
            return np.cumsum(values, axis=0, out=values if in_place else None)
        for ancestor in self._ancestors[:-1]:
            values = values + values.take(ancestor, axis=0)
        return values

    def path_sums(self, totals: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The sum along each path from a to b, given the prefix sums `totals`."""
        if self._is_chain:
            return totals.take(np.maximum(a, b), axis=0) - totals.take(np.minimum(a, b), axis=0)
        return totals[a] + totals[b] - 2 * totals[self.common_ancestor(a, b)]

    def common_ancestor(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The lowest common ancestor of each pair of vertices in one tree."""
        if self._is_chain:
            return np.minimum(a, b)
        a_is_deeper = self.depth[a] > self.depth[b]
        first = np.where(a_is_deeper, a, b)
        second = np.where(a_is_deeper, b, a)
        first = self.ancestor(first, self.depth[first] - self.depth[second])
        # Both are now equally deep. Lift them as far as they stay apart.
        for ancestor in reversed(self._ancestors):
            above_first, above_second = ancestor[first], ancestor[second]
            apart = above_first != above_second
            first = np.where(apart, above_first, first)
            second = np.where(apart, above_second, second)
        return np.where(first == second, first, self.parent[first])

    def ancestor(self, vertices: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The vertex `heights` edges above each of `vertices`, which must be at least that deep."""
        bits = int(heights.max(initial=0)).bit_length()
        for bit, ancestor in enumerate(self._ancestors[:bits]):
            vertices = np.where((heights >> bit) & 1, ancestor[vertices], vertices)
        return vertices

    def crossings(self, a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each vertex, the total weight of the paths a-b that use the edge to its parent."""
        # A path's weight enters at both of its ends, and cancels where they meet.
        vertices = np.r_[a, b, self.common_ancestor(a, b)]
        signed_weights = np.r_[weights, weights, -2.0 * weights]
        return self.subtree_sums(np.bincount(vertices, signed_weights, len(self.parent)))

    def on_paths(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """For each vertex, whether any of the paths a-b uses the edge to its parent."""
        return self.crossings(a, b, np.ones(len(a))) > 0  # Sums of whole numbers are exact.

    def subtree_sums(self, values: np.ndarray) -> np.ndarray:
        """Subtree sums, (n,): each vertex's value plus its descendants'; zero at the roots."""
        total = values.astype(float)
        if self._is_chain:
            total = total[::-1].cumsum()[::-1]
        else:
            for ancestor in self._ancestors[:-1]:
                total = total + np.bincount(ancestor, total, len(total))
        return np.where(self.edge >= 0, total, 0.0)


def _minimum_spanning_edges(
    count: int, i: np.ndarray, j: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """The numbers of the forest's edges.

    SciPy adds up parallel edges and ignores costs of zero. So it gets the cheapest edge of each
    pair of vertices, with its rank from 1 as the cost, which also tells which edge was chosen.
    """
    by_cost = np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()]
    pairs = i[by_cost].astype(np.int64) * count + j[by_cost]
    _, ranks = np.unique(pairs, return_index=True)
    cheapest = by_cost[ranks]
    ranked = csr_matrix((ranks + 1.0, (i[cheapest], j[cheapest])), shape=(count, count))
    chosen_ranks = csgraph.minimum_spanning_tree(ranked).data.astype(np.intp) - 1
    return by_cost[chosen_ranks]


def _parents(count: int, a: np.ndarray, b: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Each vertex's parent in the forest with the edges a-b."""
    hub = count  # One search reaches every tree from an extra vertex that is tied to all roots.
    tails = np.r_[a, np.full(len(roots), hub)]
    heads = np.r_[b, roots]
    adjacency = csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(count + 1, count + 1))
    _, predecessors = csgraph.breadth_first_order(adjacency, hub, directed=False)
    parent = predecessors[:count].astype(np.intp)
    parent[roots] = roots
    return parent


def keep_connected(
    count: int, i: np.ndarray, j: np.ndarray, kept: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """The mask `kept`, plus the cheapest other edges that rejoin what it would cut apart.

    Costs must not be negative. An edge of infinite cost is never added.
    """
    root = components(count, i[kept], j[kept])
    rejoins = (root[i] != root[j]) & np.isfinite(cost)
    if not rejoins.any():
        return kept
    kept_first = np.where(kept, -1.0, cost)
    return kept | Forest.spanning(count, i, j, kept_first).edge_mask(len(i))
