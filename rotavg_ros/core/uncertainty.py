"""How uncertain the poses are: marginal covariances, from the normal equations of all that is used.

They take the verdicts as given, and allow for what a learned noise model leaves out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, transposed
from rotavg_ros.core.cycles.odometry_tree import OdometryTree, step_path_lengths, tree_costs
from rotavg_ros.core.cycles.short_cycles import tell_nothing
from rotavg_ros.core.cycles.shortest_paths import ShortestPaths
from rotavg_ros.core.measurements.edge_table import LOOP, ODOMETRY, ROTATION, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import HELD_FIXED, with_usual_drift
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.factors import FINAL_WIDTH, SensorFactors
from rotavg_ros.core.model.modelled_edges import ModelledEdges, with_positions_as_sent
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.model.prior_factors import YAW, PriorFactors
from rotavg_ros.core.model.solution import Estimate, LearnedModel, Solution
from rotavg_ros.core.model.unit_drift import first_units
from rotavg_ros.core.refinement.factor_graph import FactorGraph
from rotavg_ros.core.refinement.linear_system import LinearSystem

_SAMPLES, _BATCHES = 12, 4  # of the noise; 48 give a sigma to a tenth, in little memory
_FULL_WEIGHT = 0.5  # An edge with more has lost it to chance, and none of its information.
_HONEST_SPREADS = 1.5  # A learned level within so many of the stated one does not contradict it.


class Misses(NamedTuple):
    """How far some edges are off, as twists with rotation first, and how far they may be."""

    errors: np.ndarray  # (m, 6)
    covariances: np.ndarray  # (m, 6, 6)

    def sigmas(self, axes: slice = slice(None)) -> np.ndarray:
        errors = self.errors[:, axes]
        weighted = np.linalg.solve(self.covariances[:, axes, axes], errors[:, :, None])[:, :, 0]
        return np.sqrt((errors * weighted).sum(axis=1))


class ReportedNoise(NamedTuple):
    """The noise model under which covariances are handed out."""

    motion: MotionStatistics
    stated_levels: np.ndarray
    levels: np.ndarray
    calibration_prior: np.ndarray
    axis_widths: np.ndarray  # (6,): for edges without a covariance

    def modelled(self, table: EdgeTable, step_count: int, lengths: np.ndarray) -> ModelledEdges:
        return ModelledEdges.of(table, step_count, lengths, self.motion, self.stated_levels)

    def steps(self, table: EdgeTable) -> ModelledEdges:
        return self.widened(self.modelled(table, len(table), step_path_lengths(table, self.motion)))

    def widened(self, edges: ModelledEdges) -> ModelledEdges:
        widths = np.where(edges.table.has_covariance[:, None, None], 1, self.axis_widths[:, None])
        return replace(edges, sqrt_covariance=edges.sqrt_covariance * widths)


class Uncertainty:
    """Keyframes are numbered as they arrived, and were taken in that `order`.

    Covariances are of twists about a point, in the axes of the `solution`'s poses.
    """

    def __init__(
        self,
        edges: EdgeTable,
        sensors: Sequence[SensorFactors],
        order: np.ndarray,
        solution: Solution,
    ) -> None:
        self.keyframe_count = solution.poses.size
        self._rank, self._positions = np.argsort(order), solution.poses.t
        self._sensors = [sensor.renumbered(self._rank) for sensor in sensors]
        self._tree, weights = _tree_of_accepted(self._renumbered(edges), solution)
        tree = self._tree
        near = tree.closing_rows[tree.edges.kinds[tree.closing_rows] != LOOP]
        used = np.ones(len(tree.edges), bool)
        used[near] = ~tell_nothing(tree.odometry.cycles(tree.edges[near]))
        self.noise = noise = _reported_noise(tree, solution.model)
        self._edges = noise.widened(tree.edges[used])
        self._weights = np.where(weights > 0, np.minimum(weights / _FULL_WEIGHT, 1), 1)[used]
        poses, states = solution.poses.take(order), dict(solution.states)
        if tree.motion.log_units is not None:
            states.update(first_units(self.keyframe_count))
        for sensor in self._sensors:  # Priors that came since the solve have states too.
            if isinstance(sensor, PriorFactors):
                states.update(sensor.first_states(poses))
        self._estimate = Estimate(poses, noise.levels, noise.calibration_prior, states=states)
        self._system: LinearSystem | None = None

    def of_sum(self, keyframes: list[int], signs: list[int], point: np.ndarray) -> np.ndarray:
        """(6, 6): of the signed sum of some keyframes' twists."""
        to_point = SPATIAL.shift(point - self._positions[:, keyframes]) * np.c_[signs][:, None]
        ranks = self._rank[keyframes]
        return self._system_with(ranks).covariance(
            ranks, to_point, self._estimate.calibration_prior
        )

    def of_steps(self, steps: EdgeTable, world_T_j: Poses, point: np.ndarray) -> np.ndarray:
        """(6, 6): what further steps add."""
        to_point = SPATIAL.shift(point - world_T_j.t) @ SPATIAL.turn(world_T_j.R)
        noise = to_point @ self.noise.steps(steps).sqrt_covariance_at(self.noise.levels)
        return (noise @ transposed(noise)).sum(axis=0)

    def sampled_errors(self) -> np.ndarray:
        """(n, 6, samples): twists of every keyframe, whose products sum to their covariances."""
        system, prior = self._system_with(self._rank), self.noise.calibration_prior
        slots, scale = system.graph.slot[self._rank], (_SAMPLES * _BATCHES) ** -0.5
        batches = (system.sample(prior, _SAMPLES, seed).twists for seed in range(_BATCHES))
        return np.dstack([(scale * twists[slots]).astype(np.float32) for twists in batches])

    def against_the_map(self, table: EdgeTable, accepted: np.ndarray) -> Misses:
        """Each edge's covariance is its own and, unless it is `accepted`, the map's."""
        estimate, edges = self._estimate, self._as_closing(table)
        residuals, to_world = edges.linearize(estimate.poses)
        own = edges.sqrt_covariance_at(estimate.levels)
        covariance = own @ transposed(own)
        if not accepted.all():
            i, j = edges.i[~accepted], edges.j[~accepted]
            system, to_edge = self._system_with(np.r_[i, j]), transposed(to_world[~accepted])
            for seed in range(_BATCHES):
                twists = system.sample(estimate.calibration_prior, _SAMPLES, seed).twists
                samples = to_edge @ system.relative(twists, i, j)
                covariance[~accepted] += samples @ transposed(samples) / (_SAMPLES * _BATCHES)
        return Misses(residuals, covariance)

    def against_the_odometry(self, table: EdgeTable) -> Misses:
        """Of the cycle that each edge closes through the steps alone."""
        cycles, estimate = self._tree.odometry.cycles(self._as_closing(table)), self._estimate
        return Misses(cycles.error, cycles.covariance(estimate.levels, estimate.calibration_prior))

    def loops_on_cycles(self, table: EdgeTable, loops: EdgeTable) -> list[np.ndarray]:
        """For each edge, the rows of the `loops` on its shortest cycle."""
        table, loops = self._renumbered(table), self._renumbered(loops)
        paths = ShortestPaths(self._tree.forest.parent, np.array([loops.i, loops.j]))
        return list(map(paths.loops_between, table.i.tolist(), table.j.tolist()))

    def _as_closing(self, table: EdgeTable) -> ModelledEdges:
        tree = self._tree
        table = with_positions_as_sent(self._renumbered(table), tree.motion)
        return self.noise.modelled(
            table, 0, tree.forest.path_sums(tree.travelled, table.i, table.j)
        )

    def _system_with(self, wanted: np.ndarray) -> LinearSystem:
        """With these keyframes among its unknowns. If a second one is needed, it has them all."""
        if self._system:
            if np.isin(wanted, self._system.graph.unknowns).all():
                return self._system
            wanted = self._rank
        self._system = None  # Free the old factorisation first.
        graph = FactorGraph(self._tree.forest, self._edges, self._sensors, wanted=wanted)
        of_sensors = [
            other.first_weights(self._estimate, FINAL_WIDTH) for other in graph.factors[1:]
        ]
        self._system = LinearSystem(graph, self._estimate, [self._weights, *of_sensors])
        return self._system

    def _renumbered(self, edges: EdgeTable) -> EdgeTable:
        return edges.renumbered(self._rank[edges.i], self._rank[edges.j])


