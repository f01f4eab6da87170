"""Least squares on differences along edges: the weighted graph Laplacian.

Rotation averaging and position averaging both solve problems of the form

    minimise  Σ_e w_e (x[j_e] - x[i_e] - r_e)²,    that is,    L x = A W r  with  L = A W Aᵀ

    n, m   the numbers of vertices and of edges
    A      (n, m) the incidence matrix: -1 at an edge's vertex i, and +1 at its vertex j
    W      diag(w), one positive weight for each edge
    r, x   (k, m) and (k, n): one row for each of k axes, which all share L

In code, x = laplacian.factorize(w)(laplacian.gather(w * r)).

L is singular, since a constant can be added to each component. The gauge is fixed by x = 0 at each
component's lowest vertex, its root, whose row and column of L become the identity's. Alternatively,
priors add their weights to the diagonal, and no vertex is fixed.

A trajectory's L has a sparse factorisation. A view graph's fills in, so it is solved by dense
Cholesky if it is small, and otherwise by deflated preconditioned conjugate gradients.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csc_matrix, csr_matrix

from rotavg_ros.core.algebra.cholesky import SparseCholesky
from rotavg_ros.core.algebra.trees import components

Solve = Callable[[np.ndarray], np.ndarray]  # from b to the x with L x = b, both (k, n)

_DENSE_DEGREE = 20  # edges at a vertex, on average; above it a view graph's factorisation is full
_MAX_CHOLESKY_SIZE = 600  # vertices; dense Cholesky costs their cube
_CG_TOLERANCE = 1e-6  # of the first squared residual; the next IRLS step corrects what is left
_CG_MAX_ITERATIONS = 500  # only a safeguard: a well-connected graph needs far fewer
_MIN_CURVATURE = 1e-9  # of L's largest diagonal entry; less is rounding error, and may be negative


class Laplacian:
    """The pattern of L for the edges i < j, each (m,), over `count` vertices; for any weights.

    If it `has_priors`, those fix the gauge instead of the roots.
    """

    def __init__(
        self,
        count: int,
        i: np.ndarray,
        j: np.ndarray,
        is_view_graph: bool = False,
        has_priors: bool = False,
    ) -> None:
        self.count = count
        self.i, self.j = i, j
        self.root = components(count, i, j)  # (n,)
        self.free = (self.root != np.arange(count)) | has_priors  # (n,): False where x is 0
        self._fills_in = is_view_graph and 2 * len(i) > _DENSE_DEGREE * count

    def gather(self, edge_values: np.ndarray) -> np.ndarray:
        """A times each row, from (k, m) to (k, n): add an edge's value at j, subtract it at i."""
        return np.array([self._incidence @ row for row in edge_values])

    def factorize(self, weights: np.ndarray, prior_weights: np.ndarray | float = 0.0) -> Solve:
        """A solver for L + diag(`prior_weights`), given the edges' `weights`, (m,)."""
        degree = np.bincount(self.i, weights, self.count) + np.bincount(self.j, weights, self.count)
        diagonal = np.where(self.free, degree + prior_weights, 1.0)
        if self._fills_in and self.count <= _MAX_CHOLESKY_SIZE:
            return self._dense_cholesky(weights, diagonal)
        matrix = self._matrix(weights, diagonal)
        if self._fills_in:
            # The transpose is the same matrix stored by rows, which multiplies faster.
            return _conjugate_gradients(matrix.T, diagonal, self.free)
        factorisation = SparseCholesky(matrix)
        return lambda b: factorisation.solve(b.T).T

    def elimination_places(self) -> tuple[np.ndarray, int]:
        """Each vertex's place, (n,), in an order that keeps factors sparse; and their entries."""
        edge_count = len(self.i)
        dominant_diagonal = np.full(self.count, edge_count + 1.0)  # Only the pattern matters.
        factorisation = SparseCholesky(self._matrix(np.ones(edge_count), dominant_diagonal))
        return factorisation.places, factorisation.entries

    def _dense_cholesky(self, weights: np.ndarray, diagonal: np.ndarray) -> Solve:
        count = self.count
        off_diagonal = np.where(self.free[self.i], -weights, 0.0)  # j > i is never a root.
        upper = np.bincount(self.i * count + self.j, off_diagonal, count**2).reshape(count, count)
        np.fill_diagonal(upper, diagonal)
        # The transpose is in Fortran order, so LAPACK needs no copy.
        cholesky = cho_factor(upper.T, lower=True, overwrite_a=True, check_finite=False)
        return lambda b: cho_solve(cholesky, b.T, check_finite=False).T

    def _matrix(self, weights: np.ndarray, diagonal: np.ndarray) -> csc_matrix:
        slots, indices, indptr = self._pattern
        off_diagonal = np.where(self.free[self.i] & self.free[self.j], -weights, 0.0)
        data = np.bincount(slots, np.r_[off_diagonal, off_diagonal, diagonal], len(indices))
        return csc_matrix((data, indices, indptr), (self.count, self.count))

    @cached_property
    def _incidence(self) -> csc_matrix:
        """A, with zero rows for the fixed vertices."""
        edge_count = len(self.i)
        ends = np.c_[self.i, self.j].ravel()
        signs = np.tile([-1.0, 1.0], edge_count)
        signs[~self.free[ends]] = 0.0
        indptr = np.arange(0, 2 * edge_count + 1, 2)
        return csc_matrix((signs, ends, indptr), (self.count, edge_count))

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, ...]:
        return symmetric_pattern(self.count, self.i, self.j)


