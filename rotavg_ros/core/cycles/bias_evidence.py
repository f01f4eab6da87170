"""Does a receiver's error last, how large is it, and for how long?

Three hypotheses compete, each at its own best parameters under fix_likelihood.py: white noise, with
odometry that may drift by any amount; and a bias, with lengths that are right, or far off. A free
scale would soak up much of a bias, so it has to earn its place.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times
from rotavg_ros.core.cycles.fix_likelihood import ACROSS, MEMORY, STEPS, WHITE, FixLikelihood
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.edge_noise import STEP_ROTATION, STEP_TRANSLATION
from rotavg_ros.core.model.noise_levels import UNBOUNDED, LevelPrior
from rotavg_ros.core.model.receiver_bias import ReceiverBias
from rotavg_ros.core.model.solution import Estimate

_FEWEST_FIXES = 12  # Fewer cannot tell six parameters apart.
_BY_CHANCE = 2.0  # sigmas, by which white residuals may resemble their neighbours
_MOST_ITERATIONS = 12  # of Newton's method; most fits need five
_SETTLED_NATS = 0.1  # A smaller gain changes no choice.
_LONGEST_MOVE = 1.5  # of a parameter, in one iteration
_BACKTRACK = 1 / 3  # of a move that has lowered the score
_DIFFERENCE = 0.1  # of a parameter, for the prior's derivatives: one cell of the levels' grid
_STEEPEST_NATS = 10.0  # over that difference; the levels' prior has cliffs
_STEP_LEVELS = [STEP_ROTATION, STEP_TRANSLATION]


class LearnedBias(NamedTuple):
    bias: ReceiverBias
    levels: np.ndarray  # of the edges
    length_correction: float


class _Hypothesis(NamedTuple):
    has_bias: bool
    level_prior: LevelPrior
    scale_sigma: float
    cost: float  # nats


class _Fit(NamedTuple):
    score: float
    parameters: np.ndarray
    move: np.ndarray  # Newton's
    gain: float  # that it promises
    scale: float


def learn_bias(
    tree: OdometryTree,
    estimate: Estimate,
    fixes: PriorTable,
    level_prior: LevelPrior,
    length_correction: float,
) -> LearnedBias | None:
    """None if white noise explains the `fixes`. The `estimate` has taken theirs to be so."""
    if len(fixes) < _FEWEST_FIXES or _look_white(fixes, estimate.poses):
        return None
    likelihood = FixLikelihood(tree.with_gaps_at(estimate.poses), estimate, fixes)
    as_sent = 1 / length_correction - 1
    gross = max(hyper.GROSS_LENGTH_SCALE, abs(as_sent) / 2)  # The unit itself may be wrong.
    unbounded = LevelPrior.of(tree.edges, UNBOUNDED)
    hypotheses = [
        _Hypothesis(False, unbounded, gross, hyper.CLEAR_NATS),
        _Hypothesis(True, level_prior, hyper.LENGTH_SCALE, hyper.BIAS_NATS),
        _Hypothesis(True, level_prior, gross, hyper.BIAS_NATS + hyper.GROSS_LENGTH_NATS),
    ]
    white, *biased = (_best_fit(likelihood, hypothesis, as_sent) for hypothesis in hypotheses)
    best = max(biased, key=lambda fit: fit.score)
    if best.score < white.score - _against_drift(white, unbounded, level_prior):
        return None
    levels = estimate.levels.copy()
    levels[_STEP_LEVELS] = np.exp(best.parameters[STEPS])
    bias = likelihood.bias(best.parameters)
    return LearnedBias(bias, levels, length_correction * (1 + best.scale))


def _against_drift(white: _Fit, unbounded: LevelPrior, bounded: LevelPrior) -> float:
    """In nats, against odometry that drifts beyond its roughness, as white fixes would need it to.

    Real odometry often does. So this counts only as far as the receiver admits to more than white
    noise.
    """
    steps = white.parameters[STEPS]
    beyond_roughness = float(unbounded.of_steps(steps) - bounded.of_steps(steps))
    unexplained = 1 - np.exp(2 * white.parameters[WHITE]) - hyper.LEAST_WHITE**2
    return min(beyond_roughness, hyper.ODOMETRY_LASTS_NATS) * max(unexplained, 0)


def _look_white(fixes: PriorTable, poses: Poses) -> bool:
    """Whether residuals point no more the way of their neighbours' than chance has it."""
    residuals = times(fixes.whitening, fixes.residuals(poses))[:, 3:]
    directions = residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-30)
    cosines = (directions[1:] * directions[:-1]).sum(axis=1)
    by_chance = np.sqrt((1 / fixes.dimensions[1:, TRANSLATION]).sum())
    return bool(cosines.sum() < _BY_CHANCE * by_chance)


def _best_fit(likelihood: FixLikelihood, hypothesis: _Hypothesis, as_sent: float) -> _Fit:
    start = np.zeros(1 + (MEMORY if hypothesis.has_bias else WHITE))
    start[STEPS] = np.log(hypothesis.level_prior.peak()[_STEP_LEVELS])
    fit, share = _fit_at(start, likelihood, hypothesis, as_sent), 1.0
    for _ in range(_MOST_ITERATIONS):
        if share * fit.gain < _SETTLED_NATS:
            break
        move = share * fit.move * _LONGEST_MOVE / max(np.abs(fit.move).max(), _LONGEST_MOVE)
        tried = _fit_at(fit.parameters + move, likelihood, hypothesis, as_sent)
        fit, share = (tried, 1.0) if tried.score > fit.score else (fit, share * _BACKTRACK)
    return fit


def _fit_at(
    parameters: np.ndarray, likelihood: FixLikelihood, hypothesis: _Hypothesis, as_sent: float
) -> _Fit:
    of_fixes = likelihood.at(parameters, as_sent, hypothesis.scale_sigma)
    nudges = _DIFFERENCE * np.eye(len(parameters))
    (here,) = _log_prior(parameters[None], hypothesis)
    above = _log_prior(parameters + nudges, hypothesis).clip(here - _STEEPEST_NATS)
    below = _log_prior(parameters - nudges, hypothesis).clip(here - _STEEPEST_NATS)
    gradient = of_fixes.gradient + (above - below) / (2 * _DIFFERENCE)
    curvatures = np.maximum((2 * here - above - below) / _DIFFERENCE**2, hyper.WHITE_SPREAD**-2)
    move = np.linalg.solve(of_fixes.information + np.diag(curvatures), gradient)
    score = of_fixes.log_density + here - hypothesis.cost
    return _Fit(score, parameters, move, move @ gradient / 2, of_fixes.scale)


def _log_prior(parameters: np.ndarray, hypothesis: _Hypothesis) -> np.ndarray:
    """For rows of parameters; zero for the usual ones."""
    white = parameters[:, WHITE]
    sigmas_off = [white / hyper.WHITE_SPREAD]
    if hypothesis.has_bias:
        across, up, memory = parameters.T[ACROSS:]
        size = across + memory / 2
        too_large = np.maximum(size - np.maximum(white, 0) - np.log(hyper.MOST_BIAS), 0)
        sigmas_off += [
            size / hyper.BIAS_SPREAD,
            too_large / hyper.ROUGH_SPREAD,
            (up - across) / hyper.UP_SPREAD,
            memory / hyper.MEMORY_SPREAD,
        ]
    return hypothesis.level_prior.of_steps(parameters.T[STEPS]) - np.square(sigmas_off).sum(0) / 2
