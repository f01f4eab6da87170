"""Edges with their noise model, and their residuals at given poses.

The residual of the edge Z from keyframe i to keyframe j is the twist, in j's axes, that takes j to
where the edge puts it:

    r = log(T_j^-1 T_i Z)

It is zero in a part that the edge does not measure. edge_noise.py has its covariance.
"""

from dataclasses import dataclass, replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import TwistSpace, diagonals
from rotavg_ros.core.measurements.edge_table import LOOP, ODOMETRY, ROTATION, EdgeTable
from rotavg_ros.core.model.edge_noise import FIXED, edge_noise
from rotavg_ros.core.model.motion import MotionStatistics, weighted_median

_DETOUR = 3.0  # times an edge's own length: with a longer path, the robot has come back


@dataclass(frozen=True, eq=False)
class ModelledEdges:
    """Every array but `stated_levels` has one row for each edge."""

    motion: MotionStatistics
    stated_levels: np.ndarray  # (2, 3): by part and kind, the level that the front-end claims
    table: EdgeTable
    kinds: np.ndarray  # as the model sees them: every step of the tree is odometry
    path_lengths: np.ndarray  # in steps, between the edge's ends along the odometry
    measured_parts: np.ndarray  # (m, 2)
    sqrt_covariance: np.ndarray  # (m, d, d), at level 1
    level_index: np.ndarray  # (m, d): the noise level of each of its columns

    @staticmethod
    def of(
        table: EdgeTable,
        step_count: int,
        path_lengths: np.ndarray,
        motion: MotionStatistics,
        stated_levels: np.ndarray | None = None,
    ) -> "ModelledEdges":
        """The first `step_count` edges are steps of the tree."""
        # An edge that comes back to where it was is a loop, however few keyframes that took.
        comes_back = path_lengths > _DETOUR * np.maximum(motion.in_steps(table), 1)
        kinds = np.where(table.has_translation & comes_back, LOOP, table.kinds)
        kinds[:step_count] = ODOMETRY
        noise = edge_noise(table, kinds, path_lengths, motion, stated_levels)
        measured_parts = motion.measured_parts(table).T
        measured_parts[kinds == ODOMETRY] = True  # if only loosely
        return ModelledEdges(
            motion=motion,
            stated_levels=noise.stated_levels,
            table=table,
            kinds=kinds,
            path_lengths=path_lengths,
            measured_parts=measured_parts,
            sqrt_covariance=noise.sqrt_covariance,
            level_index=noise.level_index,
        )

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: np.ndarray | slice) -> "ModelledEdges":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return ModelledEdges(
            motion=self.motion,
            stated_levels=self.stated_levels,
            table=self.table[rows],
            kinds=self.kinds[rows],
            path_lengths=self.path_lengths[rows],
            measured_parts=self.measured_parts[rows],
            sqrt_covariance=self.sqrt_covariance[rows],
            level_index=self.level_index[rows],
        )

    @property
    def i(self) -> np.ndarray:
        return self.table.i

    @property
    def j(self) -> np.ndarray:
        return self.table.j

    @property
    def space(self) -> TwistSpace:
        return self.motion.space

    @property
    def has_rotation(self) -> np.ndarray:
        return self.measured_parts[:, ROTATION]

    @property
    def is_loose(self) -> np.ndarray:
        """Of steps: gaps and guesses, where the odometry may bend sharply."""
        return (self.level_index == FIXED).any(axis=1)

    @property
    def learning_weights(self) -> np.ndarray:
        """Each edge's weight in learning the levels: standing tells nothing about driving."""
        return np.minimum(self.path_lengths, 1)

    def renumbered(self, number: np.ndarray) -> "ModelledEdges":
        """With keyframe k called `number[k]`, which must keep the keyframes' order."""
        return replace(self, table=replace(self.table, i=number[self.i], j=number[self.j]))

    def sqrt_covariance_at(self, levels: np.ndarray) -> np.ndarray:
        return self.sqrt_covariance * levels[self.level_index][:, None]

    def variances(self, levels: np.ndarray) -> np.ndarray:
        """(2, m): one variance for rotation and one for translation, as IRLS needs them."""
        sigmas = diagonals(self.sqrt_covariance) * levels[self.level_index]
        # An axis that was not measured must not take the others' weight away.
        counted = (self.level_index < FIXED) + 1e-30
        sums = (sigmas**2 * counted) @ self.space.parts + 1e-300
        return sums.T / (counted @ self.space.parts + 1e-300).T

    def typical_sigmas(self, levels: np.ndarray) -> np.ndarray:
        """By part, the median noise per axis of the edges that move; zero if none measures it."""
        measures_part = (self.level_index < FIXED) @ self.space.parts > 0
        weights = (self.learning_weights[:, None] + 1e-9) * measures_part
        return np.sqrt(list(map(weighted_median, self.variances(levels), weights.T)))

    def residuals(self, poses: Poses) -> np.ndarray:
        """(m, d)"""
        return self._residuals(poses.take(self.i), poses.take(self.j))[0]

    def whitened(self, residuals: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """By forward substitution, which is several times as fast as NumPy's general solver."""
        lower, unit = self.sqrt_covariance, np.empty_like(residuals)
        for axis in range(residuals.shape[1]):
            explained = np.einsum("ma,ma->m", lower[:, axis, :axis], unit[:, :axis])
            unit[:, axis] = (residuals[:, axis] - explained) / lower[:, axis, axis]
        return unit / levels[self.level_index]

    def squared_errors(self, poses: Poses, levels: np.ndarray) -> np.ndarray:
        """Each edge's, in its own sigmas."""
        return (self.whitened(self.residuals(poses), levels) ** 2).sum(axis=1)

    def linearize(self, poses: Poses) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, (m, d); and the matrices from their axes to the world's, (m, d, d)."""
        return self.linearize_between(poses.take(self.i), poses.take(self.j))

    def linearize_between(
        self, world_T_i: Poses, world_T_j: Poses
    ) -> tuple[np.ndarray, np.ndarray]:
        residuals, world_R_axes = self._residuals(world_T_i, world_T_j)
        return residuals, self.space.turn(world_R_axes)

    def _residuals(self, world_T_i: Poses, world_T_j: Poses) -> tuple[np.ndarray, np.ndarray]:
        has_rotation, has_translation = self.measured_parts.T
        predicted = world_T_i @ self.table.i_T_j
        # A position alone says nothing of j's axes, so it keeps those of the edge.
        world_R_axes = np.where(has_rotation, world_T_j.R, predicted.R)
        axes_R_world = so3.conjugate(world_R_axes)
        turns = so3.log(so3.multiply(axes_R_world, predicted.R))
        shifts = so3.rotate(axes_R_world, predicted.t - world_T_j.t) * has_translation
        residuals = self.space.log(turns, shifts) * self.measured_parts[:, self.space.part]
        return residuals, world_R_axes


def with_positions_as_sent(edges: EdgeTable, motion: MotionStatistics) -> EdgeTable:
    """A position alone cannot be turned round, for that takes the rotation. So i > j may stay."""
    if not edges.stated_variances.any():
        return edges
    has_rotation = motion.measured_parts(edges)[ROTATION]
    undo = edges.flipped & ~has_rotation & (edges.kinds != ODOMETRY)
    if not undo.any():
        return edges
    i, j = np.where(undo, edges.j, edges.i), np.where(undo, edges.i, edges.j)
    i_R_j, i_t_j = edges.i_T_j.inverted_where(undo)
    return replace(edges, i=i, j=j, i_R_j=i_R_j, i_t_j=i_t_j, flipped=edges.flipped & ~undo)
