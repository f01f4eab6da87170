"""Edges as arrays, which is how the solvers see them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses

ODOMETRY, NEAR, LOOP = range(3)
KINDS = ("odometry", "near", "loop")
NEAR_GAP = 10  # An edge that spans more keyframes than this is a loop.


def kinds_of(gap: np.ndarray) -> np.ndarray:
    return (gap > 1).astype(np.intp) + (gap > NEAR_GAP)


@dataclass(frozen=True, eq=False)
class Edges:
    """Edges from keyframe `i` to keyframe `j`, with i < j. Every array has one column per edge."""

    i: np.ndarray
    j: np.ndarray
    i_R_j: np.ndarray
    i_t_j: np.ndarray
    metric: np.ndarray  # False where rotation alone is measured
    flipped: np.ndarray  # True where the edge was sent as j -> i, so its covariance is in frame i
    given: np.ndarray  # (2, m): the sender's mean rotation and translation variance, or 0
    covariance: np.ndarray  # the sender's matrices or None, as objects

    def __len__(self) -> int:
        return len(self.i)

    def __getitem__(self, rows: np.ndarray | slice) -> "Edges":
        columns = self.columns
        if isinstance(rows, slice):
            return Edges(*(column[..., rows] for column in columns))
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Edges(*(column.take(index, axis=-1) for column in columns))

    @property
    def columns(self) -> list[np.ndarray]:
        return [getattr(self, name) for name in self.__match_args__]

    @property
    def measured(self) -> Poses:
        return Poses(self.i_R_j, self.i_t_j)

    @cached_property
    def kinds(self) -> np.ndarray:
        return kinds_of(self.j - self.i)

    def between(self, i: np.ndarray, j: np.ndarray) -> "Edges":
        """The same measurements between renumbered keyframes, turned round where i > j."""
        flip = i > j
        i_R_j, i_t_j = self.measured.inverted_where(flip)
        low, high = np.minimum(i, j), np.maximum(i, j)
        return replace(self, i=low, j=high, i_R_j=i_R_j, i_t_j=i_t_j, flipped=self.flipped ^ flip)

    def rotation_residuals(self, world_R: np.ndarray) -> np.ndarray:
        """The world-frame turn that would take each keyframe j to where its edge puts it."""
        predicted = so3.multiply(world_R.take(self.i, axis=1), self.i_R_j)
        return so3.log(so3.multiply(predicted, so3.conjugate(world_R.take(self.j, axis=1))))

    def translation_residuals(self, poses: Poses) -> np.ndarray:
        """The same for positions; zero where translation is not measured."""
        return (poses.take(self.i).apply(self.i_t_j) - poses.t.take(self.j, axis=1)) * self.metric

    def squared_residuals(self, poses: Poses) -> np.ndarray:
        """(2, m): rotation and translation, each as a mean square per axis."""
        residuals = self.rotation_residuals(poses.R), self.translation_residuals(poses)
        return np.array([so3.squared_norm(residual) for residual in residuals]) / 3
