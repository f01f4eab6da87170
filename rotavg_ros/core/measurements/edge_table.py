"""Edges as arrays, which is how the solvers see them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from operator import attrgetter

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.blockwise import blocks
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge

ROTATION, TRANSLATION = range(2)  # the parts of a twist
ODOMETRY, NEAR, LOOP = range(3)  # the kinds of edge
KINDS = ("odometry", "near", "loop")
NEAR_SPAN = 10  # keyframes; no front-end's window is longer, so a longer edge is a loop
NO_MOTION = 1e-9  # m, and half radians: less is the rounding of a change of axes

_BLOCK = 8192  # edges whose products fit the cache
_VARIANCE_RANGE = 1e-40, 1e30  # Beyond these, products of variances leave double precision.
# Identity as a covariance, and as g2o's information with and without its factor of four.
_PLACEHOLDERS = {np.diag([t] * 3 + [r] * 3).tobytes() for t in (0.0, 1.0) for r in (0.25, 1.0, 4.0)}


def kinds_of(span: np.ndarray) -> np.ndarray:
    """The kinds of edges whose ends are so many keyframes apart."""
    return (span > 1).astype(np.intp) + (span > NEAR_SPAN)


def is_placeholder(covariance: np.ndarray) -> bool:
    """Whether a front-end has sent this for want of a real covariance."""
    return (covariance + 0.0).tobytes() in _PLACEHOLDERS  # Adding zero clears the sign of -0.


@dataclass(frozen=True, eq=False)
class EdgeTable:
    """Edges from keyframe `i` to keyframe `j`, with i < j. Every array has one column per edge."""

    i: np.ndarray
    j: np.ndarray
    i_R_j: np.ndarray  # (4, m)
    i_t_j: np.ndarray  # (3, m)
    has_translation: np.ndarray
    flipped: np.ndarray  # True where the edge was sent as j -> i, so its covariance is in frame i
    stated_variances: np.ndarray  # (2, m): by part, the mean of the front-end's variances, or 0
    least_rotation_variance: np.ndarray  # of the front-end's three, or 0
    covariance: np.ndarray  # the front-end's matrices or None, as objects
    guess_sigmas: np.ndarray  # (2, m): by part, those of a step that is a guess, or 0
    forced: np.ndarray  # True where the user has forced the edge

    @staticmethod
    def of(edges: Sequence[Edge], sources: np.ndarray, targets: np.ndarray) -> "EdgeTable":
        """From edges whose keyframes have these numbers."""
        count = len(edges)
        covariance = _real_covariances(edges)
        stated_variances, least_rotation_variance = _variances(covariance)
        as_sent = EdgeTable(
            i=sources,
            j=targets,
            i_R_j=_as_columns([edge.quat_xyzw for edge in edges], 4),
            i_t_j=_as_columns([edge.translation or (0.0, 0.0, 0.0) for edge in edges], 3),
            has_translation=np.array([edge.translation is not None for edge in edges], bool),
            flipped=np.zeros(count, bool),
            stated_variances=stated_variances,
            least_rotation_variance=least_rotation_variance,
            covariance=covariance,
            guess_sigmas=np.zeros((2, count)),
            forced=np.zeros(count, bool),
        )
        return as_sent.renumbered(sources, targets)

    @staticmethod
    def guessed(i: np.ndarray, j: np.ndarray, sigmas: np.ndarray) -> "EdgeTable":
        """Edges that nobody sent: no motion, give or take the `sigmas`, by part."""
        count = len(i)
        still = Poses.identity(count)
        return EdgeTable(
            i=i,
            j=j,
            i_R_j=still.R,
            i_t_j=still.t,
            has_translation=np.ones(count, bool),
            flipped=np.zeros(count, bool),
            stated_variances=np.zeros((2, count)),
            least_rotation_variance=np.zeros(count),
            covariance=np.full(count, None),
            guess_sigmas=np.repeat(sigmas[:, None], count, axis=1),
            forced=np.zeros(count, bool),
        )

    @staticmethod
    def joined(tables: Sequence["EdgeTable"]) -> "EdgeTable":
        fields = zip(*(table.arrays for table in tables), strict=True)
        return EdgeTable(*(np.concatenate(field, axis=-1) for field in fields))

    def __len__(self) -> int:
        return len(self.i)

    def __getitem__(self, rows: np.ndarray | slice) -> "EdgeTable":
        if isinstance(rows, slice):
            return EdgeTable(*(array[..., rows] for array in self.arrays))
        index = rows.nonzero()[0] if rows.dtype == bool else rows
        return EdgeTable(*(array.take(index, axis=-1) for array in self.arrays))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return _FIELDS(self)

    @property
    def i_T_j(self) -> Poses:
        return Poses(self.i_R_j, self.i_t_j)

    @property
    def lengths(self) -> np.ndarray:
        return np.sqrt(so3.squared_norm(self.i_t_j))

    @property
    def says_no_motion(self) -> np.ndarray:
        """Exactly none, which is no measured pose."""
        squares = so3.squared_norm(self.i_t_j) + so3.squared_norm(self.i_R_j[:3])
        return self.has_translation & (squares < NO_MOTION**2)

    @property
    def is_guess(self) -> np.ndarray:
        return self.guess_sigmas[ROTATION] > 0

    @property
    def has_covariance(self) -> np.ndarray:
        return self.stated_variances.sum(axis=0) > 0

    @cached_property
    def kinds(self) -> np.ndarray:
        return kinds_of(np.abs(self.j - self.i))

    def renumbered(self, i: np.ndarray, j: np.ndarray) -> "EdgeTable":
        """The same measurements between keyframes with new numbers, turned round where i > j."""
        flip = i > j
        i_R_j, i_t_j = self.i_T_j.inverted_where(flip)
        older, newer = np.minimum(i, j), np.maximum(i, j)
        return replace(
            self, i=older, j=newer, i_R_j=i_R_j, i_t_j=i_t_j, flipped=self.flipped ^ flip
        )

    def with_lengths_times(self, multiplier: float) -> "EdgeTable":
        return self if multiplier == 1 else replace(self, i_t_j=self.i_t_j * multiplier)

    @property
    def parents(self) -> np.ndarray:
        """The keyframe that each edge was sent from."""
        return np.where(self.flipped, self.j, self.i)

    def in_units(self, multipliers: np.ndarray) -> "EdgeTable":
        """With each edge's length and its sigmas times the unit that its parent had, (m,)."""
        covariance, rows = self.covariance.copy(), np.flatnonzero(self.has_covariance)
        by_axis = np.where(np.arange(6) < 3, multipliers[rows, None], 1.0)
        for row, factors in zip(rows, by_axis[:, :, None] * by_axis[:, None], strict=True):
            covariance[row] = covariance[row] * factors
        variances = self.stated_variances * [np.ones(len(self)), multipliers**2]
        lengths = self.i_t_j * multipliers
        return replace(self, i_t_j=lengths, stated_variances=variances, covariance=covariance)

    def rotation_residuals(self, world_R: np.ndarray) -> np.ndarray:
        """(3, m): the world-frame turn that would take keyframe j to where its edge puts it."""
        if len(self) > _BLOCK:
            tables = (self[rows] for rows in blocks(len(self), _BLOCK))
            return np.hstack([table.rotation_residuals(world_R) for table in tables])
        predicted = so3.multiply(world_R.take(self.i, axis=1), self.i_R_j)
        j_R_world = so3.conjugate(world_R.take(self.j, axis=1))
        return so3.log(so3.multiply(predicted, j_R_world))

    def translation_residuals(self, poses: Poses) -> np.ndarray:
        """(3, m): the same for positions; zero where translation is not measured."""
        predicted = poses.take(self.i).apply(self.i_t_j)
        return (predicted - poses.t.take(self.j, axis=1)) * self.has_translation


