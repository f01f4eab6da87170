"""The odometry tree as it grows, with the prefix sums that make its cycles cheap."""

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import diagonals
from rotavg_ros.core.cycles.odometry_tree import OdometryTree, step_path_lengths
from rotavg_ros.core.cycles.path_sums import PathSums, hinges_of
from rotavg_ros.core.cycles.segments import Segments
from rotavg_ros.core.measurements.edge_table import EdgeTable
from rotavg_ros.core.model.edge_noise import STEP_LEVELS
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.online.live_poses import dead_reckoned


class GrowingTree:
    def __init__(self, tree: OdometryTree) -> None:
        self.motion, self.forest = tree.motion, tree.forest
        self.travelled = tree.travelled.copy()  # with room for more keyframes, later on
        self._stated_levels = tree.edges.stated_levels
        self._odometry: PathSums | None = tree.odometry
        self._hinges = hinges_of(tree.steps)
        self._summed_steps = [tree.steps.table]
        self._new_steps: list[EdgeTable] = []

    def modelled(self, table: EdgeTable, step_count: int = 0) -> ModelledEdges:
        """The first `step_count` of the edges are steps."""
        path_lengths = self.forest.path_sums(self.travelled, table.i, table.j)
        return ModelledEdges.of(table, step_count, path_lengths, self.motion, self._stated_levels)

    def extend(self, steps: EdgeTable) -> None:
        """Take in one step for each new keyframe."""
        known = len(self.forest.parent)
        self.forest = Forest.of_steps(np.concatenate([self.forest.parent, steps.i]))
        lengths = step_path_lengths(steps, self.motion)
        self.travelled = _continued(self.travelled, known, steps, lengths)
        self._new_steps.append(steps)

    def release_caches(self) -> None:
        self._odometry = None

    @property
    def odometry(self) -> PathSums:
        """New steps are summed only when a cycle is asked for."""
        if self._odometry is None:
            self._odometry = self._summed_afresh()
        elif self._new_steps:
            self._odometry = self._summed_on(self._odometry)
        return self._odometry

    def drift_between(
        self, ends: np.ndarray, levels: np.ndarray, calibration_prior: np.ndarray
    ) -> np.ndarray:
        """By part, the root mean square error of the odometry between two keyframes."""
        sums, space = self.odometry, self.motion.space
        to_end = space.shift(sums.poses.t[:, ends[1:]] - sums.centre)
        (covariances,), (means,) = sums.along(ends[:1], ends[1:], to_end)
        variances = levels[STEP_LEVELS] ** 2 @ diagonals(covariances)
        variances += ((means[:, 1:] @ calibration_prior) ** 2).sum(axis=1)
        return np.sqrt(np.abs(variances) @ space.parts)

    def coarse_at(self, poses: Poses, loops: ModelledEdges) -> tuple[PathSums, ModelledEdges]:
        """The coarse tree for `loops`, linearised at `poses`; and the loops in its numbers."""
        coarse = self.odometry.coarse_for(loops, self._hinges)
        return coarse.linearized(poses.take(coarse.kept)), loops.renumbered(coarse.number)

    def _summed_afresh(self) -> PathSums:
        table = EdgeTable.joined(self._summed_steps + self._new_steps)
        self._summed_steps, self._new_steps = [table], []
        steps = self.modelled(table, len(table))
        self._hinges = hinges_of(steps)
        return PathSums.of_odometry(self.forest, steps)

    def _summed_on(self, old: PathSums) -> PathSums:
        table = EdgeTable.joined(self._new_steps)
        self._summed_steps.append(table)
        self._new_steps = []
        steps = self.modelled(table, len(table))
        self._hinges = np.concatenate([self._hinges, hinges_of(steps)])
        poses = old.poses.followed_by(dead_reckoned(old.poses, table))
        covariances, means = Segments.of(steps).in_world(poses, old.centre, table.j)
        covariances = _continued(old.covariances, old.poses.size, table, covariances)
        means = _continued(old.means, old.poses.size, table, means)
        return PathSums(self.forest, poses, old.centre, covariances, means)


def _continued(sums: np.ndarray, known: int, steps: EdgeTable, terms: np.ndarray) -> np.ndarray:
    """Sums from the root, with those of new keyframes after the `known` ones; and room for more."""
    if known + len(steps) > len(sums):
        grown = np.zeros((known + known // 2 + len(steps), *sums.shape[1:]))
        grown[:known] = sums[:known]
        sums = grown
    if (steps.j - steps.i == 1).all():
        sums[known : known + len(steps)] = sums[known - 1] + terms.cumsum(axis=0)
    else:
        for parent, child, term in zip(steps.i, steps.j, terms, strict=True):
            sums[child] = sums[parent] + term
    return sums
