"""The cycles that edges close with the odometry, from prefix sums over its tree.

As twists about one point in the world's axes, the errors of the steps along a path simply add up.
Let M[k] be the sum of their means from the root to keyframe k, and C[k] that of their covariances.
With a ^ b for the lowest common ancestor, the path from i to j has

    the mean          M[j] - M[i]
    the covariance    C[i] + C[j] - 2 C[i ^ j]

and it shares with the path from k to l the covariance

    C[j ^ l] - C[j ^ k] - C[i ^ l] + C[i ^ k]

So any cycle, and any pair of them, costs a few look-ups.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.blockwise import blocks
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import (
    TwistSpace,
    diagonals,
    times,
    times_transposed,
    transposed,
)
from rotavg_ros.core.cycles.cycle_errors import CycleErrors
from rotavg_ros.core.cycles.segments import Segments
from rotavg_ros.core.measurements.edge_table import LOOP
from rotavg_ros.core.model.calibration import TERMS
from rotavg_ros.core.model.edge_noise import STEP_LEVELS
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.solution import Estimate

_ROUNDING = 1e-13  # of the sums from the root: what their differences lose
_BENDING = 0.1  # A cycle that is off by x rad misses its linear model by this x^2 of its length.
_COARSE_SEGMENTS = 100  # So many bend smoothly enough, whatever the drive's length.
_BLOCK = 1024  # steps whose products fit the cache


class CoarseTree(NamedTuple):
    """The tree over some of the keyframes. The steps between those are rigid segments."""

    forest: Forest
    segments: Segments
    kept: np.ndarray  # keyframes
    number: np.ndarray  # of each keyframe here, or that of the kept one before it

    def linearized(self, poses: Poses) -> "PathSums":
        """At the `poses` of its own keyframes."""
        return PathSums.of_segments(self.forest, self.segments, poses)

    def repeated(self, count: int) -> tuple[Forest, Segments, np.ndarray]:
        """So many copies on one root; and the numbers, (count, n), of each one's keyframes."""
        space, i, j, i_T_j, covariances, jacobians = self.segments
        rows = np.tile(np.arange(len(i)), count)
        numbers = np.pad(1 + np.arange(len(rows)).reshape(count, -1), [(0, 0), (1, 0)])
        forest = Forest.of_steps(np.r_[0, numbers[:, self.forest.parent[1:]].ravel()])
        i, j = numbers[:, i].ravel(), numbers[:, j].ravel()
        segments = Segments(space, i, j, i_T_j.take(rows), covariances[rows], jacobians[rows])
        return forest, segments, numbers


