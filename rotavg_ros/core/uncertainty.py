"""How uncertain the poses are, from the normal equations of all that is accepted."""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, transposed
from rotavg_ros.core.cycles.drive import Drive, step_reach, tree_costs
from rotavg_ros.core.cycles.short import tells_nothing
from rotavg_ros.core.cycles.solution import Model
from rotavg_ros.core.measurements.table import LOOP, ODOMETRY, Edges
from rotavg_ros.core.model import calibration, priors
from rotavg_ros.core.model.holding import Holding
from rotavg_ros.core.model.noise import by_part
from rotavg_ros.core.model.sender import Sender
from rotavg_ros.core.model.shapes import Shapes, as_sent_where_needed
from rotavg_ros.core.refinement.joint import JointProblem, System

_SAMPLES, _BATCHES = 12, 4


class Uncertainty:
    """Keyframes are numbered as they arrived. Covariances are of twists: rotation first, about the
    keyframe's position, in the world's axes.
    """

    def __init__(
        self,
        edges: Edges,
        weights: np.ndarray,
        order: np.ndarray,
        poses: Poses,
        model: Model | None,
        holding: Holding | None,
    ) -> None:
        self.count, self._rank, self._poses = poses.size, np.argsort(order), poses
        doubt = np.zeros((2, len(edges)))
        if model:
            doubt[:, : model.doubt.shape[1]] = model.doubt
        edges = replace(self._ranked(edges), doubt=doubt)
        sender = replace(model.sender if model else Sender.of(edges), twists=SPATIAL)
        rows = np.flatnonzero((weights > 0) | (doubt[0] > 0))
        edges = as_sent_where_needed(edges[rows], sender)
        cost = tree_costs(self.count, edges, sender, np.random.default_rng(0))
        self._drive = drive = Drive.of(self.count, edges, sender, cost)
        near, used = drive.closing[drive.shapes.kinds[drive.closing] != LOOP], drive.rows > -2
        used[near] = ~tells_nothing(drive.odometry.cycles(drive.shapes[near]))
        self._sigmas, self._spreads = _noise(drive, model)
        if holding:
            holding = holding._replace(
                anchors=replace(holding.anchors, k=self._rank[holding.anchors.k])
            )
        # An edge within its noise has lost some weight to chance, and none of its information.
        weights = np.r_[weights[rows], 0][drive.rows[used]]
        weights = np.where(weights > 0, np.minimum(2 * weights, 1), 1)
        self._axes = _roughest_axes(drive.steps)
        self._parts = self._widened(drive.shapes[used]), weights, holding
        self._ordered = poses.take(order)
        self._system: System | None = None

    def _factored(self, wanted: np.ndarray) -> System:
        """With these keyframes among its unknowns. A second one has them all."""
        if self._system and np.isin(wanted, self._system.problem.runs.kept).all():
            return self._system
        wanted, (shapes, weights, holding) = self._rank if self._system else wanted, self._parts
        self._system = None  # Free the old factor first.
        problem = JointProblem(self._drive.forest, shapes, True, holding, wanted)
        self._system = System(problem, self._ordered, self._sigmas, weights)
        return self._system

    def of_sum(self, keyframes: list[int], signs: list[int], point: np.ndarray) -> np.ndarray:
        """Of the signed sum of some keyframes' twists, about a `point`."""
        carried = SPATIAL.shift(point - self._poses.t[:, keyframes]) * np.c_[signs][:, None]
        ranks = self._rank[keyframes]
        return self._factored(ranks).covariance(ranks, carried, self._spreads)

    def of_steps(self, steps: Edges, poses: Poses, point: np.ndarray) -> np.ndarray:
        """What further steps add. `poses` are those of their ends j."""
        sender, stated = self._drive.shapes.sender, self._drive.shapes.stated
        roots = self._widened(
            Shapes.of(steps, len(steps), step_reach(steps, sender), sender, stated)
        )
        roots = SPATIAL.shift(point - poses.t) @ SPATIAL.turn(poses.R) @ roots.roots(self._sigmas)
        return (roots @ transposed(roots)).sum(axis=0)

    def sigmas_off(self, edges: Edges, inside: np.ndarray) -> np.ndarray:
        """How far each edge is off: in its own sigmas and, unless it is `inside`, the map's."""
        drive, poses, sender = self._drive, self._ordered, self._drive.shapes.sender
        edges = as_sent_where_needed(self._ranked(edges), sender)
        reach = drive.forest.between(drive.forest.accumulate(drive.steps.reach), edges.i, edges.j)
        shapes = Shapes.of(edges, 0, reach, sender, drive.shapes.stated)
        (error, axes), roots = shapes.linearize(poses), shapes.roots(self._sigmas)
        covariance = roots @ transposed(roots)
        if (out := ~inside).any():
            system = self._factored(np.r_[edges.i[out], edges.j[out]])
            for seed in range(_BATCHES):
                changes = system.simulate(self._spreads, _SAMPLES, seed)[0]
                samples = transposed(axes[out]) @ system.between(
                    changes, edges.i[out], edges.j[out]
                )
                covariance[out] += samples @ transposed(samples) / (_SAMPLES * _BATCHES)
        return np.sqrt(
            (error * np.linalg.solve(covariance, error[:, :, None])[:, :, 0]).sum(axis=1)
        )

    def _widened(self, shapes: Shapes) -> Shapes:
        bare = (shapes.edges.given.sum(axis=0) == 0)[:, None, None]
        return replace(shapes, root=shapes.root * np.where(bare, self._axes[:, None], 1))

    def _ranked(self, edges: Edges) -> Edges:
        return edges.between(self._rank[edges.i], self._rank[edges.j])


def _roughest_axes(steps: Shapes) -> np.ndarray:
    """A learned level is a mean over three axes, of which a wheeled robot errs on few."""
    motions = np.r_[so3.log(steps.edges.i_R_j), steps.edges.i_t_j][
        :, steps.say >= steps.say.mean() / 2
    ]
    if motions.shape[1] < 5:
        return np.ones(6)
    rough = np.median(np.diff(motions, 4) ** 2, axis=1).reshape(2, 3) + 1e-30
    return np.sqrt(np.maximum(rough / rough.mean(axis=1, keepdims=True), 1)).ravel()


def _noise(drive: Drive, model: Model | None) -> tuple[np.ndarray, np.ndarray]:
    """A sender whom the cycles do not contradict is taken at its word."""
    sigmas, spreads = (
        (model.sigmas, model.spreads) if model else (drive.prior.peak(), calibration.OFF)
    )
    learned, stated = by_part(sigmas), drive.shapes.stated
    honest = np.abs(np.log(learned / (stated + 1e-300))) < 1.5 * priors.HONEST_SPREAD
    if not honest[0, ODOMETRY]:
        spreads = calibration.with_usual_drift(spreads, sigmas, drive.steps)
    return np.append(np.where(honest, stated, learned * priors.LEARNED_DOUBT), 1), spreads
