"""Solve with a weighted graph Laplacian: the one linear system behind every step."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csc_matrix, csr_matrix

from rotavg_ros.core.algebra.factor import Factor
from rotavg_ros.core.algebra.trees import components

Solve = Callable[[np.ndarray], np.ndarray]

_DENSE_DEGREE = 20  # Above this mean degree, a view graph's factor is full anyway.
_DENSE_LIMIT = 600


class Laplacian:
    """The pattern of edges i -> j over `count` vertices, for any weights.

    With weights W, `factor(W)(gather(W r))` is the x that best fits x[j] - x[i] = r, and is zero at
    the first vertex of each component. Vertices and edges run along the last axis. If it is
    `anchored`, no vertex is fixed, and `factor` needs what holds each one.
    """

    def __init__(
        self,
        count: int,
        i: np.ndarray,
        j: np.ndarray,
        unordered: bool = False,
        anchored: bool = False,
    ) -> None:
        self.count, self.i, self.j = count, i, j
        self.root = components(count, i, j)
        self.free = (self.root != np.arange(count)) | anchored
        self._dense = unordered and 2 * len(i) > _DENSE_DEGREE * count

    def gather(self, pulls: np.ndarray) -> np.ndarray:
        """Sum what each edge pulls, (k, m), into its vertices, (k, n)."""
        return np.array([self._incidence @ row for row in pulls])

    def factor(self, weights: np.ndarray, held: np.ndarray | float = 0.0) -> Solve:
        """A solver for one positive weight per edge."""
        count, i, j = self.count, self.i, self.j
        diagonal = np.bincount(i, weights, count) + np.bincount(j, weights, count)
        diagonal = np.where(self.free, diagonal + held, 1.0)
        if self._dense and count <= _DENSE_LIMIT:
            upper = np.bincount(i * count + j, -weights * self.free[i], count**2).reshape(count, -1)
            np.fill_diagonal(upper, diagonal)
            cholesky = cho_factor(upper.T, lower=True, overwrite_a=True, check_finite=False)
            return lambda b: cho_solve(cholesky, b.T, check_finite=False).T
        if self._dense:
            return _iterative(self._matrix(weights, diagonal).T, diagonal, self.free)
        lu = Factor(self._matrix(weights, diagonal))
        return lambda b: lu.solve(b.T).T

    def elimination_places(self) -> np.ndarray:
        """Each vertex's place in an order that keeps a factor sparse."""
        ones = np.ones(len(self.i))
        matrix = self._matrix(ones, np.full(self.count, len(ones) + 1.0))
        return Factor(matrix).places

    def _matrix(self, weights: np.ndarray, diagonal: np.ndarray) -> csc_matrix:
        slots, indices, indptr = self._pattern
        off = -weights * (self.free[self.i] & self.free[self.j])
        data = np.bincount(slots, np.r_[off, off, diagonal], len(indices))
        return csc_matrix((data, indices, indptr), (self.count, self.count))

    @cached_property
    def _incidence(self) -> csc_matrix:
        ends = np.c_[self.i, self.j].ravel()
        signs = np.tile([-1.0, 1.0], len(self.i)) * self.free[ends]
        return csc_matrix((signs, ends, np.arange(0, len(ends) + 1, 2)), (self.count, len(self.i)))

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, ...]:
        return compress(self.count, self.i, self.j)


def compress(count: int, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, ...]:
    """A sparse matrix's slots for (i, j), (j, i) and the diagonal; its indices and pointers."""
    every = np.arange(count, dtype=np.int64)
    cells, slots = np.unique(np.r_[i, j, every] * count + np.r_[j, i, every], return_inverse=True)
    indptr = np.searchsorted(cells, np.arange(count + 1) * count)
    return slots, (cells % count).astype(np.int32), indptr.astype(np.int32)


def _iterative(matrix: csr_matrix, diagonal: np.ndarray, free: np.ndarray) -> Solve:
    """Conjugate gradients on all right-hand sides at once, which SciPy's `cg` cannot do."""
    # All free vertices can turn as one, held only by the root's edges. That is solved apart.
    together = free / np.sqrt(max((matrix @ free).sum(), 1e-9 * diagonal.max()))

    def guess(residual: np.ndarray) -> np.ndarray:
        return residual / diagonal + np.outer(residual @ together, together)

    def solve(b: np.ndarray) -> np.ndarray:
        residual = b.copy()
        x, direction = np.zeros_like(residual), guess(residual)
        energy = first = np.vdot(residual, direction)
        for _ in range(500):
            if energy <= 1e-6 * first:
                break
            image = np.array([matrix @ row for row in direction])
            step = energy / np.vdot(direction, image)
            x += step * direction
            residual -= step * image
            scaled = guess(residual)
            energy, before = np.vdot(residual, scaled), energy
            direction = scaled + energy / before * direction
        return x

    return solve
