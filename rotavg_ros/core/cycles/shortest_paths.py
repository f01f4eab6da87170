"""Which loops lie on the shortest way between two keyframes. Those are what pins the two down."""

import numpy as np
from scipy.sparse import csgraph, csr_matrix

_LOOP_STEPS = 5.0  # what a loop counts as, since it is noisier than a step


class ShortestPaths:
    """Through the odometry tree with these `parents`, and the loops with these `ends`, (2, m)."""

    def __init__(self, parents: np.ndarray, ends: np.ndarray) -> None:
        self._count = count = len(parents)
        self._pairs, self._firsts = np.unique(self._pair_numbers(*ends), return_index=True)
        older, newer = np.hstack([ends[:, self._firsts], [parents[1:], np.arange(1, count)]])
        lengths = np.r_[np.full(len(self._pairs), _LOOP_STEPS), np.ones(count - 1)]
        self._links = csr_matrix((lengths, (older, newer)), (count, count))

    def loops_between(self, i: int, j: int) -> np.ndarray:
        """Columns of `ends`, on the way from keyframe j to i."""
        if not len(self._pairs):
            return self._firsts
        _, towards_i = csgraph.dijkstra(
            self._links, directed=False, indices=i, return_predecessors=True
        )
        path, towards_i = [j], towards_i.tolist()
        while path[-1] != i:
            path.append(towards_i[path[-1]])
        hops = self._pair_numbers(np.array(path[1:]), np.array(path[:-1]))
        places = np.searchsorted(self._pairs, hops).clip(max=len(self._pairs) - 1)
        return self._firsts[places[self._pairs[places] == hops]]

    def _pair_numbers(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.minimum(a, b).astype(np.int64) * self._count + np.maximum(a, b)
