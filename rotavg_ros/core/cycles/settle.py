"""Judge every revisit by the same score, from the sparse normal equations of the whole graph.

A cycle's covariance comes from simulated noise, so a round takes time linear in the graph.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median

from rotavg_ros.core.algebra.twists import diagonals
from rotavg_ros.core.averaging.anchored import average_anchored
from rotavg_ros.core.averaging.placing import average_and_place
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.drive import Drive
from rotavg_ros.core.cycles.finish import finish, near_cover
from rotavg_ros.core.cycles.left_out import SAMPLES, Samples, left_out
from rotavg_ros.core.cycles.short import Revisits, ShortCycles
from rotavg_ros.core.measurements.table import LOOP, NEAR, ODOMETRY
from rotavg_ros.core.model import calibration, priors, score
from rotavg_ros.core.model.holding import TIGHT, Holding
from rotavg_ros.core.model.noise import Learn, by_part
from rotavg_ros.core.model.shapes import Shapes
from rotavg_ros.core.refinement.gauss_newton import Estimate, refine
from rotavg_ros.core.refinement.joint import JointProblem

_ROUNDS = 30
_MARGIN_NATS = 1.0  # what the sampling may err by, with the fewest samples
_SURE_NATS = 10.0  # Revisits with these odds go in together, untested against each other.
_BENT = 0.3  # rad; after such a correction, rotations are averaged afresh
_YIELDED = 0.3  # weight
_RELATED = 0.3  # the squared correlation from which one verdict must wait for the other


class Settled(NamedTuple):
    revisits: Revisits
    accepted: np.ndarray
    odds: np.ndarray
    crowds: list[score.Crowd]  # of the near edges, and of the loops
    used: np.ndarray  # rows
    weights: np.ndarray  # of those rows
    estimate: Estimate
    iterations: int


def settle(
    drive: Drive,
    short: ShortCycles,
    revisits: Revisits,
    accepted: np.ndarray,
    estimate: Estimate,
    config: Config,
    bias: float,
    holding: Holding | None,
) -> Settled:
    """Average rotations, place positions, refine and weigh again, until the verdicts stand."""
    learn = _levels_for_verdicts(drive, short, revisits, estimate.sigmas)
    flips, squares = np.zeros(len(accepted)), np.zeros(len(drive.shapes))

    def used() -> np.ndarray:
        return np.r_[np.arange(len(drive.steps)), revisits.rows[accepted[revisits.group]]]

    def forced() -> np.ndarray:
        return revisits.any(drive.shapes.edges.forced[revisits.rows])

    def problem() -> JointProblem:
        ends = drive.shapes.edges.i[revisits.leader], drive.shapes.edges.j[revisits.leader]
        return JointProblem(drive.forest, drive.shapes[used()], True, holding, np.concatenate(ends))

    def split(strays: np.ndarray) -> None:
        nonlocal revisits, accepted, flips
        revisits = revisits.without(strays)
        accepted, flips = (np.pad(x, (0, len(revisits.size) - len(x))) for x in (accepted, flips))

    accepted, iterations, bent = accepted | forced(), 0, True
    yielded = np.zeros(0, np.intp)  # to the priors; their revisits come back only on clear odds
    for rounds_left in reversed(range(_ROUNDS)):
        if bent:
            width = holding.width(estimate.poses) if holding else TIGHT
            estimate, _, steps = _averaged(drive.shapes[used()], estimate, holding, config)
            iterations += steps
            if holding:
                estimate, firm = _pulled_into_place(problem(), estimate, learn, config, width)
                held = revisits.any(np.isin(revisits.rows, used()[firm]))
                yielded, accepted = (
                    np.r_[yielded, revisits.leader[accepted & ~held]],
                    accepted & held,
                )
            members = revisits.rows[(accepted & (revisits.size > 2))[revisits.group]]
            squares[members] = drive.shapes[members].misfit(estimate.poses, estimate.sigmas)
            split(_strays(drive, revisits, accepted, squares, priors.LARGE_SIGMAS))
        refined = refine(problem(), estimate, learn, config.seed, robust=False)
        estimate, squares = refined.estimate, np.zeros(len(drive.shapes))
        squares[used()] = (refined.left**2).sum(axis=1)
        error, samples, covariance = left_out(drive, revisits, accepted, refined, config.seed)
        del refined  # Two factors at once would double the peak memory.
        odds, crowds = _odds(drive, revisits, error, covariance, estimate.sigmas, config.gate)
        odds = np.where(forced(), np.inf, odds + bias)
        margin = _MARGIN_NATS * (SAMPLES / samples.per_axis) ** 0.5
        margins = np.where(np.isin(revisits.leader, yielded), priors.CAUTION_NATS, margin)
        gains = np.where(accepted, -odds, odds - margins) * (flips < 2 + accepted)
        chosen = _independent(gains, accepted, samples, covariance)
        if not (chosen.any() and rounds_left):
            break
        strays = _strays(drive, revisits, chosen & accepted, squares, priors.TAIL_SIGMAS)
        if strays.any():
            split(strays)  # They may be all that is wrong with their revisit.
            bent = False
            continue
        bent = (error[chosen] ** 2 @ drive.shapes.sender.twists.parts[:, 0]).max() > _BENT**2
        accepted, flips = accepted ^ chosen, flips + chosen
        # An edge that others pin down bears only on its neighbours, and none of those is waiting.
        leaders = drive.shapes[revisits.leader[chosen]]
        doubt = diagonals(covariance[chosen]) / (leaders.roots(estimate.sigmas) ** 2).sum(axis=2)
        local = (leaders.kinds != LOOP) | (doubt.max(axis=1) < priors.LARGE_SIGMAS**2)
        if not bent and local.all() and (chosen == (gains > 0)).all():
            break
    if config.refine:
        estimate, weights = finish(drive, short, used(), squares, estimate, config, holding)
    else:
        estimate, weights, iterations = _averaged(drive.shapes[used()], estimate, holding, config)
    odds = np.where(accepted, np.maximum(odds, 0), np.minimum(odds, 0)) - bias
    return Settled(revisits, accepted, odds, crowds, used(), weights, estimate, iterations)


def _strays(
    drive: Drive, revisits: Revisits, among: np.ndarray, squares: np.ndarray, times: float
) -> np.ndarray:
    """Loops that fit so many `times` worse than the rest of their revisit, and would sink it."""
    strays, members = np.zeros(len(revisits.rows), bool), among[revisits.group]
    members &= (revisits.size[revisits.group] > 2) & ~drive.shapes.edges.forced[revisits.rows]
    if members.any():
        misfit, groups = squares[revisits.rows[members]], revisits.group[members]
        usual = np.maximum(median(misfit, groups, groups), drive.shapes.sender.twists.size)
        strays[members] = misfit > times**2 * usual
    return strays


def _levels_for_verdicts(
    drive: Drive, short: ShortCycles, revisits: Revisits, long: np.ndarray
) -> Learn:
    """Near the levels that the search found, or doubtful loops would raise them and let in more.

    Steps and near edges together keep the drift that only the long cycles have shown.
    """
    seen, long = by_part(short.sigmas), by_part(long)
    cover = near_cover(drive.shapes[revisits.rows], len(drive.steps))
    together = (seen[:, ODOMETRY] ** -2 + cover * seen[:, NEAR] ** -2) ** -0.5
    unseen = np.sqrt(np.maximum(long**2 - seen**2, 0))[:, ODOMETRY]
    least = seen * (unseen / together)[:, None] * [1, 1, 0]
    return drive.prior.between(least, np.maximum(least, np.maximum(long, seen) * [2, 2, 1]))


def _pulled_into_place(
    problem: JointProblem, start: Estimate, learn: Learn, config: Config, width: float
) -> tuple[Estimate, np.ndarray]:
    """By the priors, which also show the calibration; and the edges that did not yield."""
    calibrate = config.refine and config.calibrate
    estimate, weights, *_ = refine(
        problem, start, learn, config.seed, calibrate=calibrate, width=width
    )
    return estimate, weights > _YIELDED


def _averaged(
    shapes: Shapes, start: Estimate, holding: Holding | None, config: Config
) -> tuple[Estimate, np.ndarray, int]:
    edges = calibration.corrected(shapes.edges, shapes.kinds, start.terms, shapes.sender.step)
    variances, cost = shapes.variances(start.sigmas), config.cost
    if holding:
        poses, weights, steps = average_anchored(edges, variances, start.poses, holding, cost)
    else:
        poses, weights, steps = average_and_place(edges, variances, start.poses.R, cost)
    return start._replace(poses=poses), weights, steps


def _odds(
    drive: Drive,
    revisits: Revisits,
    error: np.ndarray,
    covariance: np.ndarray,
    sigmas: np.ndarray,
    gate: float,
) -> tuple[np.ndarray, list[score.Crowd]]:
    """Near edges and loops come from different sources, so each have a crowd of their own."""
    leaders = drive.shapes[revisits.leader]
    true, false = score.densities(error, covariance, leaders, sigmas, gate)
    odds, crowds = np.empty(len(error)), []
    for rows in (leaders.kinds != LOOP, leaders.kinds == LOOP):
        densities = score.Densities(true[rows], false[rows])
        crowd, odds[rows] = score.learn_crowd(densities, revisits.support[rows])
        crowds.append(crowd)
    return odds, crowds


def _independent(
    gains: np.ndarray, accepted: np.ndarray, samples: Samples, covariance: np.ndarray
) -> np.ndarray:
    """The verdicts to change at once: losers first, and of related ones only the best."""
    chosen = ~accepted & (gains > _SURE_NATS)
    waiting = np.flatnonzero(~chosen & (gains > 0))
    waiting = waiting[np.lexsort((-gains[waiting], ~accepted[waiting]))]
    white, left = samples.whitened(waiting, covariance), np.arange(len(waiting))
    _, size, count = white.shape
    while len(left):
        chosen[waiting[left[0]]], best, left = True, white[left[0]], left[1:]
        related = ((white[left] @ best.T / count) ** 2).sum(axis=(1, 2)) - size**2 / count
        left = left[related < _RELATED * size]
    return chosen
