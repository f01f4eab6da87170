"""A wrong step that does not stand out, as when the robot is pushed or carried.

One revisit ends, the next begins, and the cycle through the two does not close. Either one of them
is false, or a step between them is wrong. A false revisit is the less likely the longer it goes on,
and the more true loops would have come in its place.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.cycles.succession import Stretch, Succession, stretches_of
from rotavg_ros.core.cycles.suspect_steps import (
    Suspect,
    most_uneven,
    step_unevenness,
    wrong_step_nats,
)
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.mixture import Mixture
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.solution import Estimate


class Break(NamedTuple):
    """Two revisits, and the guess for a step with which both would hold."""

    revisits: list[int]
    suspect: Suspect


def breaks_between_revisits(
    tree: OdometryTree, revisits: Revisits, accepted: np.ndarray, estimate: Estimate
) -> list[Break]:
    """`accepted` and `estimate` are the search's, with the steps as they are."""
    stretches = stretches_of(tree, revisits, accepted)
    while len(stretches) > 1:
        succession = Succession(stretches, tree, estimate)
        if not succession.disagree.any():
            break
        seem_false = ~accepted
        for run in succession.runs:  # The search has had room for only a few of the true ones.
            seem_false[run.revisits] = not accepted[run.revisits].any()
        breaks = _breaks(tree, revisits, estimate, succession, seem_false)
        interruptions = _interruptions(succession, seem_false, breaks)
        if not interruptions:
            return breaks
        stretches = [stretch for k, stretch in enumerate(stretches) if k not in interruptions]
    return []


def _breaks(
    tree: OdometryTree,
    revisits: Revisits,
    estimate: Estimate,
    succession: Succession,
    seem_false: np.ndarray,
) -> list[Break]:
    breaks, unevenness = [], step_unevenness(tree)
    for k in np.flatnonzero(succession.disagree).tolist():
        one, other = succession.runs[k : k + 2]
        loops = tree.edges[np.array([one.last, other.first])]
        alone = tree.odometry.cycles(loops).densities(estimate.levels, estimate.calibration_prior)
        fits = Mixture().log_bayes_factors(alone).clip(0)
        rivals = seem_false.copy()
        rivals[one.revisits + other.revisits] = False
        against_false = _odds_against_false(one, other, revisits.support, rivals)
        # The wrong step's cycle would close by chance, so only the better fit counts for it.
        if (against_false + fits.max() - fits[::-1] > hyper.WRONG_STEP_NATS).all():
            suspect = _suspect(tree, unevenness, loops, fits, succession.large_errors[:, [k]])
            if suspect:
                breaks.append(Break([one.revisits[-1], other.revisits[0]], suspect))
    return breaks


def _interruptions(succession: Succession, seem_false: np.ndarray, breaks: list[Break]) -> set[int]:
    """Short false runs, which may stand between the two revisits that would show a break."""
    runs, disagree = succession.runs, succession.disagree
    explained = {revisit for break_ in breaks for revisit in break_.revisits}
    interruptions = set()
    for k in 1 + np.flatnonzero(disagree[:-1] & disagree[1:]):
        (revisit,) = runs[k].revisits
        is_shortest = runs[k].extent < min(runs[k - 1].extent, runs[k + 1].extent)
        if is_shortest and seem_false[revisit] and revisit not in explained:
            interruptions.add(int(k))
    return interruptions


def _odds_against_false(
    one: Stretch, other: Stretch, support: np.ndarray, rejected: np.ndarray
) -> np.ndarray:
    """In nats, for each of the two, were the other one true."""
    nats = []
    for own, true in (one, other), (other, one):
        takes_its_place = other.start - one.end <= hyper.LONGEST_PAUSE * true.spacing
        missed = min(own.loops, own.extent / (true.spacing + 1e-9) + 1) if takes_its_place else 0
        # A detector with many such runs just makes them.
        are_alike = support[rejected] > support[own.revisits].sum() / 2
        commonness = np.log(1 + np.count_nonzero(are_alike))
        nats.append(
            own.extent / hyper.LOOK_ALIKE_STEPS + hyper.MISSED_LOOP_NATS * missed - commonness
        )
    return np.array(nats)


def _suspect(
    tree: OdometryTree,
    unevenness: np.ndarray,
    loops: ModelledEdges,
    fits: np.ndarray,
    sigmas: np.ndarray,
) -> Suspect | None:
    """The step lies between the two loops' newer ends, or else between their older ones."""
    poses = tree.odometry.poses
    moves = poses.take(loops.i) @ loops.table.i_T_j @ poses.take(loops.j).inverse()
    sides = np.array([tree.steps_on(ends[:1], ends[1:]) for ends in (loops.i, loops.j)])
    # It is on the cycle that fits worse. The way that it hides shows on the other side. A jolt
    # shows on its own side, and is no part of the way.
    older_apart, newer_apart = sides @ median_filter(tree.steps.path_lengths, 3)
    older_jolt, newer_jolt = (sides * unevenness).max(axis=1)
    odds_by_fit, odds_by_way = fits[1] - fits[0], newer_apart - older_apart  # a nat for each step
    odds_by_jolt = wrong_step_nats(newer_jolt) - wrong_step_nats(older_jolt)
    ends, between = loops.j, sides[1]
    if odds_by_fit + odds_by_way + odds_by_jolt > 0:
        ends, between, moves = loops.i, sides[0], moves.inverse()
    order, between = np.argsort(ends), between & ~tree.steps.table.forced
    if not between.any() or tree.steps.table.is_guess[between].any():
        return None
    step = most_uneven(unevenness, between)
    moved = moves.take(order) @ poses.take(np.array([tree.edges.i[step], tree.edges.j[step]]))
    guess: Poses = moved.take(np.array([0])).inverse() @ moved.take(np.array([1]))
    return Suspect(np.array([step]), np.r_[so3.log(guess.R), guess.t], sigmas, 0.0)
