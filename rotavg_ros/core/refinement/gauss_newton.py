"""Refine orientations and positions together, learning the noise levels and the calibration."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.table import ODOMETRY
from rotavg_ros.core.model import calibration, priors
from rotavg_ros.core.model.holding import TIGHT, widths
from rotavg_ros.core.model.noise import Evidence, Learn
from rotavg_ros.core.refinement.joint import JointProblem, System
from rotavg_ros.core.refinement.line_search import line_search

_STEPS = 200
_ROUNDS = 15  # of new weights, levels and calibration, which need not come to rest
_PROBES = 6
_SAME = 0.15  # Levels that differ by less than this share stand.
_BELOW_NOISE = 0.25  # of the doubt in orientation; a turn by less ends the refinement
_LAX = 2  # times the tolerance, at most: behind a gap, doubt says nothing of the map's own shape


class Estimate(NamedTuple):
    poses: Poses
    sigmas: np.ndarray
    spreads: np.ndarray  # the calibration's hypothesis; with none, `terms` stay as they are
    terms: np.ndarray


class Refined(NamedTuple):
    estimate: Estimate
    weights: np.ndarray
    system: System
    left: np.ndarray  # the system's whitened residuals after its step
    learned: np.ndarray  # the levels that those show; the estimate has the system's own
    proven: np.ndarray  # how far each calibration term is, from 0 to 1


def refine(
    problem: JointProblem,
    start: Estimate,
    learn: Learn,
    seed: int,
    *,
    tolerance: float = 0.05,
    robust: bool = True,
    calibrate: bool = False,
    width: float = TIGHT,
    squares: np.ndarray | None = None,
) -> Refined:
    """Gauss-Newton, until the levels stand and turns are below the noise or `tolerance` radians.

    If `robust`, edges get Cauchy weights. To `calibrate` is to choose the hypothesis afresh. The
    priors' weights narrow from `width`. The edges' first weights come from their `squares`.
    """
    (poses, sigmas, spreads, terms), shapes = start, problem.shapes
    weights, say, reweighed = np.ones(len(shapes)), shapes.say[:, None], 0
    if squares is not None:
        weights = _cauchy(problem, squares, TIGHT)
    loose = widths(width)[:-2]
    holding, slack = problem.holding, np.ones(1)
    learned, tried = sigmas, [sigmas]
    proven, linear = calibration.NONE, True
    probed = None  # the levels at which the `expected` residuals were simulated
    for _ in range(_STEPS + len(loose)):
        system = None  # Two factors at once would double the peak memory.
        system = System(problem, poses, sigmas, weights, loose[0] if loose else TIGHT, slack, terms)
        if holding or probed is None or not np.allclose(sigmas, probed, rtol=_SAME):
            changes, expected = system.simulate(spreads, _PROBES, seed)
            if holding:  # A prior that is far off is no miss where the map itself is in doubt.
                slack = holding.slack(poses, changes[problem.place[holding.anchors.k]])
            doubt = (changes[:, shapes.sender.twists.part == 0] ** 2).sum(axis=1).mean(axis=1)
            enough = np.clip(_BELOW_NOISE * np.median(doubt) ** 0.5, tolerance, _LAX * tolerance)
            expected, probed = system.mean_squares(expected), sigmas
            del changes
        # Far from a minimum, the linear model says nothing true of the calibration.
        if calibrate and linear:
            # Priors share errors with their neighbours, and so overstate what a term gains.
            surcharge, terms = priors.UNSTATED_NATS * bool(holding), calibration.NONE
            whole_drift = problem.drift_information / sigmas[ODOMETRY] ** 2
            hypotheses = calibration.Hypotheses(
                system.information, system.pull, whole_drift, shapes.sender.step, surcharge
            )
            spreads, proven = hypotheses.averaged()
        if spreads.any() and linear:
            terms = system.terms(spreads)
        left = system.left(terms)
        step = line_search(system, terms, system.step(terms, left), enough)
        poses, linear = step.poses, step.linear
        if not linear:
            loose = loose[step.shortened :]  # It is the wild priors that hold it back.
            continue
        update, found = weights, left**2 / weights[:, None]
        if robust:
            update = _cauchy(problem, found.sum(axis=1), loose[1] if loose[1:] else TIGHT)
        if loose:
            weights, loose = update, loose[1:]
            continue
        learned = learn(sigmas, Evidence.summed(shapes.level, say * found, say * expected))
        if reweighed >= _ROUNDS:
            break
        if not any(np.allclose(learned, levels, rtol=_SAME) for levels in tried):
            tried.append(sigmas := learned)  # Levels that come round again would never stand.
        elif step.last and reweighed >= robust:
            break
        weights, reweighed = update, reweighed + 1
    assert system
    return Refined(Estimate(poses, sigmas, spreads, terms), weights, system, left, learned, proven)


def _cauchy(problem: JointProblem, squares: np.ndarray, width: float) -> np.ndarray:
    weights, steps = 1 / (1 + squares / width**2), len(problem.forest.parent) - 1
    # A step that kept no weight would take a whole cycle's error, as a kink.
    weights[:steps] = weights[:steps].clip(priors.LIGHTEST_STEP)
    weights[problem.shapes.edges.forced] = 1
    return weights
