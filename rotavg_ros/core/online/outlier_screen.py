"""Turn away at once the loops that the odometry alone rules out.

Only a run of such loops that agree with each other is worth weighing: it can show a wrong step.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from rotavg_ros.core.measurements.edge_table import ODOMETRY
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.online.live_poses import LivePoses
from rotavg_ros.core.online.scalar_edges import ScalarNoise
from rotavg_ros.core.online.scalar_poses import ScalarPose, compose, difference, inverse

_RECENT = 8  # outliers, among which a run goes on; the others in between are unrelated ones


class Drift(NamedTuple):
    """A bound on a path's error: root mean squares over all axes, in radians and metres."""

    turn: float
    shift: float

    @staticmethod
    def of(variances: list[float]) -> "Drift":
        return Drift(math.sqrt(sum(variances[:3])), math.sqrt(sum(variances[3:])))

    def then(self, other: "Drift", metres: float = 0.0) -> "Drift":
        """With a further path of that length."""
        turn = math.hypot(self.turn, other.turn)
        return Drift(turn, math.hypot(self.shift, other.shift) + turn * metres)

    def sigmas(self, error: list[float]) -> float:
        turn, shift = math.hypot(*error[:3]), math.hypot(*error[3:])
        return max(turn / (self.turn + 1e-30), shift / (self.shift + 1e-30))


class NewLoop(NamedTuple):
    older: int
    newer: int
    wanted: ScalarPose  # where it puts the newer keyframe
    variances: list[float]


class _Outlier(NamedTuple):
    loop: NewLoop
    move: ScalarPose  # what it asks of the keyframes around its newer end
    run: int  # how many agree with it so far, itself included


class OutlierScreen:
    """`solved_drift` gives the odometry's between two keyframes that are not in the tail."""

    def __init__(
        self, noise: ScalarNoise, step_length: float, solved_drift: Callable[[int, int], Drift]
    ) -> None:
        self._noise, self._step_length, self._solved_drift = noise, step_length, solved_drift
        self._recent = deque[_Outlier](maxlen=_RECENT)
        self._tail_first = self._tail_end = 0  # as far as it is summed
        self._tail_drift, self._tail_metres = Drift(0, 0), 0.0

    def rules_out(
        self, loop: NewLoop, graph: Graph, live: LivePoses, gate: float, run_worth_weighing: int
    ) -> bool:
        if run_worth_weighing <= 1:
            return False
        last_solved = live.solved.size - 1
        self._sum_tail(graph, last_solved + 1, loop.newer + 1)
        drift = self._solved_drift(min(loop.older, last_solved), min(loop.newer, last_solved))
        drift = drift.then(self._tail_drift, self._tail_metres).then(Drift.of(loop.variances))
        limit, pose = hyper.HOPELESS_GATES * gate, live[loop.newer]
        if not drift.sigmas(difference(pose, loop.wanted)) > limit:
            return False
        agreeing = (other.run for other in self._recent if self._agree(loop, pose, other, limit))
        run = 1 + max(agreeing, default=0)
        self._recent.append(_Outlier(loop, compose(loop.wanted, inverse(pose)), run))
        return run < run_worth_weighing

    def _agree(self, loop: NewLoop, pose: ScalarPose, other: _Outlier, limit: float) -> bool:
        apart = abs(loop.older - other.loop.older), abs(loop.newer - other.loop.newer)
        if max(apart) > hyper.REVISIT_KEYFRAMES:
            return False
        own = Drift.of(loop.variances)
        between = Drift.of([variance * sum(apart) for variance in self._noise.typical[ODOMETRY]])
        drift = own.then(between, max(apart) * self._step_length).then(own)
        return drift.sigmas(difference(compose(other.move, pose), loop.wanted)) < limit

    def _sum_tail(self, graph: Graph, first: int, end: int) -> None:
        if first != self._tail_first:
            self._tail_first = self._tail_end = first
            self._tail_drift, self._tail_metres = Drift(0, 0), 0.0
        for row in graph.first_edge[self._tail_end : end]:
            step = graph.edges[row]
            self._tail_drift = self._tail_drift.then(
                Drift.of(self._noise.variances(step, ODOMETRY))
            )
            self._tail_metres += math.hypot(*step.translation or ())
        self._tail_end = max(self._tail_end, end)
