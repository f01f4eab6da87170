"""A wrong step that does not stand out, as when the robot is pushed or carried.

One revisit ends, the next begins, and the cycle through the two does not close. Either one of them
is false, or a step between them is wrong. A false revisit is the less likely the longer it goes on,
and the more true loops would have come in its place.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import diagonals
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.cycles.suspect_steps import Suspect, step_unevenness
from rotavg_ros.core.measurements.edge_table import LOOP
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.mixture import Mixture
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.solution import Estimate

_FEWEST_LOOPS = 3  # of a revisit that the search has not accepted; fewer may agree by chance


class Break(NamedTuple):
    """Two revisits, and the guess for a step with which both would hold."""

    revisits: list[int]
    suspect: Suspect


class _Stretch(NamedTuple):
    """A revisit along the way."""

    revisit: int
    first: int  # the rows of its first and last loops
    last: int
    loops: int
    start: float  # in steps from the root, at their newer ends
    end: float

    @property
    def spacing(self) -> float:
        return (self.end - self.start) / (self.loops - 1) if self.loops > 1 else np.inf


def breaks_between_revisits(
    tree: OdometryTree, revisits: Revisits, accepted: np.ndarray, estimate: Estimate
) -> list[Break]:
    """`accepted` and `estimate` are the search's, with the steps as they are."""
    stretches = _stretches(tree, revisits, accepted)
    successive = [(one, other) for one, other in pairwise(stretches) if one.end <= other.start]
    if not successive:
        return []
    earlier = tree.edges[np.array([one.last for one, _ in successive])]
    later = tree.edges[np.array([other.first for _, other in successive])]
    noise = estimate.levels, estimate.calibration_prior
    cycles = tree.odometry.pair_cycles(earlier, later)
    disagree = Mixture().log_bayes_factors(cycles.densities(*noise)) < -hyper.WRONG_STEP_NATS
    if not disagree.any():
        return []

    breaks, unevenness = [], step_unevenness(tree)
    for k in np.flatnonzero(disagree).tolist():
        one, other = successive[k]
        loops = tree.edges[np.array([one.last, other.first])]
        fits = Mixture().log_bayes_factors(tree.odometry.cycles(loops).densities(*noise)).clip(0)
        rivals = ~accepted
        rivals[[one.revisit, other.revisit]] = False
        against_false = _odds_against_false(one, other, revisits.support, rivals)
        # The wrong step's cycle would close by chance, so only the better fit counts for it.
        if (against_false + fits.max() - fits[::-1] > hyper.WRONG_STEP_NATS).all():
            variances = diagonals(cycles[np.array([k])].covariance(*noise)) @ loops.space.parts
            sigmas = hyper.LARGE_SIGMAS * np.sqrt(variances.T)
            suspect = _suspect(tree, unevenness, loops, fits, sigmas)
            if suspect:
                breaks.append(Break([one.revisit, other.revisit], suspect))
    return breaks


def _stretches(tree: OdometryTree, revisits: Revisits, accepted: np.ndarray) -> list[_Stretch]:
    edges, sizes = tree.edges, revisits.sizes
    leaders = edges[revisits.leaders]
    counted = (leaders.kinds == LOOP) & leaders.measured_parts.all(axis=1)
    counted &= accepted | (sizes >= _FEWEST_LOOPS)
    in_order = revisits.rows[np.lexsort((edges.j[revisits.rows], revisits.revisit_of))]
    ends = sizes.cumsum()
    stretches = []
    for revisit in np.flatnonzero(counted).tolist():
        first, last = in_order[[ends[revisit] - sizes[revisit], ends[revisit] - 1]]
        start, end = tree.travelled[edges.j[[first, last]]]
        stretches.append(_Stretch(revisit, first, last, sizes[revisit], start, end))
    # A short run in the middle of a revisit is no part of the succession.
    stretches.sort(key=lambda stretch: stretch.start)
    reached = np.maximum.accumulate([-np.inf, *(stretch.end for stretch in stretches)])
    return [s for s, before in zip(stretches, reached, strict=False) if s.end > before]


def _odds_against_false(
    one: _Stretch, other: _Stretch, support: np.ndarray, rejected: np.ndarray
) -> np.ndarray:
    """In nats, for each of the two, were the other one true."""
    nats = []
    for own, true in (one, other), (other, one):
        extent = own.end - own.start
        takes_its_place = other.start - one.end <= hyper.LONGEST_PAUSE * true.spacing
        missed = min(own.loops, extent / (true.spacing + 1e-9) + 1) if takes_its_place else 0
        # A detector with many such runs just makes them.
        commonness = np.log(1 + np.count_nonzero(support[rejected] > support[own.revisit] / 2))
        nats.append(extent / hyper.LOOK_ALIKE_STEPS + hyper.MISSED_LOOP_NATS * missed - commonness)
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
    # It is on the cycle that fits worse. And the way that it hides shows on the other side.
    older_apart, newer_apart = np.abs(np.diff(tree.travelled[[loops.i, loops.j]])).ravel()
    odds_by_fit, odds_by_way = fits[1] - fits[0], newer_apart - older_apart  # a nat for each step
    is_between_older_ends = odds_by_fit + odds_by_way > 0
    ends, moves = (loops.i, moves.inverse()) if is_between_older_ends else (loops.j, moves)
    order = np.argsort(ends)
    between = tree.steps_on(ends[:1], ends[1:]) & ~tree.steps.table.forced
    if not between.any() or tree.steps.table.is_guess[between].any():
        return None
    step = int(np.where(between, unevenness, -1).argmax())
    moved = moves.take(order) @ poses.take(np.array([tree.edges.i[step], tree.edges.j[step]]))
    guess: Poses = moved.take(np.array([0])).inverse() @ moved.take(np.array([1]))
    return Suspect(np.array([step]), np.r_[so3.log(guess.R), guess.t], sigmas, 0.0)
