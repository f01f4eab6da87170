"""Judge every revisit by the same score, from the sparse normal equations of the whole graph.

A cycle's covariance comes from simulated noise, so a round takes time linear in the graph.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from rotavg_ros.core.algebra.twists import diagonals, times, transposed
from rotavg_ros.core.averaging.anchored import average_anchored
from rotavg_ros.core.averaging.placing import average_and_place
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.drive import Drive
from rotavg_ros.core.cycles.finish import finish, near_cover
from rotavg_ros.core.cycles.short import Revisits, ShortCycles
from rotavg_ros.core.measurements.table import LOOP, NEAR, ODOMETRY
from rotavg_ros.core.model import calibration, score
from rotavg_ros.core.model.holding import TIGHT, Holding
from rotavg_ros.core.model.noise import Learn, by_part
from rotavg_ros.core.refinement.gauss_newton import Estimate, Refined, refine
from rotavg_ros.core.refinement.joint import JointProblem

_ROUNDS = 30
_SAMPLES = 8  # for each axis
_MARGIN_NATS = 1.0  # what the sampling may err by
_SURE_NATS = 10.0  # Revisits with these odds go in together, untested against each other.
_BENT = 0.3  # rad; after such a correction, rotations are averaged afresh
_YIELDED = 0.3  # weight
_RELATED = 0.3  # the squared correlation from which one verdict must wait for the other


class Settled(NamedTuple):
    accepted: np.ndarray  # revisits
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
    flips, iterations, bent = np.zeros(len(accepted)), 0, True
    forced = np.bincount(revisits.group, drive.shapes.edges.forced[revisits.rows], len(flips)) > 0
    accepted = accepted | forced
    ends = np.r_[drive.shapes.edges.i[revisits.leader], drive.shapes.edges.j[revisits.leader]]
    for rounds_left in reversed(range(_ROUNDS)):
        used = np.r_[np.arange(len(drive.steps)), revisits.rows[accepted[revisits.group]]]
        problem = JointProblem(drive.forest, drive.shapes[used], holding=holding, wanted=ends)
        width = holding.width(estimate.poses) if holding and bent else TIGHT
        if bent:
            estimate, _, steps = _averaged(problem, estimate, config)
            iterations += steps
        if width > TIGHT:
            estimate, yielding = _pulled_into_place(problem, estimate, learn, config, width)
            accepted = accepted & np.isin(
                np.arange(len(flips)), revisits.group[np.isin(revisits.rows, used[~yielding])]
            )
            used = np.r_[np.arange(len(drive.steps)), revisits.rows[accepted[revisits.group]]]
            problem = JointProblem(drive.forest, drive.shapes[used], holding=holding, wanted=ends)
        refined = None  # Two factors at once would double the peak memory.
        refined = refine(problem, estimate, learn, config.seed, robust=False)
        estimate = refined.estimate
        error, samples, covariance = _left_out(drive, revisits, accepted, refined, config.seed)
        odds, crowds = _odds(drive, revisits, error, covariance, estimate.sigmas, config.gate)
        odds = np.where(forced, np.inf, odds + bias)
        gains = np.where(accepted, -odds - _MARGIN_NATS, odds) * (flips < 2 + accepted)
        chosen = _independent(gains, accepted, samples)
        if not (chosen.any() and rounds_left):
            break
        bent = (error[chosen] ** 2 @ drive.shapes.sender.twists.parts[:, 0]).max() > _BENT**2
        accepted, flips = accepted ^ chosen, flips + chosen
    del refined
    if config.refine:
        del problem
        estimate, weights = finish(drive, short, used, estimate, config, holding)
    else:
        estimate, weights, iterations = _averaged(problem, estimate, config)
    odds = np.where(accepted, np.maximum(odds, 0), np.minimum(odds, 0)) - bias
    return Settled(accepted, odds, crowds, used, weights, estimate, iterations)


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
    """By the priors, which also show the calibration; and the edges that had to yield to them."""
    calibrate = config.refine and config.calibrate
    estimate, weights, *_ = refine(
        problem, start, learn, config.seed, calibrate=calibrate, width=width
    )
    return estimate, weights < _YIELDED


def _averaged(
    problem: JointProblem, start: Estimate, config: Config
) -> tuple[Estimate, np.ndarray, int]:
    edges = calibration.corrected(problem.shapes.edges, problem.shapes.kinds, start.terms)
    variances = problem.shapes.variances(start.sigmas)
    if problem.holding:
        poses, weights, steps = average_anchored(
            edges, variances, start.poses, problem.holding, config.cost
        )
    else:
        poses, weights, steps = average_and_place(edges, variances, start.poses.R, config.cost)
    return start._replace(poses=poses), weights, steps


def _left_out(
    drive: Drive, revisits: Revisits, accepted: np.ndarray, refined: Refined, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each revisit's cycle through all the others: its error, samples of that, its covariance."""
    (poses, sigmas, spreads, *_), _, system, left = refined
    leaders, twists = drive.shapes[revisits.leader], drive.shapes.sender.twists
    i, j, count = leaders.edges.i, leaders.edges.j, _SAMPLES * twists.size
    changes, leftover = system.simulate(spreads, count, seed)
    error, axes = leaders.linearize(poses)
    samples = transposed(axes) @ system.between(changes, i, j)
    root = leaders.roots(sigmas)
    own = root @ transposed(root)
    covariance = own + samples @ transposed(samples) / count
    if accepted.any():
        # Were an accepted revisit free to move as a whole, its edges' joint pull would move it.
        group = revisits.group[accepted[revisits.group]]
        members = slice(len(drive.steps), None)
        rows = slice(len(system.problem.single) - len(group), len(system.problem.single))
        offset = poses.t[:, system.problem.shapes.edges.j[members]] - poses.t[:, j[group]]
        lever = transposed(system.at_j[rows] @ twists.shift(offset) @ axes[group])
        pulls = lever @ np.concatenate([left[members, :, None], leftover[rows]], axis=2)
        summing = csr_matrix((np.ones(len(group)), (group, np.arange(len(group)))))
        pulls = (summing @ pulls.reshape(len(group), -1))[np.flatnonzero(accepted)]
        pulls = pulls.reshape(-1, twists.size, 1 + count)
        information = pulls[:, :, 1:] @ transposed(pulls[:, :, 1:]) / count
        information += (1e-12 * diagonals(information) + 1e-30)[:, None] * twists.identity
        inverse = np.linalg.inv(information)
        error[accepted], samples[accepted] = (
            times(inverse, pulls[:, :, 0]),
            inverse @ pulls[:, :, 1:],
        )
        # The loops of a revisit may share an error as large as one loop's own.
        covariance[accepted] = inverse + (own * (1 - 1 / revisits.size)[:, None, None])[accepted]
    return error, np.linalg.solve(np.linalg.cholesky(covariance), samples), covariance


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


def _independent(gains: np.ndarray, accepted: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The verdicts to change at once: losers first, and of related ones only the best."""
    chosen = ~accepted & (gains > _SURE_NATS)
    waiting = np.flatnonzero(~chosen & (gains > _MARGIN_NATS))
    waiting = waiting[np.lexsort((-gains[waiting], ~accepted[waiting]))]
    count, size = samples.shape[2], samples.shape[1]
    while len(waiting):
        chosen[waiting[0]], best, waiting = True, samples[waiting[0]], waiting[1:]
        related = ((samples[waiting] @ best.T / count) ** 2).sum(axis=(1, 2)) - size**2 / count
        waiting = waiting[related < _RELATED * size]
    return chosen
