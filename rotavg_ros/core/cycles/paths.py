"""The cycles that edges close with the odometry: their errors, and their covariances.

In the world's frame, the errors of the steps along a path simply add up. So with sums from the
tree's root, any cycle, and any two cycles' shared steps, cost a few look-ups.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.rows import blocks
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import Twists, diagonals, times, transposed
from rotavg_ros.core.cycles.errors import STEP_LEVELS, Cycles
from rotavg_ros.core.measurements.table import LOOP
from rotavg_ros.core.model import calibration
from rotavg_ros.core.model.shapes import FIXED, Shapes

_ROUNDING = 1e-13  # of the sums from the root, relatively
# A cycle that is off by the angle x misses its linear model by this x^2 of its length.
_BENDING = 0.1
_RUNS = 100  # that an outline cuts the odometry into
_BLOCK = 1024  # steps whose products fit the cache


class Links(NamedTuple):
    """Steps, or whole runs of them, from keyframe i to j. Each has its row, in the frame of j."""

    twists: Twists
    i: np.ndarray
    j: np.ndarray
    measured: Poses
    covariances: np.ndarray  # (3, size, size), for each of STEP_LEVELS
    effects: np.ndarray  # (size, 7)

    @staticmethod
    def of(steps: Shapes) -> "Links":
        edges, twists, root = steps.edges, steps.sender.twists, steps.root[:, None]
        covariances = (
            root * (steps.level[:, None] == STEP_LEVELS[:, None])[:, :, None] @ transposed(root)
        )
        return Links(
            twists,
            edges.i,
            edges.j,
            edges.measured,
            covariances,
            calibration.effects(edges, steps.sender),
        )

    def linearize(
        self, poses: Poses, centre: np.ndarray, children: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and the matrices that make them world twists of the `children`."""
        at_j = poses.take(self.j)
        off = at_j.inverse() @ poses.take(self.i) @ self.measured
        outward = np.where(self.j == children, 1.0, -1.0)[:, None, None]
        to_world = self.twists.shift(centre - at_j.t) @ self.twists.turn(at_j.R) * outward
        return self.twists.log(so3.log(off.R), off.t), to_world

    def terms(
        self, poses: Poses, centre: np.ndarray, children: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each adds to the sums of `Paths`."""
        residual, to_world = self.linearize(poses, centre, children)
        means = to_world @ np.concatenate([residual[:, :, None], self.effects], axis=2)
        return to_world[:, None] @ self.covariances @ transposed(to_world)[:, None], means


@dataclass(frozen=True, eq=False)
class Paths:
    """A tree of steps, linearised at `poses`. Step k - 1 joins keyframe k to its parent."""

    forest: Forest
    poses: Poses
    centre: np.ndarray  # Twists are taken about it: sums cancel badly far from their origin.
    covariances: np.ndarray  # (n, 3, size, size), from the root
    means: np.ndarray  # (n, size, 8), from the root: the residual, then the calibration's effects

    @staticmethod
    def along(forest: Forest, steps: Links | Shapes, poses: Poses) -> "Paths":
        centre, children = poses.t.mean(axis=1, keepdims=True), np.arange(1, poses.size)
        size = (steps if isinstance(steps, Links) else steps.sender).twists.size
        shapes = (3, size, size), (size, 1 + calibration.TERMS)
        sums = [np.zeros((poses.size, *shape)) for shape in shapes]
        if isinstance(steps, Links):
            sums[0][1:], sums[1][1:] = steps.terms(poses, centre, children)
        else:
            for rows in blocks(len(steps), _BLOCK):
                terms = Links.of(steps[rows]).terms(poses, centre, children[rows])
                sums[0][1:][rows], sums[1][1:][rows] = terms
        return Paths(forest, poses, centre, *(forest.from_root(x, in_place=True) for x in sums))

    @staticmethod
    def of_odometry(forest: Forest, steps: Shapes) -> "Paths":
        return Paths.along(forest, steps, forest.compose(*steps.edges.measured))

    def cycles(self, shapes: Shapes, closed: np.ndarray | None = None) -> Cycles:
        """The cycle of each edge through the tree. The poses are meant to fit the `closed` ones."""
        edges, twists = shapes.edges, shapes.sender.twists
        residual, axes = shapes.linearize(self.poses)
        from_world = transposed(axes) @ twists.shift(self.poses.t[:, edges.j] - self.centre)
        steps, means = self.between(edges.i, edges.j, from_world)
        # A near edge shares its steps' systematic error, so only loops bear on the calibration.
        effects = -means[:, :, 1:] * (shapes.kinds == LOOP)[:, None, None]
        bent = _BENDING * (residual**2 @ twists.parts[:, :1])
        if closed is not None:
            bent[closed] = 0
        slack = (bent * twists.part * shapes.sender.step * shapes.reach[:, None]) ** 2
        own = shapes.root, shapes.level, slack + self._rounding(shapes)
        return Cycles(shapes, residual - means[:, :, 0], effects, steps, *own, from_world)

    def pairs(self, first: Shapes, second: Shapes) -> Cycles:
        """The cycle through two edges and the steps between them, however far off both are."""
        a, b, twists, poses = first.edges, second.edges, first.sender.twists, self.poses
        at_j, placed = poses.take(a.j), poses.take(a.i) @ a.measured
        move = placed @ at_j.inverse()
        end = move @ poses.take(b.j)
        residual, axes = second.linearize_between(poses.take(b.i), end)
        to_edge = transposed(axes)
        from_world = to_edge @ twists.shift(end.t - self.centre)
        from_moved = to_edge @ twists.turn(move.R) @ twists.shift(poses.t[:, b.j] - self.centre)
        steps_i, means_i = self.between(a.i, b.i, from_world)
        steps_j, means_j = self.between(a.j, b.j, from_moved)
        carried = to_edge @ twists.shift(end.t - placed.t) @ twists.turn(placed.R) @ first.root
        root = np.concatenate([carried, second.root], axis=2)
        level = np.concatenate([first.level, second.level], axis=1)
        means, slack = means_i - means_j, self._rounding(second)
        error = (residual + means[:, :, 0]) * (first.measured & second.measured)[:, twists.part]
        return Cycles(second, error, means[:, :, 1:], steps_i + steps_j, root, level, slack, axes)

    def shared(self, cycles: Cycles, weights: np.ndarray) -> np.ndarray:
        """The covariance of all the cycles' steps, once for each row of weights on STEP_LEVELS."""
        edges, (count, size) = cycles.shapes.edges, cycles.error.shape
        ends = np.concatenate([edges.j, edges.i])
        tops = self.forest.common_ancestor(np.repeat(ends, len(ends)), np.tile(ends, len(ends)))
        sums = np.einsum("wc,vcab->wvab", weights, self.covariances)
        (jj, ji), (ij, ii) = tops.reshape(2, count, 2, count).transpose(0, 2, 1, 3)
        steps = sums.take(jj, axis=1) - sums.take(ji, axis=1)
        steps -= sums.take(ij, axis=1) - sums.take(ii, axis=1)
        # A row of blocks at a time: many small products would cost far more.
        rows, whole = (len(weights), count, size, -1), (len(weights), count * size, -1)
        half = (cycles.from_world @ steps.swapaxes(2, 3).reshape(rows)).reshape(whole)
        return (cycles.from_world @ transposed(half).reshape(rows)).reshape(whole)

    def corrected(
        self, links: Links, cycles: Cycles, pull: np.ndarray, sigmas: np.ndarray, terms: np.ndarray
    ) -> tuple[Poses, float]:
        """The poses at which the cycles close, and the largest turn that takes a keyframe there."""
        count = self.poses.size
        forces, closing = times(transposed(cycles.from_world), pull).T, cycles.shapes.edges
        loads = [
            np.bincount(closing.j, f, count) - np.bincount(closing.i, f, count) for f in forces
        ]
        borne = np.array([self.forest.below(load)[1:] for load in loads]).T
        residual, to_world = links.linearize(self.poses, self.centre, np.arange(1, count))
        covariance = np.einsum("c,mcab->mab", sigmas[STEP_LEVELS] ** 2, links.covariances)
        change = (
            residual - links.effects @ terms + times(covariance, times(transposed(to_world), borne))
        )
        motions = self.poses.take(links.i).inverse() @ self.poses.take(links.j)
        poses = self.forest.compose(*(motions @ links.twists.exp(change)))
        return poses, float(so3.angle(so3.multiply(poses.R, so3.conjugate(self.poses.R))).max())

    def outline(self, loops: Shapes, bends: np.ndarray) -> tuple[Forest, Links, np.ndarray]:
        """Contracted to the ends of `loops`, the `bends`, and runs short enough to bend as one."""
        kept = np.zeros(self.poses.size, bool)
        kept[:: 1 + len(kept) // _RUNS] = kept[loops.edges.i] = kept[loops.edges.j] = True
        kept[bends] = True
        return self.contracted(loops.sender.twists, kept)

    def contracted(self, twists: Twists, kept: np.ndarray) -> tuple[Forest, Links, np.ndarray]:
        """The tree over the keyframes that the mask `kept` marks, and those where it branches.

        The last result is each keyframe's number there, or that of the kept one before it.
        """
        parent, kept = self.forest.parent, kept.copy()
        branching = np.flatnonzero(parent != np.arange(len(parent)) - 1)
        kept[branching] = kept[parent[branching]] = True
        number, children = np.cumsum(kept) - 1, np.flatnonzero(kept)
        above = number[parent[children]]
        i, j = np.sort([children[above], children], axis=0)[:, 1:]
        at_j = self.poses.take(j)
        covariances, means = self.between(
            i, j, transposed(twists.turn(at_j.R)) @ twists.shift(at_j.t - self.centre)
        )
        motions = self.poses.take(i).inverse() @ at_j
        links = Links(twists, number[i], number[j], motions, covariances, means[:, :, 1:])
        return Forest(above, np.arange(len(above)) - 1, 0 * above), links, number

    def between(self, a: np.ndarray, b: np.ndarray, to: np.ndarray) -> tuple[np.ndarray, ...]:
        """The sums from keyframes a to b, in the frames that `to` takes the world's twists to."""
        steps = to[:, None] @ self.forest.between(self.covariances, a, b) @ transposed(to)[:, None]
        return steps, to @ (self.means[b] - self.means[a])

    def _rounding(self, shapes: Shapes) -> np.ndarray:
        parts = shapes.sender.twists.parts
        return _ROUNDING * diagonals(self.covariances[shapes.edges.j]).sum(axis=1) @ parts @ parts.T


def joints(steps: Shapes) -> np.ndarray:
    """The keyframes beside gaps and guesses, where the odometry may bend sharply."""
    loose = (steps.level == FIXED).any(axis=1)
    return np.concatenate([steps.edges.i[loose], steps.edges.j[loose]])
