"""Loops that the odometry rules out. Only a run of them can show that the odometry is wrong."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.table import ODOMETRY
from rotavg_ros.core.model import priors
from rotavg_ros.core.online.live import LivePoses, Row, compose, inverse
from rotavg_ros.core.online.plain import PlainNoise, difference

_RECENT = 8  # strays, among which a run goes on


class Doubt(NamedTuple):
    """At most how far off a way is: root mean squares over all axes, in radians and metres."""

    turn: float
    shift: float

    @staticmethod
    def of(variances: list[float]) -> "Doubt":
        return Doubt(math.sqrt(sum(variances[:3])), math.sqrt(sum(variances[3:])))

    def then(self, other: "Doubt", metres: float = 0.0) -> "Doubt":
        """With a further way of that length."""
        turn = math.hypot(self.turn, other.turn)
        return Doubt(turn, math.hypot(self.shift, other.shift) + turn * metres)

    def sigmas(self, error: list[float]) -> float:
        turn, shift = math.hypot(*error[:3]), math.hypot(*error[3:])
        return max(turn / (self.turn + 1e-30), shift / (self.shift + 1e-30))


class _Stray(NamedTuple):
    older: int
    newer: int
    move: Row  # what it asks of the keyframes around its newer end
    run: int


class Strays:
    def __init__(self, noise: PlainNoise, step: float, known: Callable[[int, int], Doubt]) -> None:
        """`known` gives the doubt between two keyframes that are not in the tail."""
        self._noise, self._step, self._known = noise, step, known
        self._recent = deque[_Stray](maxlen=_RECENT)
        self._first = self._end = 0  # of the tail, as far as it is summed
        self._tail, self._metres = Doubt(0, 0), 0.0

    def ruled_out(
        self,
        graph: Graph,
        live: LivePoses,
        ends: tuple[int, int],
        wanted: Row,
        variances: list[float],
        gate: float,
        heard: int,
    ) -> bool:
        """Whether a loop that wants the newer of its `ends` at that pose can be turned away.

        Not if it makes a run of `heard` such loops that agree.
        """
        if heard <= 1:
            return False
        (older, newer), last, own = ends, live.solved.size - 1, Doubt.of(variances)
        self._sum_tail(graph, last + 1, newer + 1)
        doubt = self._known(min(older, last), min(newer, last))
        doubt = doubt.then(self._tail, self._metres).then(own)
        limit, pose = priors.HOPELESS_GATES * gate, live[newer]
        if not doubt.sigmas(difference(pose, wanted)) > limit:
            return False
        run, step = 1, self._noise.typical[ODOMETRY]
        for other in self._recent:
            apart = abs(older - other.older), abs(newer - other.newer)
            if max(apart) <= priors.REVISIT_KEYFRAMES:
                between = Doubt.of([variance * sum(apart) for variance in step])
                doubt = own.then(between, max(apart) * self._step).then(own)
                if doubt.sigmas(difference(compose(other.move, pose), wanted)) < limit:
                    run = max(run, other.run + 1)
        self._recent.append(_Stray(older, newer, compose(wanted, inverse(pose)), run))
        return run < heard

    def _sum_tail(self, graph: Graph, first: int, end: int) -> None:
        if first != self._first:
            self._first, self._end, self._tail, self._metres = first, first, Doubt(0, 0), 0.0
        for row in graph.first_edge[self._end : end]:
            edge = graph.edges[row]
            self._tail = self._tail.then(Doubt.of(self._noise.variances(edge, ODOMETRY)))
            self._metres += math.hypot(*edge.translation or ())
        self._end = max(self._end, end)
