"""Priors as arrays, which is how the solvers see them. Twists have rotation first."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, times
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Key
from rotavg_ros.core.measurements.prior import Prior

# By part: the sigmas that stand in for unknown ones, until the priors' scatter tells better.
_UNKNOWN = np.radians(1.0), 1.0
_PLACEHOLDER_RAD = 1.0  # Files have such sigmas for want of real ones.
_FINEST = 1e-10  # variance


@dataclass(frozen=True, eq=False)
class Anchors:
    """One row for each prior, on keyframe `k`."""

    k: np.ndarray
    quat: np.ndarray
    position: np.ndarray
    offset: np.ndarray
    whitening: np.ndarray  # (6, 6), with a row of zeros for each free direction
    projector: np.ndarray  # (6, 6), onto the measured directions
    axis: np.ndarray  # the one world axis about which the keyframe may turn, or zeros
    stated: np.ndarray  # by part: whether the sender gave a covariance

    @staticmethod
    def of(priors: Sequence[Prior], index: Mapping[Key, int]) -> "Anchors":
        def column(values: list[object], *shape: int) -> np.ndarray:
            return np.array(values, float).reshape(len(priors), *shape)

        noise = [_noise(prior.covariance.tobytes()) for prior in priors]
        return Anchors(
            np.array([index[prior.key] for prior in priors], np.intp),
            column([prior.quat_xyzw or so3.IDENTITY for prior in priors], 4),
            column([prior.position or (0, 0, 0) for prior in priors], 3),
            column([prior.offset for prior in priors], 3),
            *(
                column([n[k] for n in noise], *s)
                for k, s in enumerate(((6, 6), (6, 6), (3,), (2,)))
            ),
        )

    def __len__(self) -> int:
        return len(self.k)

    def __getitem__(self, rows: np.ndarray | slice) -> "Anchors":
        return Anchors(*(column[rows] for column in vars(self).values()))

    def followed_by(self, other: "Anchors") -> "Anchors":
        columns = zip(vars(self).values(), vars(other).values(), strict=True)
        return Anchors(*map(np.concatenate, columns))

    @property
    def freedom(self) -> np.ndarray:
        """By part, how many directions each measures."""
        return self.whitening.any(axis=2) @ SPATIAL.parts

    def scaled(self, levels: np.ndarray) -> "Anchors":
        """With sigmas times `levels`, which go by part and then by whether they are stated."""
        factors = levels[np.arange(2), self.stated.astype(np.intp)][:, SPATIAL.part]
        return replace(self, whitening=self.whitening / factors[:, :, None])

    def linearize(self, poses: Poses) -> tuple[np.ndarray, np.ndarray]:
        """The world twist that takes each measured point to its prior; and that point's lever."""
        at, axis = poses.take(self.k), self.axis.T
        turn, lever = (
            so3.multiply(self.quat.T, so3.conjugate(at.R)),
            so3.rotate(at.R, self.offset.T),
        )
        # With a free axis, only the shortest turn that brings it into place counts.
        found = so3.rotate(so3.conjugate(turn), axis)
        swing = np.r_[so3.cross(found, axis), [1 + 1e-12 + (found * axis).sum(axis=0)]]
        turn = so3.log(np.where(axis.any(axis=0), swing, turn))
        residual = np.r_[turn, self.position.T - at.t - lever].T
        return times(self.projector, residual), lever

    def misfit(self, poses: Poses) -> np.ndarray:
        """Each one's squared error, in its own sigmas."""
        return (times(self.whitening, self.linearize(poses)[0]) ** 2).sum(axis=1)


@lru_cache(maxsize=64)
def _noise(raw: bytes) -> tuple[np.ndarray, ...]:
    covariance = np.roll(np.frombuffer(raw).reshape(6, 6), 3, axis=(0, 1))
    basis, variances, stated, axis = np.zeros((6, 6)), np.zeros(6), np.zeros(2), np.zeros(3)
    for part, rows in enumerate((slice(0, 3), slice(3, 6))):
        values, basis[rows, rows] = np.linalg.eigh(covariance[rows, rows])
        measured = values < UNMEASURED_VARIANCE / 2
        if measured.any():
            given = values[measured]
            stated[part] = given.max() > _FINEST and (part or given.min() < _PLACEHOLDER_RAD**2)
            floored = np.maximum(values, max(given.max() * 1e-6, _FINEST))
            variances[rows] = np.where(stated[part], floored, _UNKNOWN[part] ** 2) * measured
        if not part and measured.sum() == 2:
            axis = basis[:3, 2]
    kept = np.flatnonzero(variances)
    basis, whitening = basis[:, kept], np.zeros((6, 6))
    inner = basis.T @ covariance @ basis * stated.all()
    np.fill_diagonal(inner, variances[kept])
    if np.linalg.eigvalsh(inner)[0] <= _FINEST / 2:  # Rounding has cost it its definiteness.
        inner = np.diag(variances[kept])
    whitening[kept] = np.linalg.solve(np.linalg.cholesky(inner), basis.T)
    return whitening, basis @ basis.T, axis, stated


class PriorStore:
    """`placed` has them in the order in which they got their keyframes, as the solvers do."""

    def __init__(self, index: Mapping[Key, int]) -> None:
        self.every: list[Prior] = []
        self.placed: list[int] = []
        self.waiting: defaultdict[Key, list[int]] = defaultdict(list)
        self.last_position = 0  # as a length of `placed`
        self._index, self._seen, self._table = index, set[object](), Anchors.of([], index)

    def add(self, prior: Prior, limit: int) -> bool:
        """False if it is a repeat."""
        mark = prior.key, prior.position, prior.quat_xyzw, prior.offset
        if mark in self._seen:
            return False
        if len(self.every) >= limit:
            raise RotavgError(f"too many priors: the limit is {limit} (max_edges)")
        self._seen.add(mark)
        self.waiting[prior.key].append(len(self.every))
        self.every.append(prior)
        self.place([prior.key] * (prior.key in self._index))
        return True

    def place(self, keys: Sequence[Key]) -> None:
        """These keyframes have come."""
        for key in keys:
            for row in self.waiting.pop(key, ()):
                self.placed.append(row)
                if self.every[row].position:
                    self.last_position = len(self.placed)

    def as_arrived(self, values: np.ndarray, count: int, missing: float) -> np.ndarray:
        """Values of the first placed priors, spread over the first `count` that arrived."""
        spread = np.full(len(self.every), missing)
        spread[self.placed[: len(values)]] = values
        return spread[:count]

    def arrays(self, count: int) -> Anchors:
        """The first `count` of those placed."""
        if count > len(table := self._table):
            new = Anchors.of(
                [self.every[row] for row in self.placed[len(table) : count]], self._index
            )
            self._table = table = table.followed_by(new)
        return table[:count]
