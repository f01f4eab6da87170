"""Rotation averaging and cycle reweighting, in turns, until the verdicts stand.

The search has seen only a few revisits, on a coarse tree. Here every revisit is weighed by the same
score against the whole graph and all its sensors (leave_one_out.py). Verdicts that hardly bear on
each other change together.
"""

import numpy as np
from scipy.ndimage import median

from rotavg_ros.core.algebra.twists import diagonals
from rotavg_ros.core.averaging.rotations_then_positions import average_and_place
from rotavg_ros.core.averaging.with_priors import average_and_place_with_priors
from rotavg_ros.core.config import may_calibrate
from rotavg_ros.core.cycles.leave_one_out import FEWEST_SAMPLES, LeaveOneOut
from rotavg_ros.core.cycles.problem import Inliers, Problem
from rotavg_ros.core.measurements.edge_table import LOOP, ODOMETRY
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import calibrated
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.mixture import Densities, learn_mixture
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.noise_levels import (
    LearnLevels,
    combined_step_levels,
    near_edge_stiffness,
)
from rotavg_ros.core.model.solution import Estimate, Solution
from rotavg_ros.core.model.unit_drift import in_estimated_units
from rotavg_ros.core.refinement.factor_graph import FactorGraph
from rotavg_ros.core.refinement.gauss_newton import Refinement

_MOST_ROUNDS = 30  # a safeguard; most graphs need under five
_SAMPLING_NATS = 1.0  # what the odds may err by, with the fewest samples
_SURE_NATS = 10.0  # Revisits with these odds go in together, untested against each other.
_RELATED = 0.3  # the squared correlation from which one verdict must wait for the other
_OUTWEIGHED = 0.3  # With less weight, an edge has given way to the sensors: it is six sigmas off.
_FEWEST_FOR_A_MEDIAN = 3  # loops of a revisit
_HEADROOM = np.array([2, 2, 1])  # by kind: how far a level may rise above the search's


def average(problem: Problem, rows: np.ndarray, start: Estimate) -> Solution:
    """IRLS over these of the tree's edges, warm-started; then the positions."""
    edges, cost = in_estimated_units(problem.tree.edges[rows], start), problem.config.cost
    table = calibrated(edges.table, edges.kinds, start.calibration, edges.motion.step_length)
    variances = edges.variances(start.levels)
    if problem.priors:
        return average_and_place_with_priors(table, variances, start.poses, problem.priors, cost)
    return average_and_place(table, variances, start.poses.R, cost)


