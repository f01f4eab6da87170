"""When a solve is worth its time. Full solves thin out as the graph grows, so they stay linear."""

import numpy as np

from rotavg_ros.core.measurements.graph import Graph

_SHORT_CYCLES = 64  # edges that may wait for an update when no loop comes
_FIRST_REVIEW = 8  # cycles
_GROWTH = 4
_DISSENT = 1  # edges in a row that agree with each other, and are not accepted


class Schedule:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._dissent, self._reviewed = graph, _DISSENT, 0

    def update_due(self, judged: int, unordered: bool) -> bool:
        graph = self._graph
        waiting = graph.last_cycle - judged
        if unordered:
            return waiting > judged / 4
        urgent = max(graph.last_loop, graph.last_join) > judged
        return urgent or waiting > max(_SHORT_CYCLES, judged / 50)

    def optimize_due(self, dissent: list[int]) -> bool:
        cycles = len(self._graph.edges) - len(self._graph.keys)
        return (
            cycles >= max(_FIRST_REVIEW, _GROWTH * self._reviewed) or len(dissent) >= self._dissent
        )

    def reviewed(self, dissent: list[int], weights: np.ndarray, keyframes: int) -> None:
        """Ask for a longer run of dissent next time, unless this one proved right."""
        self._reviewed = len(weights) - keyframes
        if len(dissent) >= self._dissent:
            rows = [row for row in dissent if row < len(weights)]
            self._dissent = _DISSENT if weights[rows].any() else 2 * len(dissent)
