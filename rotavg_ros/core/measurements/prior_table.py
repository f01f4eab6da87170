"""Priors as arrays, which is how the solvers see them.

A prior wants the point `offset` of its keyframe at a position p, and the keyframe at a rotation Q.
Its residual is a twist in the world's axes,

    r = P [log(Q R'), p - t - R offset]

where (R, t) is the keyframe's pose and P projects onto the directions that the prior measures.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, times
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Key, rotation_first
from rotavg_ros.core.measurements.edge_table import ROTATION, TRANSLATION
from rotavg_ros.core.measurements.graph import NO_STAMP
from rotavg_ros.core.measurements.prior import Prior

# rad and m; they stand in for unknown sigmas until the priors' scatter tells better
_UNKNOWN_SIGMAS = np.radians(1.0), 1.0
_PLACEHOLDER_RAD = 1.0  # Files have such sigmas for want of real ones.
_LEAST_VARIANCE = 1e-10  # rad^2 or m^2; less is a zero, which means unknown
_LEAST_VARIANCE_RATIO = 1e-6  # between one part's axes; a wider range costs too many digits
_OPPOSITE = 1e-12  # 1 + the cosine between two directions, within rounding
_AXES = slice(0, 3), slice(3, 6)  # by part


@dataclass(frozen=True, eq=False)
class PriorTable:
    """Every array has one row for each prior."""

    keyframe: np.ndarray
    quat: np.ndarray  # (m, 4)
    position: np.ndarray  # (m, 3)
    offset: np.ndarray  # (m, 3)
    whitening: np.ndarray  # (m, 6, 6), with a row of zeros for each free direction
    projector: np.ndarray  # (m, 6, 6), onto the measured directions
    free_axis: np.ndarray  # (m, 3): the one world axis about which the keyframe may turn, or zeros
    is_stated: np.ndarray  # (m, 2): by part, 1 where the sensor gave a covariance
    position_covariances: np.ndarray  # (m, 3, 3); zero in the free directions
    seconds: np.ndarray  # the stamp of its keyframe, or NaN

    @staticmethod
    def of(
        priors: Sequence[Prior], index: Mapping[Key, int], stamps: Sequence[int]
    ) -> "PriorTable":
        def stacked(values: list[object], *shape: int) -> np.ndarray:
            return np.array(values, float).reshape(len(priors), *shape)

        noise = [_noise_model(prior.covariance.tobytes()) for prior in priors]
        keyframes = [index[prior.key] for prior in priors]
        stamps_ns = np.array([stamps[keyframe] for keyframe in keyframes], np.int64)
        return PriorTable(
            keyframe=np.array(keyframes, np.intp),
            quat=stacked([prior.quat_xyzw or so3.IDENTITY for prior in priors], 4),
            position=stacked([prior.position or (0, 0, 0) for prior in priors], 3),
            offset=stacked([prior.offset for prior in priors], 3),
            whitening=stacked([model.whitening for model in noise], 6, 6),
            projector=stacked([model.projector for model in noise], 6, 6),
            free_axis=stacked([model.free_axis for model in noise], 3),
            is_stated=stacked([model.is_stated for model in noise], 2),
            position_covariances=stacked([model.position_covariance for model in noise], 3, 3),
            seconds=np.where(stamps_ns == NO_STAMP, np.nan, stamps_ns / 1e9),
        )

    def __len__(self) -> int:
        return len(self.keyframe)

    def __getitem__(self, rows: np.ndarray | slice) -> "PriorTable":
        return PriorTable(*(array[rows] for array in vars(self).values()))

    def followed_by(self, other: "PriorTable") -> "PriorTable":
        fields = zip(vars(self).values(), vars(other).values(), strict=True)
        return PriorTable(*map(np.concatenate, fields))

    def renumbered(self, number: np.ndarray) -> "PriorTable":
        """With keyframe k called `number[k]`."""
        return replace(self, keyframe=number[self.keyframe])

    @property
    def dimensions(self) -> np.ndarray:
        """(m, 2): by part, how many directions each prior measures."""
        return self.whitening.any(axis=2) @ SPATIAL.parts

    @property
    def mean_information(self) -> np.ndarray:
        """(m, 2): by part, that of a measured direction."""
        return (self.whitening**2).sum(axis=1) @ SPATIAL.parts / np.maximum(self.dimensions, 1)

    @property
    def is_height(self) -> np.ndarray:
        """Whether a prior measures a position along one direction only, as a barometer does."""
        return self.dimensions[:, TRANSLATION] == 1

    @property
    def receivers(self) -> list[np.ndarray]:
        """The rows of the heights, and those of the other positions, each along the way."""
        in_order = np.argsort(self.keyframe, kind="stable")
        dimensions = self.dimensions[in_order, TRANSLATION]
        return [in_order[dimensions == 1], in_order[dimensions > 1]]

    @property
    def has_stamps(self) -> bool:
        return bool(np.isfinite(self.seconds[1:]).any())

    @property
    def intervals(self) -> np.ndarray:
        """From the prior before each one: in seconds, or without stamps in keyframes."""
        times = self.seconds if self.has_stamps else self.keyframe
        intervals = np.abs(np.diff(times, prepend=np.nan))  # A clock may go back.
        is_known = np.isfinite(intervals)
        return np.where(
            is_known, intervals, np.median(intervals[is_known]) if is_known.any() else 1
        )

    def at_levels(self, levels: np.ndarray) -> "PriorTable":
        """With the sigmas times `levels`, (2, 2): by part, then unknown and stated."""
        return self.with_sigmas_times(levels[np.arange(2), self.is_stated.astype(np.intp)])

    def with_sigmas_times(self, by_part: np.ndarray) -> "PriorTable":
        """For multipliers of the shape (m, 2)."""
        return replace(
            self,
            whitening=self.whitening / by_part[:, SPATIAL.part, None],
            position_covariances=self.position_covariances * by_part[:, 1:, None] ** 2,
        )

    def levers(self, poses: Poses) -> np.ndarray:
        """(3, m): from each keyframe to its measured point, in the world's axes."""
        return so3.rotate(poses.R.take(self.keyframe, axis=1), self.offset.T)

    def residuals(self, poses: Poses) -> np.ndarray:
        """(m, 6): the world twist that takes each measured point to its prior."""
        world_T_keyframe = poses.take(self.keyframe)
        misses = np.zeros((len(self), 6))
        if self.projector[:, :3].any():  # Most tables have fixes alone, or tilts alone.
            misses[:, :3] = self._turns(world_T_keyframe.R).T
        if self.projector[:, 3:].any():
            misses[:, 3:] = (self.position.T - world_T_keyframe.t - self.levers(poses)).T
        return times(self.projector, misses)

    def squared_errors(self, poses: Poses) -> np.ndarray:
        """Each prior's, in its own sigmas."""
        return (times(self.whitening, self.residuals(poses)) ** 2).sum(axis=1)

    def _turns(self, world_R_keyframe: np.ndarray) -> np.ndarray:
        """(3, m): log(Q R')."""
        turn = so3.multiply(self.quat.T, so3.conjugate(world_R_keyframe))
        # With a free axis, only the shortest turn that brings that axis into place counts.
        axis = self.free_axis.T
        present_axis = so3.rotate(so3.conjugate(turn), axis)
        cosine = (present_axis * axis).sum(axis=0)
        swing = np.r_[so3.cross(present_axis, axis), [1 + cosine]]
        # If it is exactly opposite, all half turns are equally short, and `turn` is one of them.
        is_swung = axis.any(axis=0) & (1 + cosine > _OPPOSITE)
        return so3.log(np.where(is_swung, swing, turn))


