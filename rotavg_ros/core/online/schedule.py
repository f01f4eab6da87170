"""When a solve is worth its time. Full solves thin out as the graph grows, so they stay linear."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge_table import KINDS, ODOMETRY, ROTATION
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.prior_store import PriorStore
from rotavg_ros.core.model.solution import Solution

# Near edges correct little, so they wait for a loop, or until they are this many and this share.
_MOST_NEAR_EDGES, _MOST_SHARE = 64, 1 / 50
_VIEW_GRAPH_GROWTH = 1 / 4  # of its edges; it has no fast update
_MOST_TILTS = 10  # priors without a position that may wait, since each moves the map little

_FIRST_CYCLES = 8  # or priors: from so many, a full solve has something to learn
_CYCLE_GROWTH = 8  # The noise levels are then about three times as well known.
_KEYFRAME_GROWTH = 1.5  # where large corrections have bent the map
_PRIOR_GROWTH = 1.5  # The fixed-lag smoother sees only a sample of those in between.
_IDLE_SIGMAS = 3.0  # of one step's noise: a solve that turns the keyframes by less was idle
_MOST_IDLE = 3  # solves in a row that each lengthen the wait, which must stay finite
_GROWTH_BETWEEN_RUNS = 1.01  # of the keyframes, or a burst of false loops would stall a large graph
# Some graphs are contradicted all along. The full solves that this brings may, all together, solve
# so many edges, which takes seconds; and beyond that the whole graph so many times.
_FREE_EDGES, _MOST_TIMES_OVER = 15_000, 3
_REJECTED_PRIOR_SHARE = 1 / 3  # of the new ones: more than faults explain, so the map has strayed
_REJECTED_PRIORS = 8  # beyond that share; or `_MOST_SHARE` of the old ones, if that is more


class Schedule:
    def __init__(self, graph: Graph, priors: PriorStore) -> None:
        self._graph, self._priors = graph, priors
        self._solved_cycles = self._solved_keyframes = 0  # at the last full solve
        self._idle_solves = 0
        self._charged_edges = 0  # summed over the full solves that a contradiction has called for
        # So many rejected edges that agree call for a full solve. It doubles if they were false.
        self.run_worth_a_solve = 1

    def update_due(self, seen_edges: int, is_view_graph: bool) -> bool:
        graph = self._graph
        waiting = graph.last_cycle - seen_edges
        if is_view_graph:
            return waiting > seen_edges * _VIEW_GRAPH_GROWTH
        is_urgent = max(graph.last_loop, graph.last_join) > seen_edges
        return is_urgent or waiting > max(_MOST_NEAR_EDGES, seen_edges * _MOST_SHARE)

    def update_due_for_priors(self, seen_priors: int) -> bool:
        waiting = len(self._priors.attached) - seen_priors
        has_new_fix = self._priors.last_position > seen_priors
        return has_new_fix or waiting >= (_MOST_TILTS if seen_priors else 1)

    @property
    def has_grown_severalfold(self) -> bool:
        """In cycles, since the last full solve."""
        cycles, patience = len(self._graph.edges) - len(self._graph.keys), 1 + self._idle_solves
        return cycles >= max(_FIRST_CYCLES, _CYCLE_GROWTH * patience * self._solved_cycles)

    @property
    def is_within_budget(self) -> bool:
        """Whether a full solve may run only because edges contradict the solution."""
        edges = len(self._graph.edges)
        return self._charged_edges + edges <= _FREE_EDGES + _MOST_TIMES_OVER * edges

    def is_contradicted(self, rejected_run: list[int], is_bent: bool) -> bool:
        keyframes, patience = len(self._graph.keys), 1 + self._idle_solves
        if is_bent and keyframes > _KEYFRAME_GROWTH**patience * self._solved_keyframes:
            return True
        has_grown = keyframes >= int(_GROWTH_BETWEEN_RUNS * self._solved_keyframes)
        return has_grown and len(rejected_run) >= self.run_worth_a_solve

    @staticmethod
    def full_solve_due_for_priors(weights: np.ndarray, solved_priors: int) -> bool:
        """Whether the priors, with these `weights`, have grown much, or the map has left them."""
        new = weights[solved_priors:]
        tolerated = len(new) * _REJECTED_PRIOR_SHARE
        tolerated += max(_REJECTED_PRIORS, solved_priors * _MOST_SHARE)
        has_grown = len(weights) >= max(_FIRST_CYCLES, _PRIOR_GROWTH * solved_priors)
        return has_grown or bool(np.count_nonzero(new == 0) > tolerated)

    def charge_budget(self) -> None:
        self._charged_edges += len(self._graph.edges)

    def note_full_solve(self, rejected_run: list[int], before: Poses, solution: Solution) -> None:
        """Wait longer, unless it has moved the poses `before` it, or accepted some of the run."""
        turn = so3.angle(so3.multiply(solution.poses.R, so3.conjugate(before.R))).mean()
        step_sigmas = solution.sigmas.get(KINDS[ODOMETRY], np.zeros(2))
        was_idle = turn < _IDLE_SIGMAS * step_sigmas[ROTATION]
        if was_idle and self._solved_cycles >= _FIRST_CYCLES:
            self._idle_solves = min(self._idle_solves + 1, _MOST_IDLE)
        else:
            self._idle_solves = 0
        self._solved_keyframes = before.size
        self._solved_cycles = solution.edge_count - before.size
        if len(rejected_run) >= self.run_worth_a_solve:
            judged = [row for row in rejected_run if row < solution.edge_count]
            self.run_worth_a_solve = 1 if solution.weights[judged].any() else 2 * len(rejected_run)
