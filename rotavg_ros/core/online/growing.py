"""A factored Laplacian that takes new keyframes and edges without being factored again."""

import numpy as np

from rotavg_ros.core.algebra.laplacian import Laplacian

CAPACITY = 48  # edges; beyond this a new factor is cheaper than the low-rank terms


class GrowingInverse:
    """The inverse of a Laplacian, plus a chain hung on it, minus one rank-one term per new edge.

    Vertices run along the last axis, as in `Laplacian`.
    """

    def __init__(self, laplacian: Laplacian, weights: np.ndarray) -> None:
        self._solve, self._base = laplacian.factor(weights), laplacian.count
        self._free = laplacian.free
        self._resistance = np.empty(0)
        self._terms = np.empty((CAPACITY, self._base + self._base // 4 + 64))
        self.count, self.rank = self._base, 0

    def has_room(self, vertices: int, edges: int) -> bool:
        return self.count + vertices <= self._terms.shape[1] and self.rank + edges <= CAPACITY

    def extend(self, weights: np.ndarray) -> None:
        """Hang a chain of new vertices on the last one."""
        end, terms = self.count + len(weights), self._terms[: self.rank]
        terms[:, self.count : end] = terms[:, self.count - 1, None]
        self._resistance, self.count = np.concatenate([self._resistance, 1 / weights]), end

    def solve(self, b: np.ndarray) -> np.ndarray:
        base, x = self._base, np.empty_like(b)
        flow = np.cumsum(b[:, : base - 1 : -1], axis=1)[:, ::-1]
        head = b[:, :base].copy()
        head[:, -1:] += flow[:, :1].sum(axis=1, keepdims=True)
        x[:, :base] = self._solve(head * self._free)
        x[:, base:] = x[:, base - 1, None] + np.cumsum(flow * self._resistance, axis=1)
        if self.rank:
            terms = self._terms[: self.rank, : self.count]
            x -= (b @ terms.T) @ terms
        return x

    def potentials(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """One row per edge: the solution for a unit pull across it."""
        b, rows = np.zeros((len(i), self.count)), np.arange(len(i))
        b[rows, i], b[rows, j] = -1, 1
        return self.solve(b)

    def add(self, potentials: np.ndarray, coupling: np.ndarray, weights: np.ndarray) -> None:
        """Take in edges, given their potentials and those potentials across the same edges."""
        lower = np.linalg.cholesky(coupling + np.diag(1 / weights))
        end = self.rank + len(weights)
        self._terms[self.rank : end, : self.count] = np.linalg.inv(lower) @ potentials
        self.rank = end
