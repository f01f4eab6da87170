"""Many rigid transforms at once."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3


class Poses(NamedTuple):
    """Quaternions (4, n) and translations (3, n)."""

    R: np.ndarray
    t: np.ndarray

    @staticmethod
    def identity(count: int) -> "Poses":
        return Poses(np.repeat(so3.IDENTITY[:, None], count, axis=1), np.zeros((3, count)))

    @property
    def size(self) -> int:
        return self.R.shape[1]

    @property
    def column(self) -> "Poses":
        """A single pose, shaped to multiply many."""
        return Poses(self.R[:, None], self.t[:, None])

    def take(self, index: np.ndarray) -> "Poses":
        return Poses(self.R.take(index, axis=1), self.t.take(index, axis=1))

    def followed_by(self, other: "Poses") -> "Poses":
        return Poses(np.concatenate([self.R, other.R], 1), np.concatenate([self.t, other.t], 1))

    def inverse(self) -> "Poses":
        inverse = so3.conjugate(self.R)
        return Poses(inverse, -so3.rotate(inverse, self.t))

    def apply(self, points: np.ndarray) -> np.ndarray:
        return self.t + so3.rotate(self.R, points)

    def __matmul__(self, other: "Poses") -> "Poses":
        return Poses(so3.multiply(self.R, other.R), self.apply(other.t))

    def inverted_where(self, flip: np.ndarray) -> "Poses":
        if not flip.any():
            return self
        rows, R, t = np.flatnonzero(flip), self.R.copy(), self.t.copy()
        R[:, rows], t[:, rows] = self.take(rows).inverse()
        return Poses(R, t)


ORIGIN = Poses(so3.IDENTITY, np.zeros(3))  # One pose is a `Poses` of flat arrays.