@dataclass(frozen=True, eq=False)
class PathSums:
    """A tree of steps, linearised at `poses`. Step k - 1 joins keyframe k to its parent."""

    forest: Forest
    poses: Poses
    centre: np.ndarray  # (3, 1): twists are about it, as sums cancel badly far from their origin
    covariances: np.ndarray  # (n, 3, d, d): C, for each of STEP_LEVELS
    means: np.ndarray  # (n, d, 8): M; the residual, then the Jacobian for the calibration

    @staticmethod
    def zeros(forest: Forest, poses: Poses, space: TwistSpace) -> "PathSums":
        covariances = np.zeros((poses.size, len(STEP_LEVELS), space.size, space.size))
        means = np.zeros((poses.size, space.size, 1 + TERMS))
        return PathSums(forest, poses, poses.t.mean(axis=1, keepdims=True), covariances, means)

    @staticmethod
    def of_segments(forest: Forest, segments: Segments, poses: Poses) -> "PathSums":
        sums = PathSums.zeros(forest, poses, segments.space)
        terms = segments.in_world(poses, sums.centre, np.arange(1, poses.size))
        sums.covariances[1:], sums.means[1:] = terms
        return sums.accumulated()

    @staticmethod
    def of_odometry(forest: Forest, steps: ModelledEdges) -> "PathSums":
        """At the poses of dead reckoning."""
        poses = forest.compose(*steps.table.i_T_j)
        sums, children = PathSums.zeros(forest, poses, steps.space), np.arange(1, poses.size)
        for rows in blocks(len(steps), _BLOCK):
            terms = Segments.of(steps[rows]).in_world(poses, sums.centre, children[rows])
            sums.covariances[1:][rows], sums.means[1:][rows] = terms
        return sums.accumulated()

    def accumulated(self) -> "PathSums":
        """From arrays that hold each keyframe's own step, and that may be overwritten."""
        covariances = self.forest.from_root(self.covariances, in_place=True)
        means = self.forest.from_root(self.means, in_place=True)
        return PathSums(self.forest, self.poses, self.centre, covariances, means)

    def along(
        self, i: np.ndarray, j: np.ndarray, from_world: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The covariances and means of the paths from i to j, in the axes `from_world` leads to."""
        in_world = self.forest.path_sums(self.covariances, i, j)
        covariances = times_transposed(from_world[:, None] @ in_world, from_world[:, None])
        return covariances, from_world @ (self.means[j] - self.means[i])

    def cycles(self, edges: ModelledEdges, closed: np.ndarray | None = None) -> CycleErrors:
        """The cycle of each edge through the tree. The poses are meant to fit the `closed` ones."""
        space = edges.space
        residuals, to_world = edges.linearize(self.poses)
        from_world = transposed(to_world) @ space.shift(self.poses.t[:, edges.j] - self.centre)
        step_covariances, means = self.along(edges.i, edges.j, from_world)
        # A near edge shares its steps' systematic error, so only loops bear on the calibration.
        is_loop = (edges.kinds == LOOP)[:, None, None]
        bending = _BENDING * space.squared_turns(residuals)[:, None]
        if closed is not None:
            bending[closed] = 0
        beyond_linear = (
            bending * space.part * edges.motion.step_length * edges.path_lengths[:, None]
        )
        by_unit: np.ndarray | float = 0.0
        if edges.motion.log_units is not None:
            # A drifting unit moves a cycle's far parts, which lie at most half its way off.
            by_unit = _by_unit(edges, edges.motion.step_length * edges.path_lengths / 2)
        return CycleErrors(
            edges=edges,
            error=residuals - means[:, :, 0],
            calibration_jacobians=np.where(is_loop, -means[:, :, 1:], 0.0),
            step_covariances=step_covariances,
            sqrt_covariance=edges.sqrt_covariance,
            level_index=edges.level_index,
            numerical_variances=beyond_linear**2 + by_unit + self._rounding(edges),
            from_world=from_world,
        )

    def pair_cycles(self, first: ModelledEdges, second: ModelledEdges) -> CycleErrors:
        """The cycle through two edges and the steps between them, however far off both are.

        The newer ends of both are moved as one body, until the first edge holds exactly.
        """
        space, poses = first.space, self.poses
        first_end = poses.take(first.i) @ first.table.i_T_j
        move = first_end @ poses.take(first.j).inverse()
        second_end = move @ poses.take(second.j)
        residuals, to_world = second.linearize_between(poses.take(second.i), second_end)

        to_edge = transposed(to_world)
        from_older = to_edge @ space.shift(second_end.t - self.centre)
        from_newer = to_edge @ space.turn(move.R) @ space.shift(poses.t[:, second.j] - self.centre)
        older_covariances, older_means = self.along(first.i, second.i, from_older)
        newer_covariances, newer_means = self.along(first.j, second.j, from_newer)
        means = older_means - newer_means
        from_first = to_edge @ space.shift(second_end.t - first_end.t) @ space.turn(first_end.R)
        noise = [from_first @ first.sqrt_covariance, second.sqrt_covariance]
        measured_by_both = (first.measured_parts & second.measured_parts)[:, space.part]
        by_unit: np.ndarray | float = 0.0
        if second.motion.log_units is not None and not second.motion.log_units.any():
            # Before any estimate, the two sides of a revisit are in units of their own.
            by_unit = _by_unit(second, np.sqrt(so3.squared_norm(second_end.t - first_end.t)))
        return CycleErrors(
            edges=second,
            error=(residuals + means[:, :, 0]) * measured_by_both,
            calibration_jacobians=means[:, :, 1:],
            step_covariances=older_covariances + newer_covariances,
            sqrt_covariance=np.concatenate(noise, axis=2),
            level_index=np.concatenate([first.level_index, second.level_index], axis=1),
            numerical_variances=by_unit + self._rounding(second),
            from_world=from_older,
        )

    def shared_covariances(self, cycles: CycleErrors, variances: np.ndarray) -> np.ndarray:
        """(k, m d, m d): of all the cycles' steps, for k rows of `variances` on STEP_LEVELS."""
        count, size = cycles.error.shape
        ends = np.concatenate([cycles.edges.j, cycles.edges.i])
        ancestors = self.forest.common_ancestor(
            np.repeat(ends, len(ends)), np.tile(ends, len(ends))
        )
        (jj, ji), (ij, ii) = ancestors.reshape(2, count, 2, count).transpose(0, 2, 1, 3)
        sums = np.einsum("wc,vcab->wvab", variances, self.covariances)
        in_world = sums.take(jj, axis=1) - sums.take(ji, axis=1)
        in_world -= sums.take(ij, axis=1) - sums.take(ii, axis=1)
        # A row of blocks at a time: many small products would cost far more.
        as_block_rows = len(variances), count, size, -1
        as_matrices = len(variances), count * size, -1
        half = cycles.from_world @ in_world.swapaxes(2, 3).reshape(as_block_rows)
        half = transposed(half.reshape(as_matrices))
        return (cycles.from_world @ half.reshape(as_block_rows)).reshape(as_matrices)

    def closed(
        self, segments: Segments, cycles: CycleErrors, multipliers: np.ndarray, estimate: Estimate
    ) -> tuple[Poses, float]:
        """The poses at which the cycles close, and the largest turn that takes a keyframe there.

        `multipliers` is S^-1 e. Each is a force across its cycle, to which every segment yields
        in proportion to its covariance.
        """
        count, edges = self.poses.size, cycles.edges
        forces = times(transposed(cycles.from_world), multipliers).T
        at_keyframes = [
            np.bincount(edges.j, axis, count) - np.bincount(edges.i, axis, count) for axis in forces
        ]
        on_segments = np.array([self.forest.subtree_sums(axis)[1:] for axis in at_keyframes]).T
        residuals, to_world = segments.linearize(self.poses, self.centre, np.arange(1, count))
        variances = estimate.levels[STEP_LEVELS] ** 2
        covariances = np.einsum("c,mcab->mab", variances, segments.covariances)
        yielding = times(covariances, times(transposed(to_world), on_segments))
        changes = residuals - segments.calibration_jacobians @ estimate.calibration + yielding
        i_T_j = self.poses.take(segments.i).inverse() @ self.poses.take(segments.j)
        poses = self.forest.compose(*(i_T_j @ segments.space.exp(changes)))
        return poses, float(so3.angle(so3.multiply(poses.R, so3.conjugate(self.poses.R))).max())

    def coarse_for(self, loops: ModelledEdges, hinges: np.ndarray) -> CoarseTree:
        """With the ends of `loops`, the keyframes `hinges`, and enough others to bend smoothly."""
        return self.coarse_with(loops.space, np.concatenate([loops.i, loops.j, hinges]))

    def coarse_with(self, space: TwistSpace, keyframes: np.ndarray) -> CoarseTree:
        evenly = np.arange(0, self.poses.size, 1 + self.poses.size // _COARSE_SEGMENTS)
        return self.coarse(space, np.concatenate([evenly, keyframes]))

    def coarse(self, space: TwistSpace, keyframes: np.ndarray) -> CoarseTree:
        """With these `keyframes`, the root, and those where the tree branches."""
        parent = self.forest.parent
        branching = np.flatnonzero(parent != np.arange(len(parent)) - 1)
        is_kept = np.zeros(len(parent), bool)
        is_kept[keyframes] = is_kept[branching] = is_kept[parent[branching]] = True
        kept, number = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
        coarse_parent = number[parent[kept]]
        i, j = np.sort([kept[coarse_parent], kept], axis=0)[:, 1:]
        world_T_j = self.poses.take(j)
        from_world = transposed(space.turn(world_T_j.R)) @ space.shift(world_T_j.t - self.centre)
        covariances, means = self.along(i, j, from_world)
        i_T_j = self.poses.take(i).inverse() @ world_T_j
        segments = Segments(space, number[i], number[j], i_T_j, covariances, means[:, :, 1:])
        return CoarseTree(Forest.of_steps(coarse_parent), segments, kept, number)

    def _rounding(self, edges: ModelledEdges) -> np.ndarray:
        parts = edges.space.parts
        return _ROUNDING * diagonals(self.covariances[edges.j]).sum(axis=1) @ parts @ parts.T


def _by_unit(edges: ModelledEdges, metres: np.ndarray) -> np.ndarray:
    """(m, d): the variances that one camera's unit adds to those lengths, over the edges' paths."""
    sigmas = edges.motion.unit_sigmas(edges.path_lengths) * metres
    return sigmas[:, None] ** 2 * edges.space.part


def hinges_of(steps: ModelledEdges) -> np.ndarray:
    """The keyframes beside the loose steps."""
    is_loose = steps.is_loose
    return np.concatenate([steps.i[is_loose], steps.j[is_loose]])
