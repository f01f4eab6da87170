"""The reasons for the edges' verdicts.

The solvers decide by an edge's miss against all that is accepted, by the loops that it is judged
with, and by the odds that come of those. A rejection is laid to the odometry if that alone rules
the edge out, and otherwise to the loops or the sensors that pin its two ends down.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.edge_table import LOOP, EdgeTable
from rotavg_ros.core.measurements.overrules import FORCE, REJECT, REPLACED
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.reasons.figures import chance, degrees, metres, offset, rounded
from rotavg_ros.core.results import Misfits, Verdicts
from rotavg_ros.core.uncertainty import Misses, Uncertainty

NOT_WEIGHED = "has not been weighed yet"

_PLAIN_PROBABILITY = 0.9  # An accepted edge that is less likely to be true gets a reason.
_FITS_SIGMAS = 4.0  # over six axes; one true edge in seventy is further off
_MOST_NAMED = 100  # contradictions, the closest first; each costs a search of the whole graph
_OVERRULED = {REJECT: "rejected", FORCE: "forced", REPLACED: "replaced"}
_ROTATION, _TRANSLATION = slice(0, 3), slice(3, 6)


@dataclass(frozen=True)
class JudgedEdges:
    """One snapshot, with a row for each edge."""

    edges: Sequence[Edge]
    table: EdgeTable  # with their true lengths
    verdicts: Verdicts  # with the kinds as numbers
    misfits: Misfits
    overrules: Mapping[int, str]
    solution: Solution
    config: Config
    is_view_graph: bool
    # Both are None where no cycle's covariance can be had.
    uncertainty: Uncertainty | None
    misses: Misses | None


def edge_reasons(judged: JudgedEdges) -> list[str]:
    return _Reasons(judged).all()


class _Reasons:
    def __init__(self, judged: JudgedEdges) -> None:
        self._judged, self._verdicts, self._off = judged, judged.verdicts, judged.misfits
        count, solution = len(judged.table), judged.solution
        self._sizes = np.r_[solution.revisit_sizes, np.ones(count)][:count]
        guessed = solution.model.guess_sigmas.any(axis=0) if solution.model else np.zeros(0)
        self._is_wrong_step = np.r_[guessed, np.zeros(count)][:count] > 0

    def all(self) -> list[str]:
        judged, verdicts = self._judged, self._verdicts
        reasons = np.full(len(judged.table), "", object)
        is_plain = ~(self._off.sigmas > judged.config.gate)
        is_plain &= ~(verdicts.probabilities < _PLAIN_PROBABILITY)
        for row in np.flatnonzero(verdicts.accepted & ~is_plain).tolist():
            reasons[row] = self._of_accepted(row)
        for row in np.flatnonzero(verdicts.pending).tolist():
            reasons[row] = self._of_pending(row)
        for row in np.flatnonzero(self._is_wrong_step).tolist():
            reasons[row] = (
                "is a wrong step: the loops or priors beyond it agree only without it, and put "
                f"its end {self._offset(row)} away"
            )
        for row, verdict in judged.overrules.items():
            if row < len(reasons):
                reasons[row] = f"is {_OVERRULED[verdict]} by you, and off by {self._offset(row)}"
        rejected = np.flatnonzero(~verdicts.accepted & (reasons == ""))
        if not len(rejected):
            return reasons.tolist()
        if judged.solution.model and judged.uncertainty and judged.misses:
            reasons[rejected] = self._of_failed_cycles(rejected, judged.uncertainty, judged.misses)
        else:
            reasons[rejected] = self._of_failed_rotations(rejected)
        return reasons.tolist()

    def _offset(self, row: int) -> str:
        return offset(self._off.metres[row], self._off.degrees[row])

    def _how_far(self, row: int) -> str:
        return f"{self._offset(row)}, or {rounded(self._off.sigmas[row])} sigmas"

    def _chance(self, row: int) -> str:
        return f"{chance(self._verdicts.probabilities[row])} likely to be true"

    def _of_accepted(self, row: int) -> str:
        if self._verdicts.probabilities[row] < _PLAIN_PROBABILITY:
            return f"is accepted, but only {self._chance(row)}: it is off by {self._how_far(row)}"
        if self._sizes[row] > 1:
            why = f"as one of {self._sizes[row]:.0f} loops that agree with their neighbours"
        elif not self._judged.solution.model:
            why = "as its rotation still fits"
        elif self._sizes[row] == 0:
            why = "as a step that no cycle proves wrong"
        else:
            why = "as a noisy true edge is likelier than a false one that comes so near"
        weight = chance(self._verdicts.weights[row])
        return f"is off by {self._how_far(row)}, but is kept, at {weight} of its weight, {why}"

    def _of_pending(self, row: int) -> str:
        if math.isnan(self._verdicts.probabilities[row]):
            return NOT_WEIGHED
        support = "a second loop" if self._sizes[row] <= 1 else "more loops"
        if self._judged.config.monocular:
            support = "a full solve"
        return (
            f"waits for {support}: it is {self._chance(row)}, and would move the robot by "
            f"{self._offset(row)}"
        )

    def _of_failed_rotations(self, rows: np.ndarray) -> list[str]:
        """View graphs and the paper's method judge nothing else."""
        off, accepted = self._off.degrees, self._verdicts.accepted
        usual = degrees(float(np.median(off[accepted]))) if accepted.any() else degrees(0)
        by = "the other cameras' edges" if self._judged.is_view_graph else "the paper's filter"
        return [
            f"is ruled out by {by}: its rotation is {degrees(off[row])} off, where an accepted "
            f"one's is typically {usual}"
            for row in rows.tolist()
        ]

    def _of_failed_cycles(self, rows: np.ndarray, uncertainty: Uncertainty, misses: Misses) -> list:
        table, verdicts = self._judged.table, self._verdicts
        on_map = Misses(misses.errors[rows], misses.covariances[rows])
        on_odometry = uncertainty.against_the_odometry(table[rows])
        fits_map = self._off.sigmas[rows] < _FITS_SIGMAS
        is_pinned = ~fits_map & (on_odometry.sigmas() < self._judged.config.gate)
        loops = np.flatnonzero(verdicts.accepted & (verdicts.kinds == LOOP))
        pinned = rows[is_pinned]
        named = pinned[np.argsort(self._off.sigmas[pinned])[:_MOST_NAMED]]
        found = uncertainty.loops_on_cycles(table[named], table[loops])
        rivals = {row: loops[on_cycle] for row, on_cycle in zip(named.tolist(), found, strict=True)}

        sentences = []
        by_map = _allowances(on_map, "the map could be off by")
        by_odometry = _allowances(on_odometry, "the odometry could have drifted")
        for k, row in enumerate(rows.tolist()):
            others = self._sizes[row] - 1
            with_it = f"the {others:.0f} other loops" if others > 1 else "the other loop"
            with_it += " of its revisit"
            if fits_map[k]:
                alone = f"with {with_it}" if others else "alone"
                sentence = (
                    f"is off by only {self._how_far(row)}, but a false loop could come as near: "
                    f"{alone}, it is {self._chance(row)}"
                )
            else:
                sentence = by_odometry[k]
                if is_pinned[k]:
                    sentence = self._contradiction(rivals.get(row)) + by_map[k]
                if others:
                    sentence += f"; it falls with {with_it}"
            sentences.append(sentence)
        return sentences

    def _contradiction(self, on_cycle: np.ndarray | None) -> str:
        if on_cycle is None:
            return "contradicts what is accepted: it "
        if not len(on_cycle):
            return "contradicts the priors: it " if self._judged.solution.alignment else ""
        row = on_cycle[self._sizes[on_cycle].argmax()]
        edge, size = self._judged.edges[row], self._sizes[row]
        which = f"the {size:.0f} loops around" if size > 1 else "the loop"
        return f"contradicts {which} {edge.source}-{edge.target}: it "


def _allowances(misses: Misses, allows: str) -> list[str]:
    """Each miss in its worse part, beside what three sigmas are in that direction."""
    turns = np.linalg.norm(misses.errors[:, _ROTATION], axis=1)
    shifts = np.linalg.norm(SPATIAL.exp(misses.errors).t, axis=0)
    of_turns, of_shifts = misses.sigmas(_ROTATION), misses.sigmas(_TRANSLATION)
    sentences = []
    for k, together in enumerate(misses.sigmas()):
        size, sigmas, unit = shifts[k], of_shifts[k], metres
        if of_turns[k] > sigmas:
            size, sigmas, unit = math.degrees(turns[k]), of_turns[k], degrees
        if sigmas > _FITS_SIGMAS:
            allowed = unit(size * hyper.STANDS_OUT / sigmas)
            sentences.append(f"misses by {unit(size)}, where {allows} {allowed}")
        else:
            both = offset(shifts[k], math.degrees(turns[k]))
            sentences.append(f"misses by {both}, which together are {rounded(together)} sigmas")
    return sentences
