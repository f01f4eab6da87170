"""Many rigid transforms at once: GTSAM's `Pose3`, with one column for each pose.

A pose a_T_b = (R, t) takes a point from the frame b to the frame a:

    p_a = R p_b + t,      a_T_b @ b_T_c = a_T_c,      (R, t)⁻¹ = (R⁻¹, -R⁻¹ t)
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3


class Poses(NamedTuple):
    """n poses. A single pose has flat arrays, (4,) and (3,)."""

    R: np.ndarray  # (4, n) unit quaternions, x y z w
    t: np.ndarray  # (3, n)

    @staticmethod
    def identity(count: int) -> "Poses":
        return Poses(np.repeat(so3.IDENTITY[:, None], count, axis=1), np.zeros((3, count)))

    @property
    def size(self) -> int:
        """The number of poses, n."""
        return self.R.shape[1]

    @property
    def column(self) -> "Poses":
        """A single pose as (4, 1) and (3, 1), which broadcasts against many."""
        return Poses(self.R[:, None], self.t[:, None])

    def take(self, index: np.ndarray) -> "Poses":
        """Copies of the poses with these numbers."""
        return Poses(self.R.take(index, axis=1), self.t.take(index, axis=1))

    def tail(self, first: int) -> "Poses":
        """A view of those from the number `first` on."""
        return Poses(self.R[:, first:], self.t[:, first:])

    def with_tail(self, tail: "Poses") -> "Poses":
        """With the last ones replaced."""
        kept = self.size - tail.size
        return Poses(self.R[:, :kept], self.t[:, :kept]).followed_by(tail)

    def followed_by(self, other: "Poses") -> "Poses":
        """The two lists concatenated. To compose poses, use `@`."""
        R = np.concatenate([self.R, other.R], axis=1)
        t = np.concatenate([self.t, other.t], axis=1)
        return Poses(R, t)

    def inverse(self) -> "Poses":
        R_inverse = so3.conjugate(self.R)
        return Poses(R_inverse, -so3.rotate(R_inverse, self.t))

    def apply(self, points: np.ndarray) -> np.ndarray:
        """R p + t for `points`, (3, n), as GTSAM's `transformFrom`."""
        return self.t + so3.rotate(self.R, points)

    def __matmul__(self, other: "Poses") -> "Poses":
        return Poses(so3.multiply(self.R, other.R), self.apply(other.t))

    def inverted_where(self, flip: np.ndarray) -> "Poses":
        """The poses, with those under the mask `flip`, (n,), inverted. It may return `self`."""
        if not flip.any():
            return self
        flipped = np.flatnonzero(flip)
        R, t = self.R.copy(), self.t.copy()
        R[:, flipped], t[:, flipped] = self.take(flipped).inverse()
        return Poses(R, t)


ORIGIN = Poses(so3.IDENTITY, np.zeros(3))  # the identity, as a single pose
