"""Judge every edge of a drive, whatever was decided before."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rotavg_ros.core.absolute.ground import Ground, World, ground
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.drive import Drive, tree_costs
from rotavg_ros.core.cycles.faults import mended
from rotavg_ros.core.cycles.search import Hypothesis, Search
from rotavg_ros.core.cycles.settle import Settled, settle
from rotavg_ros.core.cycles.short import Revisits, ShortCycles, Survey, outvoted
from rotavg_ros.core.cycles.solution import Model, Solution
from rotavg_ros.core.measurements.table import KINDS, LOOP, ODOMETRY, Edges
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.noise import by_part
from rotavg_ros.core.model.sender import Sender
from rotavg_ros.core.model.shapes import as_sent_where_needed
from rotavg_ros.core.refinement.gauss_newton import Estimate

_QUIETER = 1.5  # True loops that are so much less noisy are grouped and searched again.


class Review(NamedTuple):
    drive: Drive
    short: ShortCycles
    revisits: Revisits
    settled: Settled
    ground: Ground | None

    def solution(self, count: int) -> Solution:
        """For the `count` edges that were reviewed."""
        drive, _, revisits, settled, found = self
        shapes, estimate = drive.shapes, settled.estimate
        chances = np.where(shapes.edges.doubt[0] > 0, 0.0, 1.0)
        weights = chances.copy()
        weights[revisits.rows], chances[revisits.rows] = 0, expit(settled.odds[revisits.group])
        weights[settled.used] = settled.weights * (chances[settled.used] > 0)
        used, sigmas = shapes[settled.used[drive.rows[settled.used] >= 0]], {}
        for kind in np.unique(used.edges.kinds) if settled.accepted.any() else ():
            sigmas[KINDS[kind]] = used[used.edges.kinds == kind].typical_sigmas(estimate.sigmas)
        sent = np.argsort(drive.rows)[-count:]
        model = Model(shapes.sender, estimate.sigmas, estimate.spreads, shapes.edges.doubt[:, sent])
        return Solution(
            estimate.poses,
            weights[sent],
            chances[sent],
            settled.iterations,
            sigmas,
            estimate.terms,
            model,
            found,
        )


def review_drive(
    count: int,
    edges: Edges,
    config: Config,
    rng: np.random.Generator,
    cautious: bool,
    world: World | None,
) -> Review:
    """Short cycles first, then revisits against each other, then everything together."""
    bias, holding, found = -priors.CAUTION_NATS * cautious, None, None
    drive, short, revisits, accepted, estimate = _first_verdicts(count, edges, config, rng, bias)
    drive.lighten()
    if world:
        rows = np.r_[
            np.flatnonzero(drive.rows[: count - 1] >= 0), revisits.rows[accepted[revisits.group]]
        ]
        root = components(count, drive.shapes.edges.i[rows], drive.shapes.edges.j[rows])
        step = by_part(estimate.sigmas)[:, ODOMETRY] * drive.shapes.sender.usual[:, ODOMETRY]
        poses, holding, found = ground(estimate.poses, root, world, step, config)
        drive, estimate = (
            drive.held(found.stretch).with_gaps_at(poses),
            estimate._replace(poses=poses),
        )
    settled = settle(drive, short, revisits, accepted, estimate, config, bias, holding)
    if found and holding:
        found = found.judged(holding, settled.estimate.poses)
    return Review(drive, short, settled.revisits, settled, found)


def _first_verdicts(
    count: int, edges: Edges, config: Config, rng: np.random.Generator, bias: float
) -> tuple[Drive, ShortCycles, Revisits, np.ndarray, Estimate]:
    sender = Sender.of(edges)
    edges = as_sent_where_needed(edges, sender)
    cost = tree_costs(count, edges, sender, rng)
    survey = Survey(drive := Drive.of(count, edges, sender, cost))
    revisits = survey.revisits(short := survey.levels())
    near_odds, weighed = survey.near_odds(drive, short, revisits, config.gate), short
    if (change := outvoted(drive, short, revisits, near_odds, len(edges))).any():
        survey = Survey(drive := Drive.of(count, edges, sender, cost + change))
        revisits = survey.revisits(short := survey.levels())
    repaired, best = _searched(drive, short, revisits, config, bias)
    true, paired = best.accepted[revisits.group], revisits.size[revisits.group] > 1
    if 0 < np.count_nonzero(true & paired) < np.count_nonzero(paired) / 2:
        # False loops agree with each other too. As the majority, they have set the levels.
        again = survey.levels(revisits.rows[true])
        if (_QUIETER * by_part(again.sigmas) < by_part(short.sigmas))[:, LOOP].any():
            short, revisits = again, survey.revisits(again)
            repaired, best = _searched(drive, short, revisits, config, bias)
    if repaired is not drive or short is not weighed:
        near_odds = survey.near_odds(repaired, short, revisits, config.gate)
    return repaired, short, revisits, best.accepted | (near_odds + bias > 0), best.estimate


def _searched(
    drive: Drive, short: ShortCycles, revisits: Revisits, config: Config, bias: float
) -> tuple[Drive, Hypothesis]:
    """With the steps as they were sent, or with some of them mended if that scores better."""
    best = Search(drive, short, revisits, config, bias).best()
    if repair := mended(drive, short, revisits):
        other = Search(repair[0], short, revisits, config, bias).best(best.score - repair[1])
        if other.score + repair[1] > best.score:
            return repair[0], other
    return drive, best
