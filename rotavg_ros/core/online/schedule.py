"""When a solve is worth its time. Full solves thin out as the graph grows, so they stay linear."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.measurements.anchors import PriorStore
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.table import KINDS, ODOMETRY

_SHORT_CYCLES = 64  # edges that may wait for an update when no loop comes
_FIRST_REVIEW = 8  # cycles
_GROWTH = 8  # of the cycles
_BENT_GROWTH = 1.5  # of the keyframes, where loops have bent the map
_IDLE_SIGMAS = 3.0  # of one step's noise: a solve that turns the keyframes by less was idle
_MOST_IDLE = 3
_DISSENT = 1  # edges in a row that agree with each other, and are not accepted
_REST = 1.01  # what the keyframes grow by before dissent is heard again
_TILTS = 10  # priors without a position that may wait for an update
_PRIOR_GROWTH = 1.5
_PRIOR_DISSENT = 8  # rejected priors more than a third of those since the last full solve


class Schedule:
    def __init__(self, graph: Graph) -> None:
        self._graph, self.dissent, self._reviewed = graph, _DISSENT, 0
        self._keyframes = 0  # at the last full solve
        self._idle = 0  # full solves in a row

    def update_due(self, judged: int, unordered: bool) -> bool:
        graph = self._graph
        waiting = graph.last_cycle - judged
        if unordered:
            return waiting > judged / 4
        urgent = max(graph.last_loop, graph.last_join) > judged
        return urgent or waiting > max(_SHORT_CYCLES, judged / 50)

    def optimize_due(self, dissent: list[int], bent: bool) -> bool:
        count = len(self._graph.keys)
        enough = max(_FIRST_REVIEW, _GROWTH * (1 + self._idle) * self._reviewed)
        grown = len(self._graph.edges) - count >= enough
        grown |= bent and count > _BENT_GROWTH ** (1 + self._idle) * self._keyframes
        return grown or (len(dissent) >= self.dissent and count >= int(_REST * self._keyframes))

    @staticmethod
    def priors_due(priors: PriorStore, followed: int) -> bool:
        waiting = len(priors.placed) - followed
        return priors.last_position > followed or waiting >= (_TILTS if followed else 1)

    @staticmethod
    def regrounding_due(weights: np.ndarray, solved: int) -> bool:
        """Whether the priors have grown much, or the map has strayed from them."""
        rejected, new = np.count_nonzero(weights[solved:] == 0), len(weights) - solved
        strayed = rejected > new / 3 + max(_PRIOR_DISSENT, solved / 50)
        return bool(strayed) or len(weights) >= max(_FIRST_REVIEW, _PRIOR_GROWTH * solved)

    def reviewed(self, dissent: list[int], before: Poses, solution: Solution) -> None:
        """Wait longer, unless the solve moved the poses `before` it or bore dissent out."""
        weights, keyframes = solution.weights, before.size
        turn = so3.angle(so3.multiply(solution.poses.R, so3.conjugate(before.R))).mean()
        idle = turn < _IDLE_SIGMAS * solution.sigmas.get(KINDS[ODOMETRY], [0.0])[0]
        self._idle = (
            min(self._idle + 1, _MOST_IDLE) if idle and self._reviewed >= _FIRST_REVIEW else 0
        )
        self._reviewed, self._keyframes = len(weights) - keyframes, keyframes
        if len(dissent) >= self.dissent:
            rows = [row for row in dissent if row < len(weights)]
            self.dissent = _DISSENT if weights[rows].any() else 2 * len(dissent)
