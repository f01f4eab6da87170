"""The joint refinement: Gauss-Newton over whole poses, the calibration and the sensors' states.

In each iteration, four things are estimated again:

- the calibration, from its own normal equations (linear_system.py);
- the robust weights, whose kernel narrows from a first width (graduated non-convexity);
- the noise levels, by REML (noise_levels.py);
- and, where asked, the calibration's prior (calibration_hypotheses.py).
"""

import logging

import numpy as np

from rotavg_ros.core.measurements.edge_table import ROTATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import NO_CALIBRATION
from rotavg_ros.core.model.calibration_hypotheses import CalibrationHypotheses
from rotavg_ros.core.model.factors import FINAL_WIDTH, narrowing_widths
from rotavg_ros.core.model.noise_levels import NO_EVIDENCE, SAME_LEVEL, LearnLevels
from rotavg_ros.core.model.solution import Estimate
from rotavg_ros.core.refinement.factor_graph import FactorGraph
from rotavg_ros.core.refinement.line_search import Increment, line_search
from rotavg_ros.core.refinement.linear_system import LinearSystem

_log = logging.getLogger(__name__)

_MOST_ITERATIONS = 200  # a safeguard; a map that a forced loop tears apart takes some dozens
_CRAWL = 6  # shortened increments in a row, after which a leap is worth its risk
_MOST_ROUNDS = 15  # of new weights and levels, which need not come to rest
_SAMPLES = 6  # of the noise; the levels sum over so many edges that a few suffice
_ROUGH_TOLERANCE = 0.05  # rad; after a smaller turn, the linear model is good enough for verdicts
_BELOW_NOISE = 0.25  # of the orientations' sigma: a smaller turn ends the refinement too,
_MOST_LAX = 2.0  # up to so many tolerances, since behind a gap that sigma is not the map's own