class Reweighting:
    def __init__(
        self, problem: Problem, inliers: Inliers, estimate: Estimate, is_averaged: bool
    ) -> None:
        self._problem, self._tree = problem, problem.tree
        self.inliers, self.estimate = inliers, estimate
        self._accept(inliers.accepted | self._forced)
        self.needs_averaging, self.verdicts_stand = not is_averaged, False
        self.iterations = 0  # of IRLS
        self.squared_errors = np.zeros(len(self._tree.edges))  # zero for an edge that is not used
        self._learn_levels = _levels_near_the_search(problem, inliers, estimate.levels)
        self._rounds = 0
        self._flips = np.zeros(len(inliers.accepted))  # of each verdict
        self._outweighed_leaders = np.zeros(0, np.intp)  # by the sensors

    def average_rotations_and_place(self) -> None:
        sensors = self._problem.sensors
        widths = [sensor.first_width(self.estimate) for sensor in sensors]
        averaged = average(self._problem, self.inliers.rows(self._tree), self.estimate)
        self.estimate = self.estimate._replace(poses=averaged.poses)
        self.iterations += averaged.iterations
        if sensors:
            self._pull_towards_sensors(max(widths))
        revisits, accepted = self.inliers.revisits, self.inliers.accepted
        rows = revisits.rows_of(accepted & (revisits.sizes >= _FEWEST_FOR_A_MEDIAN))
        poses, levels = self.estimate.poses, self.estimate.levels
        self.squared_errors[rows] = self._edges(rows).squared_errors(poses, levels)
        self._split_off_outliers(accepted, hyper.LARGE_SIGMAS)
        self.needs_averaging = False

    def reweigh_cycles(self) -> None:
        """Weigh every revisit against all the others, and change the verdicts that call for it."""
        refinement = self._refine()
        leaders = self._edges(self.inliers.revisits.leaders)
        left_out = LeaveOneOut(leaders, self.inliers, refinement, self._problem.config.seed)
        del refinement  # with its factorisation
        self._weigh(leaders, left_out)
        gains = self._gains(left_out)
        is_sure = gains > _SURE_NATS
        if self._problem.config.monocular:
            # Open units would let far too many loops close. So those wait for each other, and get
            # no tail: the units' walk is wide already.
            is_open = ~self._are_local(leaders, left_out.covariance) & ~self.inliers.accepted
            is_sure &= ~is_open
            gains[is_open & (left_out.squared_sigmas > self._problem.config.gate**2)] = 0
        changing = _unrelated(gains, self.inliers.accepted, is_sure, left_out)
        self._rounds += 1
        if not changing.any() or self._rounds == _MOST_ROUNDS:
            self._finish()
            return
        # A few loops that slide along a corridor may be all that is wrong with their revisit.
        is_split = self._split_off_outliers(changing & self.inliers.accepted, hyper.TAIL_SIGMAS)
        changing &= ~is_split
        flips = np.pad(changing, (0, len(self._flips) - len(changing)))
        self._accept(self.inliers.accepted ^ flips)
        self._flips += flips
        squared_turns = leaders.space.squared_turns(left_out.error[changing])
        self.needs_averaging = bool(squared_turns.max(initial=0) > hyper.LARGE_TURN**2)
        none_waits = (changing == (gains > 0)).all()
        are_local = self._are_local(leaders[changing], left_out.covariance[changing]).all()
        if none_waits and are_local and not self.needs_averaging:
            self._finish()

    @property
    def _forced(self) -> np.ndarray:
        revisits = self.inliers.revisits
        return revisits.having(self._tree.edges.table.forced[revisits.rows])

    def _edges(self, rows: np.ndarray) -> ModelledEdges:
        return in_estimated_units(self._tree.edges[rows], self.estimate)

    def _accept(self, accepted: np.ndarray) -> None:
        self.inliers = self.inliers._replace(accepted=accepted)

    def _factor_graph(self) -> FactorGraph:
        edges, leaders = self._tree.edges, self.inliers.revisits.leaders
        used = edges[self.inliers.rows(self._tree)]
        ends = np.concatenate([edges.i[leaders], edges.j[leaders]])
        return FactorGraph(self._tree.forest, used, self._problem.sensors, wanted=ends)

    def _pull_towards_sensors(self, first_width: float) -> None:
        """They also show the calibration. Revisits whose edges all give way to them are dropped."""
        refinement = Refinement(
            self._factor_graph(),
            self.estimate,
            self._learn_levels,
            self._problem.config.seed,
            choose_calibration=may_calibrate(self._problem.config),
            first_width=first_width,
        ).run()
        self.estimate = refinement.estimate
        revisits, accepted = self.inliers.revisits, self.inliers.accepted
        firm_rows = self.inliers.rows(self._tree)[refinement.edge_weights > _OUTWEIGHED]
        firm = revisits.having(np.isin(revisits.rows, firm_rows))
        self._outweighed_leaders = np.r_[
            self._outweighed_leaders, revisits.leaders[accepted & ~firm]
        ]
        self._accept(accepted & firm)

    def _refine(self) -> Refinement:
        seed = self._problem.config.seed
        refinement = Refinement(
            self._factor_graph(), self.estimate, self._learn_levels, seed, reweigh_edges=False
        ).run()
        self.estimate = refinement.estimate
        self.squared_errors = np.zeros(len(self._tree.edges))
        self.squared_errors[self.inliers.rows(self._tree)] = (refinement.edge_residuals**2).sum(1)
        return refinement

    def _weigh(self, leaders: ModelledEdges, left_out: LeaveOneOut) -> None:
        levels, gate = self.estimate.levels, self._problem.config.gate
        densities = Densities.of(left_out.error, left_out.covariance, leaders, levels, gate)
        log_odds, mixtures = np.empty(len(leaders)), []
        for rows in (leaders.kinds != LOOP, leaders.kinds == LOOP):
            of_kind = Densities(densities.true[rows], densities.false[rows])
            mixture, log_odds[rows] = learn_mixture(of_kind, self.inliers.revisits.support[rows])
            mixtures.append(mixture)
        log_odds[self._forced] = np.inf
        self.inliers = Inliers(self.inliers.revisits, self.inliers.accepted, log_odds, *mixtures)

    def _gains(self, left_out: LeaveOneOut) -> np.ndarray:
        """What changing each verdict would add to the score, beyond doubt."""
        accepted, leaders = self.inliers.accepted, self.inliers.revisits.leaders
        surplus = self.inliers.log_odds - self._problem.required_log_odds
        by_sampling = _SAMPLING_NATS * (FEWEST_SAMPLES / left_out.samples_per_axis) ** 0.5
        margins = np.where(
            np.isin(leaders, self._outweighed_leaders), hyper.CLEAR_NATS, by_sampling
        )
        # One that has been in and out stays out, so that this ends.
        may_change = self._flips < np.where(accepted, 3, 2)
        return np.where(may_change, np.where(accepted, -surplus, surplus - margins), 0.0)

    def _are_local(self, leaders: ModelledEdges, covariance: np.ndarray) -> np.ndarray:
        """An edge that others pin down bears only on its neighbours."""
        own_variances = (leaders.sqrt_covariance_at(self.estimate.levels) ** 2).sum(axis=2)
        pinned_down = (diagonals(covariance) / own_variances).max(axis=1) < hyper.LARGE_SIGMAS**2
        return (leaders.kinds != LOOP) | pinned_down

    def _split_off_outliers(self, among: np.ndarray, ratio: float) -> np.ndarray:
        """Loops that are `ratio` times as far off as the rest of their revisit get one each.

        It returns which of the former revisits have lost some.
        """
        revisits, edges = self.inliers.revisits, self._tree.edges
        tested = (among & (revisits.sizes >= _FEWEST_FOR_A_MEDIAN))[revisits.revisit_of]
        tested &= ~edges.table.forced[revisits.rows]
        if not tested.any():
            return np.zeros_like(among)
        squares, labels = self.squared_errors[revisits.rows[tested]], revisits.revisit_of[tested]
        usual = np.maximum(median(squares, labels, labels), edges.space.size)
        outliers = np.zeros(len(revisits.rows), bool)
        outliers[tested] = squares > ratio**2 * usual
        appended = 0, outliers.sum()
        accepted = np.pad(self.inliers.accepted, appended)
        self.inliers = self.inliers._replace(
            revisits=revisits.split_off(outliers), accepted=accepted
        )
        self._flips = np.pad(self._flips, appended)
        return revisits.having(outliers)

    def _finish(self) -> None:
        """No reported probability contradicts its verdict."""
        required, inliers = self._problem.required_log_odds, self.inliers
        surplus = inliers.log_odds - required
        surplus = np.where(inliers.accepted, np.maximum(surplus, 0), np.minimum(surplus, 0))
        self.inliers = inliers._replace(log_odds=surplus + required)
        self.verdicts_stand = True