def symmetric_pattern(count: int, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, ...]:
    """The CSC pattern of a symmetric matrix with entries at (i, j), at (j, i) and on the diagonal.

    Returns `slots`, (2m + n,), the place in `data` to which each of those entries is added, in that
    order; and SciPy's `indices` and `indptr`.
    """
    vertices = np.arange(count, dtype=np.int64)
    columns = np.r_[i, j, vertices]
    rows = np.r_[j, i, vertices]
    cells, slots = np.unique(columns * count + rows, return_inverse=True)
    indices = cells % count
    indptr = np.searchsorted(cells, np.arange(count + 1) * count)
    return slots, indices.astype(np.int32), indptr.astype(np.int32)


def _conjugate_gradients(matrix: csr_matrix, diagonal: np.ndarray, free: np.ndarray) -> Solve:
    """Preconditioned conjugate gradients on all k rows at once, which SciPy's `cg` cannot do.

    Only the root's edges resist moving all free vertices together, so that direction u converges
    slowly. It is deflated, by adding its exact solution to Jacobi's preconditioner:

        M⁻¹ = diag(L)⁻¹ + u uᵀ / (uᵀ L u)
    """
    curvature = max((matrix @ free).sum(), _MIN_CURVATURE * diagonal.max())  # uᵀ L u
    slow_mode = free / np.sqrt(curvature)

    def precondition(residual: np.ndarray) -> np.ndarray:
        return residual / diagonal + np.outer(residual @ slow_mode, slow_mode)

    def solve(b: np.ndarray) -> np.ndarray:
        residual = b.copy()
        x = np.zeros_like(residual)
        direction = precondition(residual)
        squared_residual = np.vdot(residual, direction)  # in the norm of M⁻¹
        tolerance = _CG_TOLERANCE * squared_residual
        for _ in range(_CG_MAX_ITERATIONS):
            if squared_residual <= tolerance:
                break
            L_direction = np.array([matrix @ row for row in direction])
            step_length = squared_residual / np.vdot(direction, L_direction)
            x += step_length * direction
            residual -= step_length * L_direction
            preconditioned = precondition(residual)
            previous = squared_residual
            squared_residual = np.vdot(residual, preconditioned)
            direction = preconditioned + squared_residual / previous * direction
        return x

    return solve