def with_curved_swing(covariance: np.ndarray) -> np.ndarray:
    """Of a twist in the world. A doubtful heading swings the robot along an arc, not a tangent.

    On an arc of radius r it falls short by r (1 - cos yaw), whose mean square is 3/4 r^2 sigma^4 at
    first, and 3/2 r^2 for any heading at all.
    """
    variance = covariance[YAW, YAW]
    if variance <= hyper.DETERMINED_RAD**2:
        return covariance
    along_x, along_y = covariance[3:5, YAW] / variance  # the tangent, of length r
    radius = np.array([0, 0, 0, along_y, -along_x, 0])
    return covariance + min(3 / 4 * variance**2, 3 / 2) * np.outer(radius, radius)


def _tree_of_accepted(edges: EdgeTable, solution: Solution) -> tuple[OdometryTree, np.ndarray]:
    """In space, with wrong steps as the guesses that they were; and the weights of its edges."""
    model, count = solution.model, solution.poses.size
    guess_sigmas = np.zeros((2, len(edges)))
    if model:
        guess_sigmas[:, : model.guess_sigmas.shape[1]] = model.guess_sigmas
    edges = replace(edges, guess_sigmas=guess_sigmas)
    motion = replace(model.motion if model else MotionStatistics.of(edges), space=SPATIAL)
    if solution.units is not None:  # Only how uncertain they are matters here.
        motion = replace(motion, log_units=np.zeros(count))
    rows = np.flatnonzero((solution.weights > 0) | edges.is_guess)
    edges = with_positions_as_sent(edges[rows], motion)
    costs = tree_costs(count, edges, motion, np.random.default_rng(0))
    tree = OdometryTree.of(count, edges, motion, costs)
    with_gaps = np.r_[solution.weights[rows], 0]
    return tree, with_gaps[tree.source_rows]


