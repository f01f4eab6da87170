"""Edges as arrays, which is how the solvers see them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.rows import blocks

ODOMETRY, NEAR, LOOP = range(3)
KINDS = ("odometry", "near", "loop")
NEAR_GAP = 10  # An edge that spans more keyframes than this is a loop.
_BLOCK = 8192  # edges whose products fit the cache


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
    best_rotation: np.ndarray  # the least of the sender's three rotation variances, or 0
    covariance: np.ndarray  # the sender's matrices or None, as objects
    doubt: np.ndarray  # (2, m): the sigmas of a step that is a guess, or 0
    forced: np.ndarray  # True where the user vouches for the edge

    @staticmethod
    def guessed(i: np.ndarray, j: np.ndarray, motions: Poses, doubt: np.ndarray) -> "Edges":
        """Edges that nobody sent."""
        count, zeros = len(i), np.zeros((2, len(i)))
        flags = np.ones(count, bool), np.zeros(count, bool)
        return Edges(
            i, j, *motions, *flags, zeros, zeros[0], np.full(count, None), zeros + doubt, flags[1]
        )

    @staticmethod
    def joined(parts: Sequence["Edges"]) -> "Edges":
        columns = zip(*(part.columns for part in parts), strict=True)
        return Edges(*(np.concatenate(column, axis=-1) for column in columns))

    def __len__(self) -> int:
        return len(self.i)

    def __getitem__(self, rows: np.ndarray | slice) -> "Edges":
        columns = self.columns
        if isinstance(rows, slice):
            return Edges(*(column[..., rows] for column in columns))
        index = rows.nonzero()[0] if rows.dtype == bool else rows
        return Edges(*(column.take(index, axis=-1) for column in columns))

    @property
    def columns(self) -> list[np.ndarray]:
        return list(_COLUMNS(self))

    @property
    def measured(self) -> Poses:
        return Poses(self.i_R_j, self.i_t_j)

    @cached_property
    def kinds(self) -> np.ndarray:
        return kinds_of(np.abs(self.j - self.i))

    def between(self, i: np.ndarray, j: np.ndarray) -> "Edges":
        """The same measurements between renumbered keyframes, turned round where i > j."""
        flip = i > j
        i_R_j, i_t_j = self.measured.inverted_where(flip)
        low, high = np.minimum(i, j), np.maximum(i, j)
        return replace(self, i=low, j=high, i_R_j=i_R_j, i_t_j=i_t_j, flipped=self.flipped ^ flip)

    def stretched(self, factor: float) -> "Edges":
        return self if factor == 1 else replace(self, i_t_j=self.i_t_j * factor)

    def rotation_residuals(self, world_R: np.ndarray) -> np.ndarray:
        """The world-frame turn that would take each keyframe j to where its edge puts it."""
        if len(self) > _BLOCK:
            parts = (self[rows] for rows in blocks(len(self), _BLOCK))
            return np.hstack([part.rotation_residuals(world_R) for part in parts])
        predicted = so3.multiply(world_R.take(self.i, axis=1), self.i_R_j)
        return so3.log(so3.multiply(predicted, so3.conjugate(world_R.take(self.j, axis=1))))

    def translation_residuals(self, poses: Poses) -> np.ndarray:
        """The same for positions; zero where translation is not measured."""
        return (poses.take(self.i).apply(self.i_t_j) - poses.t.take(self.j, axis=1)) * self.metric


_COLUMNS = attrgetter(*Edges.__match_args__)
