"""Refine orientations and positions together, learning the noise levels and the calibration."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import Twists
from rotavg_ros.core.measurements.table import ODOMETRY
from rotavg_ros.core.model import calibration, priors
from rotavg_ros.core.model.holding import TIGHT, widths
from rotavg_ros.core.model.noise import Evidence, Learn
from rotavg_ros.core.refinement.joint import JointProblem, System

_STEPS = 20
_PROBES = 6
_SAME = 0.15  # Levels that differ by less than this share stand.
_BELOW_NOISE = 0.25  # of the doubt in orientation; a turn by less ends the refinement
_LAX = 2  # times the tolerance, at most: behind a gap, doubt says nothing of the map's own shape
_LONGEST_TURN = 0.7  # rad; the linear model does not hold for a longer step
_LINEAR_TURN = 0.1  # rad; after a longer step, the residuals that are left mean little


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
    chances: np.ndarray  # that the odometry has each calibration term


class _Stride:
    """How much of each step to take. Large residuals can make whole ones swing to and fro."""

    def __init__(self, twists: Twists) -> None:
        self._twists, self._share, self._turns = twists, 1.0, np.zeros(1)

    @property
    def swinging(self) -> bool:
        return bool(self._share < 1)

    def moved(self, poses: Poses, change: np.ndarray) -> tuple[Poses, float]:
        """The new poses, and the largest turn of the whole step."""
        turns, last = change[:, self._twists.part == 0], self._turns
        turn = float(np.sqrt((turns**2).sum(axis=1).max()))
        back = -(turns * last).sum() / ((last**2).sum() + 1e-30)
        self._share = self._share / (1 + back) if back > 0.5 else min(1.5 * self._share, 1)
        self._turns = turns
        move = self._twists.exp(change * min(self._share, _LONGEST_TURN / (turn + 1e-30)))
        return Poses(so3.multiply(move.R, poses.R), poses.t + move.t), turn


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
    loose, turns = widths(width)[:-2], shapes.level == ODOMETRY
    holding, slack, stride = problem.holding, np.ones(1), _Stride(shapes.sender.twists)
    learned, tried = sigmas, [sigmas]
    chances = calibration.NONE
    probed = None  # the levels at which the `expected` residuals were simulated
    for _ in range(_STEPS + len(loose)):
        system = None  # Two factors at once would double the peak memory.
        system = System(problem, poses, sigmas, weights, loose[0] if loose else TIGHT, slack)
        if holding or probed is None or not np.allclose(sigmas, probed, rtol=_SAME):
            changes, expected = system.simulate(spreads, _PROBES, seed)
            if holding:  # A prior that is far off is no miss where the map itself is in doubt.
                slack = holding.slack(poses, changes[problem.place[holding.anchors.k]])
            doubt = (changes[:, shapes.sender.twists.part == 0] ** 2).sum(axis=1).mean(axis=1)
            enough = np.clip(_BELOW_NOISE * np.median(doubt) ** 0.5, tolerance, _LAX * tolerance)
            expected, probed = system.mean_squares(expected), sigmas
            del changes
        found = system.left(terms)[turns] ** 2
        system.pull = calibration.unbiased(system.pull, min(found.sum(), expected[turns].sum()))
        if calibrate:
            # Priors share errors with their neighbours, and so overstate what a term gains.
            surcharge, terms = priors.UNSTATED_NATS * bool(holding), calibration.NONE
            whole_drift = problem.drift_information / sigmas[ODOMETRY] ** 2
            hypotheses = calibration.Hypotheses(
                system.information, system.pull, whole_drift, shapes.sender.step, surcharge
            )
            spreads, chances = hypotheses.averaged(), hypotheses.chances()
        if spreads.any():
            terms = system.terms(spreads)
        poses, turn = stride.moved(poses, system.step(terms, left := system.left(terms)))
        if turn > _LINEAR_TURN:
            loose = loose[stride.swinging :]  # It is the wild priors that swing it.
            continue
        update, found = weights, left**2 / weights[:, None]
        if robust:
            update = _cauchy(problem, found.sum(axis=1), loose[0] if loose else TIGHT)
        if loose:
            weights, loose = update, loose[1:]
            continue
        learned = learn(sigmas, Evidence.summed(shapes.level, say * found, say * expected))
        if not any(np.allclose(learned, levels, rtol=_SAME) for levels in tried):
            tried.append(sigmas := learned)  # Levels that come round again would never stand.
        elif turn < enough and reweighed >= robust:
            break
        weights, reweighed = update, reweighed + 1
    if system is None or turn > _LINEAR_TURN:
        raise FloatingPointError("the refinement does not converge")
    return Refined(Estimate(poses, sigmas, spreads, terms), weights, system, left, learned, chances)


def _cauchy(problem: JointProblem, squares: np.ndarray, width: float) -> np.ndarray:
    weights, steps = 1 / (1 + squares / width**2), len(problem.forest.parent) - 1
    # A step that kept no weight would take a whole cycle's error, as a kink.
    weights[:steps] = weights[:steps].clip(priors.LIGHTEST_STEP)
    weights[problem.shapes.edges.forced] = 1
    return weights