_FIELDS = attrgetter(*EdgeTable.__match_args__)


def _as_columns(vectors: list[tuple[float, ...]], size: int) -> np.ndarray:
    numbers = np.fromiter(chain.from_iterable(vectors), float, len(vectors) * size)
    return numbers.reshape(-1, size).T


def _real_covariances(edges: Sequence[Edge]) -> np.ndarray:
    """As objects, with None for a placeholder. Edges share their matrices: each is tested once."""
    distinct = {id(edge.covariance): edge.covariance for edge in edges}
    real = {
        identity
        for identity, matrix in distinct.items()
        if matrix is not None and not is_placeholder(matrix)
    }
    covariances = np.full(len(edges), None)
    if real:
        for row, edge in enumerate(edges):
            if id(edge.covariance) in real:
                covariances[row] = edge.covariance
    return covariances


def _variances(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fields `stated_variances` and `least_rotation_variance`."""
    means = np.zeros((2, len(covariances)))
    least = np.zeros(len(covariances))
    rows = [row for row, matrix in enumerate(covariances.tolist()) if matrix is not None]
    if rows:
        smallest, largest = _VARIANCE_RANGE
        diagonals = np.array([matrix.diagonal() for matrix in covariances[rows]])
        translation_first = np.minimum(diagonals, largest).reshape(-1, 2, 3).mean(axis=2).T
        means[:, rows] = translation_first[::-1]
        means[means < smallest] = 0
        least[rows] = diagonals[:, 3:].min(axis=1)
    return means, least