def _axis_widths(steps: ModelledEdges) -> np.ndarray:
    """(6,). A learned level is a mean over three axes, of which a wheeled robot errs on few."""
    moving = steps.learning_weights >= steps.learning_weights.mean() / 2
    motions = np.r_[so3.log(steps.table.i_R_j), steps.table.i_t_j][:, moving]
    if motions.shape[1] < 5:  # too few for a fourth difference
        return np.ones(6)
    roughness = np.median(np.diff(motions, 4) ** 2, axis=1).reshape(2, 3) + 1e-30
    return np.sqrt(np.maximum(roughness / roughness.mean(axis=1, keepdims=True), 1)).ravel()


def _reported_noise(tree: OdometryTree, model: LearnedModel | None) -> ReportedNoise:
    """Covariances that no cycle contradicts stand as stated."""
    levels = model.levels if model else tree.level_prior.peak()
    prior = model.calibration_prior if model else HELD_FIXED
    learned, stated = by_part(levels), tree.edges.stated_levels
    is_honest = np.abs(np.log(learned / (stated + 1e-300))) < _HONEST_SPREADS * hyper.HONEST_SPREAD
    if not is_honest[ROTATION, ODOMETRY]:
        prior = with_usual_drift(prior, levels, tree.steps)
    levels = np.append(np.where(is_honest, stated, learned * hyper.LEARNED_LEVEL_MARGIN), 1)
    return ReportedNoise(tree.motion, stated, levels, prior, _axis_widths(tree.steps))
