"""A factorised Laplacian that takes new keyframes and edges without being factorised again.

Think of a network of resistors. New keyframes hang on as a chain, through which a current simply
flows on to the last old keyframe. New edges, with incidence rows B and weights W, change the
inverse by Woodbury's identity:

    L^-1 - U'U,    U = chol(B L^-1 B' + W^-1)^-1 B L^-1
"""

import numpy as np
from scipy.linalg import lapack

from rotavg_ros.core.algebra.laplacian import Laplacian

CAPACITY = 48  # edges; beyond this a new factorisation is cheaper than the rows of U
_SPARE_VERTICES = 64  # besides as many as were factorised, so that a small graph has room too


class GrowingInverse:
    """Vertices run along the last axis, as in `Laplacian`."""

    def __init__(self, laplacian: Laplacian, weights: np.ndarray) -> None:
        self._solve_factorized = laplacian.factorize(weights)
        self._factorized = self.count = laplacian.count
        self._roots = np.flatnonzero(~laplacian.free)
        self._chain_resistances = np.empty(0)
        self._updates = np.empty((CAPACITY, 2 * self.count + _SPARE_VERTICES))  # U
        self.rank = 0

    def has_room(self, vertices: int, edges: int) -> bool:
        return self.count + vertices <= self._updates.shape[1] and self.rank + edges <= CAPACITY

    def extend(self, weights: np.ndarray) -> None:
        """Hang a chain of new vertices on the last one."""
        end, updates = self.count + len(weights), self._updates[: self.rank]
        updates[:, self.count : end] = updates[:, self.count - 1, None]
        self._chain_resistances = np.concatenate([self._chain_resistances, 1 / weights])
        self.count = end

    def solve(self, b: np.ndarray, b_times_updates: np.ndarray | None = None) -> np.ndarray:
        """For right-hand sides `b`, (k, n), which it overwrites. b U' is found if not given."""
        first, updates = self._factorized, self._updates[: self.rank, : self.count]
        if b_times_updates is None:
            b_times_updates = b @ updates.T
        currents = b[:, : first - 1 : -1].cumsum(axis=1)[:, ::-1]  # in each link of the chain
        if self.count > first:
            b[:, first - 1] += currents[:, 0]
        b[:, self._roots] = 0
        b[:, :first] = self._solve_factorized(b[:, :first])
        b[:, first:] = b[:, first - 1, None] + (currents * self._chain_resistances).cumsum(axis=1)
        b -= b_times_updates @ updates
        return b

    def potentials(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """B L^-1, one row per edge: the solution for a unit current across it."""
        incidence, rows = np.zeros((len(i), self.count)), np.arange(len(i))
        incidence[rows, i], incidence[rows, j] = -1, 1
        by_vertex = self._updates[: self.rank].T
        return self.solve(incidence, by_vertex[j] - by_vertex[i])

    def add(self, potentials: np.ndarray, resistances: np.ndarray, weights: np.ndarray) -> None:
        """Take in edges, given their `potentials` and their effective `resistances`, B L^-1 B'."""
        lower = lapack.dpotrf(resistances + np.diag(1 / weights), lower=1)[0]
        end = self.rank + len(weights)
        self._updates[self.rank : end, : self.count] = lapack.dtrtri(lower, lower=1)[0] @ potentials
        self.rank = end
