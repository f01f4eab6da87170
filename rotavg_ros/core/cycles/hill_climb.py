"""One run of the search: from one start to a local maximum of the score.

The score is the log odds of a set of verdicts against "no loop is true":

    sum over accepted revisits of their log odds, each given those before it
        + log p(noise levels) - the calibration's cost

The run works on the coarse tree, in the space of its few cycles. It accepts revisits by joint
compatibility, bends the tree until they close, linearises again, and learns the levels and the
calibration, until nothing changes.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.config import may_calibrate
from rotavg_ros.core.cycles.candidates import Candidates, Start
from rotavg_ros.core.cycles.cycle_errors import CycleErrors
from rotavg_ros.core.cycles.joint_compatibility import (
    JointCompatibility,
    diagonal_blocks,
    joint_covariance,
    whitening_of,
)
from rotavg_ros.core.cycles.path_sums import CoarseTree, PathSums
from rotavg_ros.core.cycles.problem import Problem
from rotavg_ros.core.measurements.edge_table import ODOMETRY, ROTATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import HELD_FIXED, TERMS, TURN_SCALE
from rotavg_ros.core.model.calibration_hypotheses import CalibrationHypotheses
from rotavg_ros.core.model.edge_noise import STEP_LEVELS, STEP_ROTATION
from rotavg_ros.core.model.mixture import Densities
from rotavg_ros.core.model.noise_levels import LevelEvidence
from rotavg_ros.core.model.solution import Estimate

_LINEAR_TURN = 0.1  # rad; after a larger correction, the other cycles must be linearised again
_CONVERGED_TURN = 0.01  # rad; rotation averaging does the rest
_SPARE_ROUNDS = 20  # besides one for each candidate; a safeguard
_LEVEL_ROUNDS = 6  # of REML, which has nearly always settled by then
_BARRED = -1e9  # as log odds; finite, so that sums stay ordered


class Hypothesis(NamedTuple):
    score: float
    accepted: np.ndarray
    estimate: Estimate


class HillClimb:
    """From the start with the number `start`, at the `odometry` of the `coarse` tree."""

    def __init__(
        self,
        problem: Problem,
        candidates: Candidates,
        coarse: CoarseTree,
        odometry: PathSums,
        starts: list[Start],
        start: int,
    ) -> None:
        self._problem, self._candidates, self._coarse = problem, candidates, coarse
        self._leaders = candidates.leaders.renumbered(coarse.number)
        self._start, self._sums = start, odometry
        self._estimate = Estimate(odometry.poses, *starts[start])
        self._prior_log_odds = candidates.prior_log_odds_by_start[start] - problem.required_log_odds
        self._calibration_cost = 0.0

    def run(self, first: int | None = None, barred: int | None = None) -> Hypothesis:
        """The local maximum that it reaches. One candidate may come `first`, or be `barred`."""
        if barred is not None:
            self._prior_log_odds[barred] = _BARRED
        count = len(self._candidates)
        accepted = pinned = np.arange(count) == first
        times_dropped = np.zeros(count)
        turn, verdicts_stood = np.inf, False
        for _ in range(count + _SPARE_ROUNDS):
            cycles = self._sums.cycles(self._leaders, accepted)
            if verdicts_stood and accepted.any():
                self._learn(cycles[accepted], accepted)
            covariance = self._joint_covariance(cycles)
            compatibility = JointCompatibility(covariance, cycles.error, self._log_odds)
            verdicts = accepted
            if turn <= _LINEAR_TURN or not accepted.any():
                verdicts = compatibility.improve(
                    accepted, stop_after=self._far_off(), pinned=pinned
                )
                pinned = np.zeros(count, bool)
            if first is not None and not verdicts[first]:  # The other runs have been here.
                return Hypothesis(-np.inf, accepted, self._estimate)
            unchanged = bool((verdicts == accepted).all())
            has_converged = verdicts_stood and turn < _CONVERGED_TURN
            if unchanged and (has_converged or not accepted.any()):
                break
            # What the linear model keeps taking in and the exact one throwing out, stays out.
            times_dropped += accepted & ~verdicts
            self._prior_log_odds[times_dropped > 1] = _BARRED
            accepted, verdicts_stood = verdicts, unchanged
            turn = self._close(cycles, covariance, accepted)

        score = compatibility.score(accepted)
        score += self._candidates.prior_correction(accepted, self._start)
        score += self._problem.noise.level_prior.log_density(self._estimate.levels)
        return Hypothesis(score - self._calibration_cost, accepted, self._estimate)

    def _joint_covariance(self, cycles: CycleErrors) -> np.ndarray:
        levels = self._estimate.levels
        (of_steps,) = self._sums.shared_covariances(cycles, levels[None, STEP_LEVELS] ** 2)
        return joint_covariance(cycles, of_steps, levels, self._estimate.calibration_prior)

    def _log_odds(
        self, rows: np.ndarray | slice, error: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        mixture, gate = self._candidates.mixture, self._problem.config.gate
        densities = Densities.of(
            error, covariance, self._leaders[rows], self._estimate.levels, gate
        )
        # A look-alike is no less likely to close under this hypothesis than as measured.
        if_false = np.maximum(mixture.if_false(densities), self._candidates.if_false[rows])
        return mixture.if_true(densities) - if_false + self._prior_log_odds[rows]

    def _far_off(self) -> np.ndarray:
        """Which candidates would bend the map beyond the linear model."""
        leaders = self._leaders
        turns, shifts = np.sqrt(leaders.residuals(self._sums.poses) ** 2 @ leaders.space.parts).T
        path_metres = leaders.motion.step_length * leaders.path_lengths
        return np.maximum(turns, shifts / path_metres) > _LINEAR_TURN

    def _close(self, cycles: CycleErrors, covariance: np.ndarray, accepted: np.ndarray) -> float:
        """One Gauss-Newton iteration for the accepted cycles. It returns the largest turn."""
        inside = np.repeat(accepted, cycles.error.shape[1])
        errors = cycles.error.flat[inside]
        multipliers = np.zeros_like(cycles.error)
        multipliers.flat[inside] = np.linalg.solve(covariance[inside][:, inside], errors)
        prior = self._estimate.calibration_prior
        gradient = np.einsum("mak,ma->k", cycles.calibration_jacobians, multipliers)
        estimate = self._estimate._replace(calibration=prior @ prior.T @ gradient)
        poses, turn = self._sums.closed(self._coarse.segments, cycles, multipliers, estimate)
        self._estimate = estimate._replace(poses=poses)
        self._sums = self._coarse.linearized(poses)
        return turn

    def _learn(self, cycles: CycleErrors, accepted: np.ndarray) -> None:
        """The best levels and calibration hypothesis for the accepted `cycles`."""
        by_level = self._sums.shared_covariances(cycles, np.eye(len(STEP_LEVELS)))
        count, size = cycles.error.shape
        tree, leaders = self._problem.tree, self._candidates.leaders[accepted]
        direct_drift = tree.direct_drift_information.of(tree.steps_on(leaders.i, leaders.j))
        levels, prior = self._estimate.levels, HELD_FIXED
        for _ in range(_LEVEL_ROUNDS):
            of_steps = np.tensordot(levels[STEP_LEVELS] ** 2, by_level, 1)
            whitening = whitening_of(joint_covariance(cycles, of_steps, levels, HELD_FIXED))
            information = whitening.T @ whitening
            if may_calibrate(self._problem.config):
                prior = self._calibrate(cycles, information, levels, by_level[0], direct_drift)
            multipliers = information @ cycles.error.ravel()
            step_evidence = LevelEvidence(
                by_level @ multipliers @ multipliers, np.tensordot(by_level, information, 2)
            )
            blocks = diagonal_blocks(information, size)
            evidence = cycles.level_evidence_given(
                levels, multipliers.reshape(count, size), blocks, step_evidence
            )
            last_levels, levels = levels, self._problem.noise.level_prior.learn(levels, evidence)
            if (levels == last_levels).all():
                break
        self._estimate = self._estimate._replace(levels=levels, calibration_prior=prior)

    def _calibrate(
        self,
        cycles: CycleErrors,
        information: np.ndarray,
        levels: np.ndarray,
        of_step_rotations: np.ndarray,
        direct_drift: np.ndarray,
    ) -> np.ndarray:
        """The best calibration prior. It is added to the cycles' `information`, S^-1, in place."""
        jacobians = cycles.calibration_jacobians.reshape(-1, TERMS)
        weighted = information @ jacobians
        gradient = cycles.error.ravel() @ weighted
        # Shrinking every turn shrinks its noise too, which is no evidence: one for each degree of
        # freedom in which the cycles see that noise.
        variance = levels[STEP_ROTATION] ** 2
        gradient[TURN_SCALE] -= variance * np.vdot(of_step_rotations, information)
        # An honest front-end's covariances already allow for its systematic errors.
        is_stated = cycles.edges.stated_levels[ROTATION, ODOMETRY] > 0
        hypotheses = CalibrationHypotheses(
            jacobians.T @ weighted,
            gradient,
            direct_drift,
            cycles.edges,
            levels,
            surcharge=hyper.SURCHARGE_NATS if is_stated else 0.0,
        )
        prior, self._calibration_cost = hypotheses.best()
        weighted = weighted @ prior  # Woodbury's identity
        normal = np.eye(TERMS) + (jacobians @ prior).T @ weighted
        information -= weighted @ np.linalg.solve(normal, weighted.T)
        return prior
