"""When a solve is worth its time. Full solves thin out as the graph grows, so they stay linear."""

from rotavg_ros.core.edges import Edges
from rotavg_ros.core.pipeline import Solution
from rotavg_ros.core.tracker import Tracker

_SHORT_CYCLES = 64  # edges that may wait for an update when no loop comes
_FIRST_REVIEW = 20  # cycles
_GROWTH = 4
_DISSENT = 3  # rejected edges in a row that agree with each other


class Schedule:
    def __init__(self) -> None:
        # Both count the edges up to and including the last of its kind.
        self.last_cycle = self._last_loop = 0
        self._cycles = 0
        self._review_at, self._dissent = _FIRST_REVIEW, _DISSENT

    def closed_cycle(self, edge_count: int, is_loop: bool) -> None:
        self.last_cycle, self._cycles = edge_count, self._cycles + 1
        if is_loop:
            self._last_loop = edge_count

    def solved(self, edges: Edges, solution: Solution, before: Tracker) -> None:
        self._review_at = max(_FIRST_REVIEW, _GROWTH * (len(edges) - solution.poses.size))
        if len(before.dissent) >= self._dissent:
            # Ask for a longer run next time, unless this one was right.
            rows = [row for row in before.dissent if row < len(edges)]
            self._dissent = _DISSENT if solution.weights[rows].any() else 4 * self._dissent

    def update_due(self, judged: int, last_join: int, tracker: Tracker) -> bool:
        waiting = self.last_cycle - judged
        if tracker.solution.unordered:
            return waiting > judged / 4
        return max(self._last_loop, last_join) > judged or waiting > max(_SHORT_CYCLES, judged / 50)

    def optimize_due(self, tracker: Tracker) -> bool:
        return self._cycles >= self._review_at or len(tracker.dissent) >= self._dissent
