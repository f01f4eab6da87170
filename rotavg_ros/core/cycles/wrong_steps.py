"""Wrong odometry steps as a hypothesis: some steps are guesses, and the cycles across them close.

Loops are weighed one by one here, to choose among the suspects. The search has the last word.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.blockwise import blocks
from rotavg_ros.core.cycles.odometry_tree import OdometryTree, step_path_lengths
from rotavg_ros.core.cycles.path_sums import PathSums
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.cycles.segments import Segments
from rotavg_ros.core.cycles.suspect_steps import Suspect, suspect_steps, with_guesses
from rotavg_ros.core.measurements.edge_table import LOOP, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.mixture import Mixture
from rotavg_ros.core.model.modelled_edges import ModelledEdges

_MOST_WITNESSES = 200  # revisits across the suspects; more would tell nothing new
_AT_ONCE = 1000  # keyframes in all copies of the coarse tree; more save no time, and take memory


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

    # Several wrong steps on one cycle show only together, so start from the likeliest few.
    count = len(suspects)
    starts = list(dict.fromkeys(frozenset(s) for k in range(count) for s in ({k}, range(k + 1))))
    gains = witnesses.gains([frozenset(), *starts])

    def total_gain(chosen: frozenset[int]) -> float:
        return gains[chosen].total if chosen else -np.inf

    best = max(starts, key=total_gain)
    for k in range(count):
        if best ^ {k} not in gains:
            gains |= witnesses.gains([best ^ {later} for later in range(k, count)])
        best = max(best, best ^ {k}, key=total_gain)
    as_sent = gains[frozenset()]
    if total_gain(best) < max(as_sent.total - hyper.WRONG_STEP_NATS, as_sent.of_the_rest):
        return None
    table = with_guesses(tree.edges.table, [suspects[k] for k in best])
    return tree.with_table(table), gains[best].of_the_rest - as_sent.of_the_rest


class _Witnesses:
    """The revisits across some suspects, on a coarse tree in which only those steps change."""

    def __init__(
        self,
        tree: OdometryTree,
        noise: tuple[np.ndarray, np.ndarray],
        revisits: Revisits,
        suspects: list[Suspect],
    ) -> None:
        self._tree, self._noise, self._suspects = tree, noise, suspects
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

    def gains(self, choices: list[frozenset[int]]) -> dict[frozenset[int], _Gain]:
        """Of several choices of suspects."""
        batches = blocks(len(choices), 1 + _AT_ONCE // len(self._coarse.kept))
        gains = [gain for batch in batches for gain in self._gains_at_once(choices[batch])]
        return dict(zip(choices, gains, strict=True))

    def _gains_at_once(self, choices: list[frozenset[int]]) -> list[_Gain]:
        """Each on a copy of the coarse tree."""
        motion, steps, count = self._tree.motion, self._tree.steps.table, len(choices)
        chosen = [[self._suspects[k] for k in choice] for choice in choices]
        table = EdgeTable.joined([with_guesses(steps, each)[self._steps] for each in chosen])
        path_lengths = step_path_lengths(table, motion)
        stated_levels = self._leaders.stated_levels
        new = Segments.of(ModelledEdges.of(table, len(table), path_lengths, motion, stated_levels))
        forest, segments, numbers = self._coarse.repeated(count)
        rows = numbers[:, self._coarse.number[self._steps + 1]].ravel() - 1
        segments.i_T_j.R[:, rows], segments.i_T_j.t[:, rows] = new.i_T_j
        segments.covariances[rows] = new.covariances
        segments.calibration_jacobians[rows] = new.calibration_jacobians

        each_leader = np.tile(np.arange(len(self._leaders)), count)
        leaders = self._leaders[each_leader]
        i, j = numbers[:, self._leaders.i].ravel(), numbers[:, self._leaders.j].ravel()
        leaders = replace(leaders, table=replace(leaders.table, i=i, j=j))
        poses = forest.compose(*segments.i_T_j)
        cycles = PathSums.of_segments(forest, segments, poses).cycles(leaders)
        log_odds = Mixture().log_odds(cycles.densities(*self._noise), self._support[each_leader])
        gains, is_loop = np.logaddexp(0, log_odds).reshape(count, -1), self._leaders.kinds == LOOP
        costs = [sum(suspect.cost for suspect in each) for each in chosen]
        return list(map(_Gain, gains @ is_loop, gains @ ~is_loop - costs))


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
