"""A factored Laplacian that takes new keyframes and edges without being factored again."""

import numpy as np
from scipy.linalg import lapack

from rotavg_ros.core.algebra.laplacian import Laplacian

CAPACITY = 48  # edges; beyond this a new factor is cheaper than the low-rank terms


class GrowingInverse:
    """The inverse of a Laplacian, plus a chain hung on it, minus one rank-one term per new edge.

    Vertices run along the last axis, as in `Laplacian`.
    """

    def __init__(self, laplacian: Laplacian, weights: np.ndarray) -> None:
        self._solve, self._base = laplacian.factor(weights), laplacian.count
        self._roots = np.flatnonzero(~laplacian.free)
        self._resistance = np.empty(0)
        self._terms = np.empty((CAPACITY, 2 * self._base + 64))
        self.count, self.rank = self._base, 0

    def has_room(self, vertices: int, edges: int) -> bool:
        return self.count + vertices <= self._terms.shape[1] and self.rank + edges <= CAPACITY

    def extend(self, weights: np.ndarray) -> None:
        """Hang a chain of new vertices on the last one."""
        end, terms = self.count + len(weights), self._terms[: self.rank]
        terms[:, self.count : end] = terms[:, self.count - 1, None]
        self._resistance, self.count = np.concatenate([self._resistance, 1 / weights]), end

    def solve(self, b: np.ndarray, seen: np.ndarray | None = None) -> np.ndarray:
        """For pulls `b`, which it overwrites. `seen` is their product with the rank-one terms."""
        base, terms = self._base, self._terms[: self.rank, : self.count]
        seen = b @ terms.T if seen is None else seen
        flow = b[:, : base - 1 : -1].cumsum(axis=1)[:, ::-1]
        if self.count > base:
            b[:, base - 1] += flow[:, 0]
        b[:, self._roots] = 0
        b[:, :base] = self._solve(b[:, :base])
        b[:, base:] = b[:, base - 1, None] + (flow * self._resistance).cumsum(axis=1)
        b -= seen @ terms
        return b

    def potentials(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """One row per edge: the solution for a unit pull across it."""
        b, rows, terms = (
            np.zeros((len(i), self.count)),
            np.arange(len(i)),
            self._terms[: self.rank].T,
        )
        b[rows, i], b[rows, j] = -1, 1
        return self.solve(b, terms[j] - terms[i])

    def add(self, potentials: np.ndarray, coupling: np.ndarray, weights: np.ndarray) -> None:
        """Take in edges, given their potentials and those potentials across the same edges."""
        lower = lapack.dpotrf(coupling + np.diag(1 / weights), lower=1)[0]
        end = self.rank + len(weights)
        self._terms[self.rank : end, : self.count] = lapack.dtrtri(lower, lower=1)[0] @ potentials
        self.rank = end