def _levels_near_the_search(problem: Problem, inliers: Inliers, levels: np.ndarray) -> LearnLevels:
    """Learn the levels, but keep them near the search's: doubtful loops would raise them, and
    so let in more.

    Steps and near edges together keep the drift that only the long cycles have shown.
    """
    tree, short, long = problem.tree, by_part(problem.noise.levels), by_part(levels)
    stiffness = near_edge_stiffness(tree.edges[inliers.revisits.rows], tree.step_count)
    only_in_long = np.sqrt(np.maximum(long**2 - short**2, 0))[:, ODOMETRY]
    lowest = short * (only_in_long / combined_step_levels(problem.noise.levels, stiffness))[:, None]
    lowest[:, LOOP] = 0
    highest = np.maximum(lowest, np.maximum(long, short) * _HEADROOM)
    return tree.level_prior.learn_between(lowest, highest)


def _unrelated(
    gains: np.ndarray, accepted: np.ndarray, is_sure: np.ndarray, left_out: LeaveOneOut
) -> np.ndarray:
    """The verdicts to change at once: losers first, and of related ones only the best."""
    chosen = ~accepted & is_sure
    waiting = np.flatnonzero(~chosen & (gains > 0))
    waiting = waiting[np.lexsort((-gains[waiting], ~accepted[waiting]))]
    samples = left_out.whitened_samples(waiting)
    _, size, count = samples.shape
    remaining = np.arange(len(waiting))
    while len(remaining):
        best, remaining = remaining[0], remaining[1:]
        chosen[waiting[best]] = True
        correlations = samples[remaining] @ samples[best].T / count
        beyond_chance = (correlations**2).sum(axis=(1, 2)) - size**2 / count
        remaining = remaining[beyond_chance < _RELATED * size]
    return chosen