class Refinement:
    """After `run`, the attributes hold the result, and the last linear system.

    The edges keep their first weights unless `reweigh_edges`. To `choose_calibration` is to weigh
    its hypotheses afresh; otherwise the start's calibration prior stands.
    """

    system: LinearSystem
    residuals: list[np.ndarray]  # that the system's increment leaves, for each set of factors

    def __init__(
        self,
        graph: FactorGraph,
        start: Estimate,
        learn_levels: LearnLevels,
        seed: int,
        *,
        tolerance: float = _ROUGH_TOLERANCE,
        reweigh_edges: bool = True,
        choose_calibration: bool = False,
        first_width: float = FINAL_WIDTH,
        edge_weights: np.ndarray | None = None,
    ) -> None:
        self._graph, self._learn_levels, self._seed = graph, learn_levels, seed
        self._tolerance = self._negligible_turn = tolerance
        self._reweigh_edges, self._choose_calibration = reweigh_edges, choose_calibration
        self._widths = narrowing_widths(first_width)
        self._tried_levels = [start.levels]
        self._sampled_levels: np.ndarray | None = None
        self._rounds = self._crawling = 0

        self.estimate = start  # with the levels of the last system
        self.learned_levels = start.levels  # those that its residuals show
        self.proven = NO_CALIBRATION  # how far each term is, from 0 to 1
        self.weights = [factors.first_weights(start, self._width) for factors in graph.factors]
        if edge_weights is not None:
            self.weights[0] = edge_weights

    @property
    def edge_weights(self) -> np.ndarray:
        return self.weights[0]

    @property
    def edge_residuals(self) -> np.ndarray:
        return self.residuals[0]

    @property
    def _width(self) -> float:
        return self._widths[0] if self._widths else FINAL_WIDTH

    def run(self) -> "Refinement":
        near_minimum = True
        for _ in range(_MOST_ITERATIONS):
            self._linearize()
            if near_minimum:  # Elsewhere the linear model says nothing true of the calibration.
                self._calibrate()
            increment = self._apply_increment()
            near_minimum = increment.is_linear
            if self._widths:
                # An increment that was cut short was held back by the wildest outliers.
                if increment.is_linear or increment.is_shortened:
                    self._widths.pop(0)
            elif near_minimum and self._learn_and_check_convergence(increment):
                return self
            self._reweigh(increment)
        # So many iterations have still come further than any plainer method would.
        _log.warning("the refinement has not converged in %d iterations", _MOST_ITERATIONS)
        return self

    def _linearize(self) -> None:
        vars(self).pop("system", None)  # Two factorisations at once would double the peak memory.
        self.system = LinearSystem(self._graph, self.estimate, self.weights)
        # The edges' degrees of freedom hardly change with the poses; sensors' weights do.
        sampled = self._sampled_levels
        if self._graph.sensors or sampled is None or not _are_same(self.estimate.levels, sampled):
            self._sample_noise()

    def _sample_noise(self) -> None:
        graph, system = self._graph, self.system
        samples = system.sample(self.estimate.calibration_prior, _SAMPLES, self._seed)
        states = system.states.by_name(samples.states)
        of_sensors = system.linearizations[1 : 1 + len(graph.sensors)]
        for sensor, linearization in zip(graph.sensors, of_sensors, strict=True):
            linearization.allow_for(samples.twists[graph.slot[sensor.keyframes]], states)
        self._degrees_of_freedom = [
            linearization.degrees_of_freedom(samples.residuals[rows])
            for linearization, rows in zip(system.linearizations, graph.rows, strict=True)
        ]
        variances = (samples.twists[:, graph.space.part == ROTATION] ** 2).sum(axis=1).mean(axis=1)
        below_noise = _BELOW_NOISE * np.median(variances) ** 0.5
        self._negligible_turn = np.clip(below_noise, self._tolerance, _MOST_LAX * self._tolerance)
        self._sampled_levels = self.estimate.levels

    def _calibrate(self) -> None:
        estimate, system, between = self.estimate, self.system, self._graph.between
        if self._choose_calibration:
            hypotheses = CalibrationHypotheses(
                system.information,
                system.gradient,
                between.direct_drift_information,
                between.edges,
                estimate.levels,
                # A sensor's readings share errors, and so overstate what a term gains.
                surcharge=hyper.SURCHARGE_NATS if self._graph.sensors else 0.0,
            )
            prior, self.proven = hypotheses.averaged()
            estimate = estimate._replace(calibration_prior=prior, calibration=NO_CALIBRATION)
        if estimate.calibration_prior.any():
            estimate = estimate._replace(calibration=system.calibration(estimate.calibration_prior))
        self.estimate = estimate

    def _apply_increment(self) -> Increment:
        self.residuals = self.system.residuals(self.estimate.calibration)
        leap = self._crawling >= _CRAWL
        increment = line_search(
            self.system, self.estimate, self.residuals, self._negligible_turn, leap
        )
        crawls = increment.is_shortened and not increment.is_linear
        self._crawling = self._crawling + 1 if crawls else 0
        self.estimate = increment.estimate
        return increment

    def _learn_and_check_convergence(self, increment: Increment) -> bool:
        evidence = NO_EVIDENCE
        by_factors = zip(
            self.system.linearizations, self.residuals, self._degrees_of_freedom, strict=True
        )
        for linearization, residuals, degrees_of_freedom in by_factors:
            evidence = evidence.plus(linearization.level_evidence(residuals, degrees_of_freedom))
        self.learned_levels = learned = self._learn_levels(self.estimate.levels, evidence)
        if self._rounds >= _MOST_ROUNDS:
            return True
        has_robust_weights = self._rounds > 0 or not self._reweigh_edges
        self._rounds += 1
        # Levels that come round again would never stand.
        if any(_are_same(learned, tried) for tried in self._tried_levels):
            return increment.is_last and has_robust_weights
        self._tried_levels.append(learned)
        self.estimate = self.estimate._replace(levels=learned)
        return False

    def _reweigh(self, increment: Increment) -> None:
        first = 0 if self._reweigh_edges else 1
        for k in range(first, len(self.weights)):
            residuals = self.residuals[k] if increment.is_linear else None
            squared_errors = self.system.linearizations[k].squared_errors_after(
                self.estimate, residuals
            )
            if squared_errors is not None:
                self.weights[k] = self._graph.factors[k].robust_weights(squared_errors, self._width)


def _are_same(levels: np.ndarray, others: np.ndarray) -> bool:
    return bool(np.allclose(levels, others, rtol=SAME_LEVEL))
