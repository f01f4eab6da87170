"""Most loops need no correction of the whole map: they hold, or nearly, or cannot be true at all.

This check decides those in plain floats. The loops that it accepts are *deferred*: they enter the
whole map with the next correction, many at once. Those that it rules out are not weighed again,
unless later ones agree with them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.measurements.edge_table import LOOP, NEAR_SPAN, ODOMETRY
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.growing_inverse import CAPACITY
from rotavg_ros.core.online.live_poses import LivePoses
from rotavg_ros.core.online.outlier_screen import Drift, NewLoop, OutlierScreen
from rotavg_ros.core.online.scalar_edges import UNMEASURED, ScalarNoise
from rotavg_ros.core.online.scalar_poses import compose, difference
from rotavg_ros.core.online.tail_correction import corrected_tail

_MOST_LOOPS = CAPACITY  # that are deferred; so many are worth a new factorisation
_MOST_EDGES = 256  # of any kind, so that no one correction has much to catch up on
_SMALL_GRAPH = 4000  # edges; beyond this a correction costs more, so more may wait in proportion
_TRUE, _FALSE, _PENDING = 1.0, 0.0, math.nan  # as probabilities


class Checked(NamedTuple):
    """What the check has made of some loops, as masks."""

    deferred: np.ndarray
    ruled_out: np.ndarray

    def take(self, part: slice) -> "Checked":
        return Checked(self.deferred[part], self.ruled_out[part])


class ConsistencyCheck:
    def __init__(
        self, edges: ModelledEdges, levels: np.ndarray, solved_drift: Callable[[int, int], Drift]
    ) -> None:
        self._noise, self._space = ScalarNoise(edges, levels), edges.space
        self._screen = OutlierScreen(self._noise, edges.motion.step_length, solved_drift)
        self._rotation_axes, self._translation_axes = edges.space.parts.sum(axis=0).tolist()
        self._is_metric = edges.motion.log_units is None  # Otherwise no miss is too far.
        self._last_pinned = self._pinned_before = 0  # the last two keyframes whose loop held
        self._deferred: list[int] = []  # rows of the graph's edges
        self._ruled_out: list[int] = []

    def hand_over(self, rows: np.ndarray) -> Checked:
        """Its verdicts on the loops in these rows, for the correction that takes them in."""
        checked = Checked(np.isin(rows, self._deferred), np.isin(rows, self._ruled_out))
        self._deferred, self._ruled_out = [], []
        return checked

    def decide(
        self,
        graph: Graph,
        published: tuple[Solution, LivePoses],
        *,
        edge_count: int,
        corrected_count: int,
        gate: float,
        run_worth_weighing: int,
    ) -> tuple[Solution, LivePoses] | None:
        """What is `published`, with verdicts up to `edge_count`; None if a new loop needs more.

        The first `corrected_count` edges are in the solution's poses. Near edges stay pending.
        """
        solution, live = published
        patience = max(corrected_count / _SMALL_GRAPH, 1)
        is_overdue = edge_count - corrected_count > patience * _MOST_EDGES
        has_joined_components = graph.last_join > corrected_count
        if is_overdue or has_joined_components or graph.last_loop <= solution.edge_count:
            return None

        probabilities, accepted_loops = [], []
        placed_by_loop: set[int] = set()  # These keyframes' steps close cycles, like loops.
        for row in range(solution.edge_count, edge_count):
            older, newer = sorted((graph.sources[row], graph.targets[row]))
            is_loop = newer - older > NEAR_SPAN
            if graph.first_edge[newer] == row:
                probability = _TRUE
                if is_loop:
                    placed_by_loop.add(newer)
            elif is_loop or (newer in placed_by_loop and newer - older == 1):
                judged = self._judged(row, graph, live, gate, run_worth_weighing)
                if judged is None:
                    return None
                probability, live = judged
                if not is_loop:
                    placed_by_loop.remove(newer)
            else:
                probability = _PENDING
            probabilities.append(probability)
            if is_loop and probability == _TRUE:
                accepted_loops.append(row)

        if placed_by_loop or len(self._deferred) + len(accepted_loops) > patience * _MOST_LOOPS:
            return None
        self._deferred += accepted_loops
        weights = np.concatenate([solution.weights, [p == _TRUE for p in probabilities]])
        every = np.concatenate([solution.probabilities, probabilities])
        return replace(solution, weights=weights, probabilities=every), live

    def _judged(
        self, row: int, graph: Graph, live: LivePoses, gate: float, run_worth_weighing: int
    ) -> tuple[float, LivePoses] | None:
        """The probability of an edge that closes a long cycle, and the poses after it."""
        older, newer = sorted((graph.sources[row], graph.targets[row]))
        edge, is_loop = graph.edges[row], newer - older > NEAR_SPAN
        wanted = compose(live[older], live.measured(graph, row, graph.sources[row] == older))
        variances = self._noise.typical[LOOP]
        if is_loop:
            variances = self._noise.variances(edge, LOOP, live.unit(graph.sources[row]))
        loop = NewLoop(older, newer, wanted, variances)
        if fitted := self._fitted(loop, graph, live, gate):
            return _TRUE, fitted
        may_rule_out = is_loop and self._is_metric
        if may_rule_out and self._screen.rules_out(loop, graph, live, gate, run_worth_weighing):
            self._ruled_out.append(row)
            return _FALSE, live
        return None

    def _fitted(
        self, loop: NewLoop, graph: Graph, live: LivePoses, gate: float
    ) -> LivePoses | None:
        """The poses at which a loop holds, if the keyframes since the last one can give that."""
        error = difference(live[loop.newer], loop.wanted)
        step_variances = self._noise.typical[ODOMETRY]
        axes = self._rotation_axes
        if loop.variances[3] < UNMEASURED:
            axes += self._translation_axes
        by_axis = zip(error, loop.variances, step_variances, strict=True)
        squared = sum(e * e / (of_loop + of_step) for e, of_loop, of_step in by_axis)
        if squared >= axes * hyper.STILL_SIGMAS**2:
            first = self._first_free_keyframe(loop, graph, live)
            if first <= loop.newer:
                tail, count = live.of_tail(first, loop.newer + 1), live.size
                variances = np.array(loop.variances), np.array(step_variances)
                tail, squared = corrected_tail(self._space, tail, np.array(error), *variances)
                live = live.ending_in(first, tail)
                live.extend(graph, count)
        if not squared < axes * (hyper.HOLDING_SIGMAS * gate / hyper.DEFAULT_GATE) ** 2:
            return None
        if loop.newer > self._last_pinned:
            self._pinned_before, self._last_pinned = self._last_pinned, loop.newer
        return live

    def _first_free_keyframe(self, loop: NewLoop, graph: Graph, live: LivePoses) -> int:
        pinned = self._pinned_before if loop.newer == self._last_pinned else self._last_pinned
        fixed = max(pinned, loop.older, live.solved.size - 1, loop.newer - hyper.REVISIT_KEYFRAMES)
        return graph.chain_start(fixed, loop.newer) + 1
