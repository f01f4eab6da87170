"""A graph as one spanning tree of steps, and the edges that close cycles with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest, components
from rotavg_ros.core.algebra.triangle_consistency import edge_trust, noise_level, sample_triangles
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.cycles.path_sums import PathSums
from rotavg_ros.core.measurements.edge_table import (
    LOOP,
    NEAR_SPAN,
    ODOMETRY,
    TRANSLATION,
    EdgeTable,
)
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import DirectDriftInformation
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.model.noise_levels import LevelPrior, roughness

LARGE = 10_000  # keyframes, from which memory is worth the time to compute a thing twice

# An edge's cost in the tree is its span in keyframes. These three only break ties, in this order.
_NO_TRANSLATION_COST, _NO_ROTATION_COST, _FORCED_BONUS = 0.5, 0.25, 0.1
_LOOP_COST = 1e3  # more than any span, so that a loop is the last resort


@dataclass(frozen=True, eq=False)
class OdometryTree:
    """`edges` has the steps first: step k - 1 joins keyframe k to its parent.

    A *gap* is a step that nobody sent. It joins a further component to the keyframe before it.
    """

    forest: Forest
    edges: ModelledEdges
    source_rows: np.ndarray  # of each edge, in the table that the tree was made of; -1 for a gap

    @staticmethod
    def of(
        count: int, table: EdgeTable, motion: MotionStatistics, costs: np.ndarray
    ) -> "OdometryTree":
        """The cheapest edges become the steps."""
        usable = np.isfinite(costs)
        firsts = np.unique(components(count, table.i[usable], table.j[usable]))[1:]
        gaps = gaps_before(firsts, motion.in_steps(table)[table.kinds == ODOMETRY].sum(), motion)
        with_gaps = EdgeTable.joined([table, gaps])
        forest = Forest.spanning(count, with_gaps.i, with_gaps.j, np.r_[costs, np.zeros(len(gaps))])
        rows = np.r_[forest.edge[1:], np.flatnonzero(~forest.edge_mask(len(with_gaps)))]
        forest = replace(forest, edge=np.arange(count) - 1)
        edges = _modelled(forest, with_gaps[rows], motion)
        return OdometryTree(forest, edges, np.where(rows < len(table), rows, -1))

    @property
    def motion(self) -> MotionStatistics:
        return self.edges.motion

    @property
    def step_count(self) -> int:
        return len(self.forest.parent) - 1

    @property
    def is_gap(self) -> np.ndarray:
        return self.source_rows < 0

    @cached_property
    def steps(self) -> ModelledEdges:
        return self.edges[: self.step_count]

    @cached_property
    def closing_rows(self) -> np.ndarray:
        return np.arange(self.step_count, len(self.edges))

    @cached_property
    def travelled(self) -> np.ndarray:
        """For each keyframe, the path length from the root, in steps."""
        return self.forest.accumulate(self.steps.path_lengths)

    @cached_property
    def drive_of(self) -> np.ndarray:
        """For each keyframe, how many loose steps come before it."""
        return np.r_[0, self.steps.is_loose.cumsum()]

    @cached_property
    def odometry(self) -> PathSums:
        return PathSums.of_odometry(self.forest, self.steps)

    @cached_property
    def direct_drift_information(self) -> DirectDriftInformation:
        return DirectDriftInformation(self.steps)

    @cached_property
    def level_prior(self) -> LevelPrior:
        return LevelPrior.of(self.edges, roughness(self.steps))

    def steps_on(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """A mask of the steps on any of the paths from keyframes i to j."""
        return self.forest.on_paths(i, j)[1:]

    def release_caches(self) -> None:
        """Make room for a factorisation."""
        if self.step_count > LARGE:
            vars(self).pop("odometry", None)
            vars(self).pop("direct_drift_information", None)

    def with_table(self, table: EdgeTable) -> "OdometryTree":
        """The same tree, with other values for its edges."""
        return replace(self, edges=_modelled(self.forest, table, self.motion))

    def with_restarts(self) -> "OdometryTree | None":
        """As if the robot might be anywhere after each step that measured nothing, if any did."""
        if self.motion.measured_parts(self.steps.table).any(axis=0).all():
            return None
        sigmas = _restart_sigmas(self.travelled.max(), self.motion)
        motion = replace(self.motion, gap_sigmas=sigmas)
        return replace(self, edges=_modelled(self.forest, self.edges.table, motion))

    def in_space(self, length_correction: float = 1.0) -> "OdometryTree":
        """Free to leave its plane, as another sensor may ask it to."""
        table = self.edges.table.with_lengths_times(length_correction)
        return replace(
            self, edges=_modelled(self.forest, table, replace(self.motion, space=SPATIAL))
        )

    def with_gaps_at(self, poses: Poses) -> "OdometryTree":
        """A gap must hold only what nothing else does, and pull at nothing."""
        if not self.is_gap.any():
            return self
        table = self.edges.table
        present = poses.take(table.i).inverse() @ poses.take(table.j)
        i_R_j = np.where(self.is_gap, present.R, table.i_R_j)
        i_t_j = np.where(self.is_gap, present.t, table.i_t_j)
        table = replace(table, i_R_j=i_R_j, i_t_j=i_t_j)
        return replace(self, edges=replace(self.edges, table=table))


def tree_costs(
    count: int, table: EdgeTable, motion: MotionStatistics, rng: np.random.Generator
) -> np.ndarray:
    """Short and complete edges make the best steps. Loops serve only where there is no odometry."""
    has_rotation, has_translation = motion.measured_parts(table)
    is_loop = table.kinds == LOOP
    costs = np.abs(table.j - table.i).astype(float)
    costs[~has_translation] += _NO_TRANSLATION_COST
    costs[~has_rotation] += _NO_ROTATION_COST
    costs[table.forced] -= _FORCED_BONUS
    costs[is_loop | (~has_rotation & (table.kinds != ODOMETRY))] = np.inf

    usable = np.isfinite(costs)
    component = components(count, table.i[usable], table.j[usable])
    lacks_odometry = np.bincount(component)[component] <= NEAR_SPAN
    needed = (lacks_odometry[table.i] | lacks_odometry[table.j]) & is_loop & has_rotation
    if needed.any():
        costs[needed] = _LOOP_COST
        triangles = sample_triangles(count, table.i, table.j, table.i_R_j, rng)
        if len(triangles.edge):
            costs[needed] -= edge_trust(triangles, len(table), noise_level(triangles))[needed]
    return costs


def gaps_before(keyframes: np.ndarray, path_length: float, motion: MotionStatistics) -> EdgeTable:
    gaps = EdgeTable.guessed(keyframes - 1, keyframes, _restart_sigmas(path_length, motion))
    return replace(gaps, has_translation=np.full(len(gaps), motion.space.part.any()))


def _restart_sigmas(path_length: float, motion: MotionStatistics) -> np.ndarray:
    """A new drive may be anywhere, like the far end of a false loop over the whole path."""
    steps = max(hyper.FAR_MISS_SHARE_OF_PATH * path_length, hyper.GAP_STEPS)
    return np.array([hyper.FAR_MISS_RAD, motion.step_length * steps])


def step_path_lengths(steps: EdgeTable, motion: MotionStatistics) -> np.ndarray:
    """In typical steps. A guess counts as long as it is uncertain."""
    return np.maximum(motion.in_steps(steps), steps.guess_sigmas[TRANSLATION] / motion.step_length)


def _modelled(forest: Forest, table: EdgeTable, motion: MotionStatistics) -> ModelledEdges:
    step_count = len(forest.parent) - 1
    travelled = forest.accumulate(step_path_lengths(table[:step_count], motion))
    path_lengths = forest.path_sums(travelled, table.i, table.j)
    return ModelledEdges.of(table, step_count, path_lengths, motion)
