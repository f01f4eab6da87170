"""When a solve is worth its time. Full solves thin out as the graph grows, so they stay linear."""

from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.tracker import Tracker

_SHORT_CYCLES = 64  # edges that may wait for an update when no loop comes
_FIRST_REVIEW = 20  # cycles
_GROWTH = 4
_DISSENT = 1  # rejected edges in a row that agree with each other


class Schedule:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._dissent = graph, _DISSENT

    def update_due(self, tracker: Tracker, judged: int) -> bool:
        graph = self._graph
        waiting = graph.last_cycle - judged
        if tracker.solution.unordered:
            return waiting > judged / 4
        urgent = max(graph.last_loop, graph.last_join) > judged
        return urgent or waiting > max(_SHORT_CYCLES, judged / 50)

    def optimize_due(self, tracker: Tracker) -> bool:
        solution = tracker.solution
        reviewed = len(solution.weights) - solution.poses.size
        cycles = len(self._graph.edges) - len(self._graph.keys)
        grown = cycles >= max(_FIRST_REVIEW, _GROWTH * reviewed)
        return grown or len(tracker.dissent.longest) >= self._dissent

    def reviewed(self, before: Tracker, solution: Solution) -> None:
        """Ask for a longer run of dissent next time, unless this one proved right."""
        if len(before.dissent.longest) >= self._dissent:
            rows = [row for row in before.dissent.longest if row < len(solution.weights)]
            self._dissent = _DISSENT if solution.weights[rows].any() else 4 * self._dissent
