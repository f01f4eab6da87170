"""Small rigid motions, rotation first, in the directions in which a graph can move at all.

A twist is taken about a point. Arrays of twists and of matrices hold one row per item.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses

_FLAT = 1e-6  # Out of its plane by less than this, relatively, a motion is planar.


class Twists:
    """The span of `basis`, (6, size): all motions, a plane's, or the rotations of either."""

    def __init__(self, basis: np.ndarray) -> None:
        self.basis, self.size = basis, basis.shape[1]
        self.part = basis[3:].any(axis=0).astype(np.intp)  # 0 for rotation, 1 for translation
        self.parts = np.eye(2)[self.part]
        self.identity = np.eye(self.size)
        shifts, turns = np.zeros((3, 6, 6)), np.zeros((9, 6, 6))
        shifts[:, 3:, :3] = -so3.skew(np.eye(3))
        turns[:, :3, :3] = turns[:, 3:, 3:] = np.eye(9).reshape(9, 3, 3)
        self._shifts = (basis.T @ shifts @ basis).reshape(3, -1)
        brackets = np.zeros((6, 6, 6))
        brackets[:3, :3, :3] = brackets[:3, 3:, 3:] = brackets[3:, 3:, :3] = so3.skew(np.eye(3))
        self._brackets = basis.T @ (basis.T @ brackets @ basis).reshape(6, -1)
        self._turns = (basis.T @ turns @ basis).reshape(9, -1)

    @staticmethod
    def spanning(motions: Poses, metric: bool) -> "Twists":
        """The smallest space that holds `motions`. Exact zeros are no evidence of low noise."""
        axes = np.linalg.eigh(motions.R[:3] @ motions.R[:3].T)[1]
        normal, plane = axes[:, 2:], axes[:, :2]
        flat = np.block([[normal, np.zeros((3, 2))], [np.zeros((3, 1)), plane]])
        planar = Twists(flat if metric else flat[:, :1])
        return planar if planar.holds(motions) else Twists(np.eye(6)[:, : 6 if metric else 3])

    def holds(self, motions: Poses) -> bool:
        if self.size == 6:
            return True
        values = np.r_[motions.R[:3], motions.t / (np.abs(motions.t).max(initial=0) or 1)]
        outside = values - self.basis @ (self.basis.T @ values)
        return bool(np.abs(outside).max(initial=0) < _FLAT)

    def shift(self, by: np.ndarray) -> np.ndarray:
        """Matrices that take a twist about a point to the same twist about that point + `by`."""
        matrices = (by.T @ self._shifts).reshape(-1, self.size, self.size)
        matrices += self.identity
        return matrices

    def turn(self, a_R_b: np.ndarray) -> np.ndarray:
        """Matrices that take a twist from the axes b to the axes a."""
        return (so3.matrices(a_R_b).reshape(-1, 9) @ self._turns).reshape(-1, self.size, self.size)

    def jacobian(self, twists: np.ndarray) -> np.ndarray:
        """The left Jacobians of `exp`, to first order. For the negated twists, their inverses."""
        matrices = (twists @ self._brackets).reshape(-1, self.size, self.size) / 2
        matrices += self.identity
        return matrices

    def log(self, turns: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Twists that turn by the rotation vectors `turns`, and move their point by `shifts`."""
        half = np.sqrt(so3.squared_norm(turns)) / 2 + 1e-4
        once = so3.cross(turns, shifts)
        twice = so3.cross(turns, once) * ((1 - half / np.tan(half)) / (4 * half**2))
        return np.concatenate([turns, shifts - once / 2 + twice]).T @ self.basis

    def exp(self, twists: np.ndarray) -> Poses:
        """The inverse of `log`."""
        turns, slides = np.split(self.basis @ twists.T, 2)
        angle = np.sqrt(so3.squared_norm(turns)) + 1e-4
        once = so3.cross(turns, slides)
        twice = so3.cross(turns, once) * ((angle - np.sin(angle)) / angle**3)
        return Poses(so3.exp(turns), slides + once * ((1 - np.cos(angle)) / angle**2) + twice)


def turned(a_R_b: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """One 6x6 covariance, from the axes b to the axes a."""
    turn = SPATIAL.turn(a_R_b[:, None])[0]
    return turn @ covariance @ turn.T


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def diagonals(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(axis1=-2, axis2=-1)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if vectors.ndim == 1:  # One product of all rows is much faster than many small ones.
        return (matrices.reshape(-1, len(vectors)) @ vectors).reshape(matrices.shape[:-1])
    return (matrices @ vectors[..., None])[..., 0]


SPATIAL = Twists(np.eye(6))
