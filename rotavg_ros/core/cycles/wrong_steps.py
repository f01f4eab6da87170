"""Wrong odometry steps as a hypothesis: some steps are guesses, and the cycles across them close.

Loops are weighed one by one here, to choose among the suspects. The search has the last word.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.cycles.odometry_tree import OdometryTree, step_path_lengths
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.cycles.segments import Segments
from rotavg_ros.core.cycles.suspect_steps import Suspect, suspect_steps, with_guesses
from rotavg_ros.core.measurements.edge_table import LOOP
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.mixture import Mixture
from rotavg_ros.core.model.modelled_edges import ModelledEdges

_MOST_WITNESSES = 200  # revisits across the suspects; more would tell nothing new


class _Gain(NamedTuple):
    """In nats, against "every witness is false"."""

    of_loops: float
    of_the_rest: float  # the near edges', less the guesses' cost

    @property
    def total(self) -> float:
        return self.of_loops + self.of_the_rest


def with_guessed_steps(
    tree: OdometryTree, levels: np.ndarray, calibration_prior: np.ndarray, revisits: Revisits
) -> tuple[OdometryTree, float] | None:
    """The tree with the most promising guesses, and their score, but for the loops' part."""
    leaders = tree.edges[revisits.leaders]
    testable = tree.steps_on(leaders.i, leaders.j) & ~tree.steps.table.forced
    testable &= ~_along_revisits(tree, revisits)
    suspects = suspect_steps(tree, testable, _best_failing_loop(tree, levels, revisits))
    if not suspects:
        return None
    witnesses = _Witnesses(tree, (levels, calibration_prior), revisits, suspects)

    @cache
    def gain(chosen: frozenset[int]) -> _Gain:
        return witnesses.gain([suspects[k] for k in chosen])

    def total_gain(chosen: frozenset[int]) -> float:
        return gain(chosen).total if chosen else -np.inf

    # Several wrong steps on one cycle show only together, so start from the likeliest few.
    starts = (frozenset(s) for k in range(len(suspects)) for s in ({k}, range(k + 1)))
    best = max(starts, key=total_gain)
    for k in range(len(suspects)):
        best = max(best, best ^ {k}, key=total_gain)
    as_sent = gain(frozenset())
    if total_gain(best) < max(as_sent.total - hyper.WRONG_STEP_NATS, as_sent.of_the_rest):
        return None
    table = with_guesses(tree.edges.table, [suspects[k] for k in best])
    return tree.with_table(table), gain(best).of_the_rest - as_sent.of_the_rest


class _Witnesses:
    """The revisits across some suspects, on a coarse tree in which only those steps change."""

    def __init__(
        self,
        tree: OdometryTree,
        noise: tuple[np.ndarray, np.ndarray],
        revisits: Revisits,
        suspects: list[Suspect],
    ) -> None:
        self._tree, self._noise = tree, noise
        self._steps = np.unique(np.concatenate([suspect.rows for suspect in suspects]))
        leaders, steps = tree.edges[revisits.leaders], tree.steps
        suspects_so_far = tree.forest.accumulate(np.isin(np.arange(len(steps)), self._steps) * 1.0)
        across = np.flatnonzero(tree.forest.path_sums(suspects_so_far, leaders.i, leaders.j))
        near_first = np.lexsort((-revisits.support[across], leaders.kinds[across]))
        across = across[near_first[:_MOST_WITNESSES]]
        leaders, self._support = leaders[across], revisits.support[across]
        ends = np.r_[leaders.i, leaders.j, steps.i[self._steps], steps.j[self._steps]]
        self._coarse = tree.odometry.coarse(leaders.space, ends)
        self._leaders = leaders.renumbered(self._coarse.number)

    def gain(self, chosen: list[Suspect]) -> _Gain:
        motion, coarse = self._tree.motion, self._coarse
        table = with_guesses(self._tree.steps.table, chosen)[self._steps]
        path_lengths = step_path_lengths(table, motion)
        stated_levels = self._leaders.stated_levels
        new = Segments.of(ModelledEdges.of(table, len(table), path_lengths, motion, stated_levels))
        segments, rows = coarse.segments, coarse.number[self._steps + 1] - 1
        segments.i_T_j.R[:, rows], segments.i_T_j.t[:, rows] = new.i_T_j
        segments.covariances[rows] = new.covariances
        segments.calibration_jacobians[rows] = new.calibration_jacobians

        cycles = coarse.linearized(coarse.forest.compose(*segments.i_T_j)).cycles(self._leaders)
        log_odds = Mixture().log_odds(cycles.densities(*self._noise), self._support)
        gains, is_loop = np.logaddexp(0, log_odds), self._leaders.kinds == LOOP
        cost = sum(suspect.cost for suspect in chosen)
        return _Gain(gains[is_loop].sum(), gains[~is_loop].sum() - cost)


def _best_failing_loop(tree: OdometryTree, levels: np.ndarray, revisits: Revisits) -> int | None:
    """The leader of the revisit with the most support, among those that the odometry rules out."""
    leaders = tree.edges[revisits.leaders]
    whole = np.flatnonzero((leaders.kinds == LOOP) & leaders.measured_parts.all(axis=1))
    densities = tree.odometry.cycles(leaders[whole]).densities(levels)
    failing = whole[Mixture().log_odds(densities, revisits.support[whole]) < 0]
    return revisits.leaders[failing[revisits.support[failing].argmax()]] if len(failing) else None


def _along_revisits(tree: OdometryTree, revisits: Revisits) -> np.ndarray:
    """The steps along either side of a revisit: its short cycles close through them."""
    order = np.argsort(revisits.revisit_of, kind="stable")
    rows, is_same_revisit = revisits.rows[order], np.diff(revisits.revisit_of[order]) == 0
    one, next_one = rows[:-1][is_same_revisit], rows[1:][is_same_revisit]
    i, j = tree.edges.i, tree.edges.j
    return tree.steps_on(np.r_[i[one], j[one]], np.r_[i[next_one], j[next_one]])
