"""Twists: the Lie algebra se(3), restricted to the directions in which a graph can move at all.

A twist ξ = (ω, v) has its rotation first, as in GTSAM's `Pose3`. It is taken about a point, and v
is that point's velocity. With θ = |ω|, and [ω] for the cross-product matrix:

    exp(ξ) = (exp(ω), V v)     V   = I + (1 - cos θ) / θ² [ω] + (θ - sin θ) / θ³ [ω]²
    log(R, t) = (ω, V⁻¹ t)     V⁻¹ = I - [ω] / 2 + (1 - (θ/2) / tan(θ/2)) / θ² [ω]²

    turn(R) = | R  0 |      shift(p) = |   I   0 |      ad(ξ) = | [ω]   0  |
              | 0  R |                 | -[p]  I |              | [v]  [ω] |

The adjoint of a pose (R, t) is shift(-t) turn(R), and the left Jacobian is about I + ad(ξ) / 2.

A graph that is planar, or has no translations, uses only d of the six directions. With their
orthonormal basis B, (6, d), a twist is stored as Bᵀ ξ and a matrix M as Bᵀ M B. Arrays of those
have one row per item, (n, d) and (n, d, d); quaternions and points are columns, as in `so3`.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses

_SPAN_TOLERANCE = 1e-6  # of a unit quaternion, or of the longest translation; less is rounding
_ANGLE_OFFSET = 1e-4  # rad; keeps V's coefficients from 0 / 0, and hardly changes them


class TwistSpace:
    """The span of `basis`: all motions (d = 6), a plane's (3), or only their rotations (3, 1)."""

    def __init__(self, basis: np.ndarray) -> None:
        self.basis = basis  # B
        self.size = basis.shape[1]  # d
        self.part = basis[3:].any(axis=0).astype(np.intp)  # (d,): 0 for rotation, 1 for translation
        self.parts = np.eye(2)[self.part]  # (d, 2): `x @ parts` sums over each of the two
        self.identity = np.eye(self.size)

        # Each matrix is linear in its argument, so n of them are one product with a table.
        generators = so3.skew(np.eye(3))
        shifts = np.zeros((3, 6, 6))  # shift(p) - I, for each component of p
        shifts[:, 3:, :3] = -generators
        self._shift_table = (basis.T @ shifts @ basis).reshape(3, -1)

        turns = np.zeros((9, 6, 6))  # turn(R), for each entry of R
        turns[:, :3, :3] = turns[:, 3:, 3:] = np.eye(9).reshape(9, 3, 3)
        self._turn_table = (basis.T @ turns @ basis).reshape(9, -1)

        ad = np.zeros((6, 6, 6))  # ad(ξ), for each component of ξ
        ad[:3, :3, :3] = ad[:3, 3:, 3:] = ad[3:, 3:, :3] = generators
        self._ad_table = basis.T @ (basis.T @ ad @ basis).reshape(6, -1)

    @staticmethod
    def spanning(motions: Poses, has_translation: bool) -> "TwistSpace":
        """The smallest of those spaces for `motions`; with translations only if `has_translation`.

        A planar graph's exact zeros would otherwise pass for evidence of low noise.
        """
        vector_parts = motions.R[:3]
        _, axes = np.linalg.eigh(vector_parts @ vector_parts.T)
        normal, in_plane = axes[:, 2:], axes[:, :2]  # The normal is the main axis of rotation.
        planar_basis = np.block([[normal, np.zeros((3, 2))], [np.zeros((3, 1)), in_plane]])
        planar = TwistSpace(planar_basis if has_translation else planar_basis[:, :1])
        if planar.contains(motions):
            return planar
        return TwistSpace(np.eye(6)[:, : 6 if has_translation else 3])

    def contains(self, motions: Poses) -> bool:
        """Whether all of `motions` lie in this space."""
        if self.size == 6:
            return True
        longest = np.abs(motions.t).max(initial=0) or 1
        directions = np.r_[motions.R[:3], motions.t / longest]  # (6, n)
        outside = directions - self.basis @ (self.basis.T @ directions)
        return bool(np.abs(outside).max(initial=0) < _SPAN_TOLERANCE)

    def squared_turns(self, twists: np.ndarray) -> np.ndarray:
        """The squared angles, (n,), of twists, (n, d)."""
        return twists**2 @ self.parts[:, 0]

    def shift(self, by: np.ndarray) -> np.ndarray:
        """Matrices that take a twist about a point to the same twist about that point + `by`."""
        matrices = (by.T @ self._shift_table).reshape(-1, self.size, self.size)
        matrices += self.identity
        return matrices

    def turn(self, a_R_b: np.ndarray) -> np.ndarray:
        """Matrices that take a twist from the axes b to the axes a."""
        entries = so3.matrices(a_R_b).reshape(-1, 9)
        return (entries @ self._turn_table).reshape(-1, self.size, self.size)

    def jacobian(self, twists: np.ndarray) -> np.ndarray:
        """The left Jacobians of `exp`, to first order. For the negated twists, their inverses."""
        matrices = (twists / 2 @ self._ad_table).reshape(-1, self.size, self.size)
        matrices += self.identity
        return matrices

    def log(self, omega: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The twists, (n, d), of rotation vectors `omega` and translations `t`, each (3, n)."""
        half_theta = np.sqrt(so3.squared_norm(omega)) / 2 + _ANGLE_OFFSET
        omega_t = so3.cross(omega, t)
        coefficient = (1 - half_theta / np.tan(half_theta)) / (4 * half_theta**2)
        v = t - omega_t / 2 + so3.cross(omega, omega_t) * coefficient
        return np.concatenate([omega, v]).T @ self.basis

    def exp(self, twists: np.ndarray) -> Poses:
        """The poses of twists, (n, d)."""
        omega, v = np.split(self.basis @ twists.T, 2)
        theta = np.sqrt(so3.squared_norm(omega)) + _ANGLE_OFFSET
        omega_v = so3.cross(omega, v)
        first_order = omega_v * ((1 - np.cos(theta)) / theta**2)
        second_order = so3.cross(omega, omega_v) * ((theta - np.sin(theta)) / theta**3)
        return Poses(so3.exp(omega), v + first_order + second_order)


SPATIAL = TwistSpace(np.eye(6))  # all of se(3)


def turned(a_R_b: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """One 6x6 covariance, taken from the axes b to the axes a by one quaternion, (4,)."""
    turn = SPATIAL.turn(a_R_b[:, None])[0]
    return turn @ covariance @ turn.T


def transposed(matrices: np.ndarray) -> np.ndarray:
    """The transpose of each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def times_transposed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b' for stacks. BLAS has no fast kernel for a small transposed factor, so that is copied."""
    return a @ np.ascontiguousarray(transposed(b))


def lower_inverses(lower: np.ndarray) -> np.ndarray:
    """Of a stack of lower triangular matrices, by forward substitution over all of them at once."""
    by_entry = np.ascontiguousarray(lower.transpose(1, 2, 0))
    inverse = np.zeros_like(by_entry)
    for row, entries in enumerate(by_entry):
        inverse[row, :row] = -(entries[:row, None] * inverse[:row, :row]).sum(axis=0)
        inverse[row, row] = 1
        inverse[row, : row + 1] /= entries[row]
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """The diagonal of each matrix of a stack."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix, (..., r, c), times its own vector, (..., c), or times one for all, (c,)."""
    if vectors.ndim == 1:  # One product of all rows is much faster than many small ones.
        return (matrices.reshape(-1, len(vectors)) @ vectors).reshape(matrices.shape[:-1])
    return np.einsum("...rc,...c->...r", matrices, vectors)