class _NoiseModel(NamedTuple):
    whitening: np.ndarray
    projector: np.ndarray
    free_axis: np.ndarray
    is_stated: np.ndarray
    position_covariance: np.ndarray


@lru_cache(maxsize=64)  # Sensors repeat a few matrices.
def _noise_model(raw_covariance: bytes) -> _NoiseModel:
    covariance = rotation_first(np.frombuffer(raw_covariance).reshape(6, 6))
    directions = np.zeros((6, 6))
    variances = np.zeros(6)  # along those; zero for a free one
    is_stated = np.zeros(2)
    for part, axes in enumerate(_AXES):
        eigenvalues, directions[axes, axes] = np.linalg.eigh(covariance[axes, axes])
        variances[axes], is_stated[part] = _usable_variances(eigenvalues, part)
    has_free_axis = np.count_nonzero(variances[_AXES[ROTATION]]) == 2
    free_axis = directions[:3, 2] if has_free_axis else np.zeros(3)

    measured = np.flatnonzero(variances)
    basis = directions[:, measured]
    # Rotation and position stay correlated only where both are stated.
    in_basis = basis.T @ covariance @ basis * is_stated.all()
    np.fill_diagonal(in_basis, variances[measured])
    if np.linalg.eigvalsh(in_basis)[0] <= _LEAST_VARIANCE / 2:  # Rounding has made it indefinite.
        in_basis = np.diag(variances[measured])
    whitening = np.zeros((6, 6))
    whitening[measured] = np.linalg.solve(np.linalg.cholesky(in_basis), basis.T)
    position_covariance = (directions * variances @ directions.T)[3:, 3:]
    return _NoiseModel(whitening, basis @ basis.T, free_axis, is_stated, position_covariance)


def _usable_variances(eigenvalues: np.ndarray, part: int) -> tuple[np.ndarray, bool]:
    """One part's three variances, with zero for a free direction; and whether they were stated."""
    measured = eigenvalues < UNMEASURED_VARIANCE / 2
    if not measured.any():
        return np.zeros(3), False
    smallest, largest = eigenvalues[measured].min(), eigenvalues[measured].max()
    is_placeholder = part != TRANSLATION and smallest >= _PLACEHOLDER_RAD**2
    if largest <= _LEAST_VARIANCE or is_placeholder:
        return np.where(measured, _UNKNOWN_SIGMAS[part] ** 2, 0.0), False
    floor = max(largest * _LEAST_VARIANCE_RATIO, _LEAST_VARIANCE)
    return np.where(measured, np.maximum(eigenvalues, floor), 0.0), True
