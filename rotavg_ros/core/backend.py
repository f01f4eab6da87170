"""The engine that batch solving, online solving and the node share."""

import math
import threading
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.errors import BREAKDOWNS, RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.graph import NO_STAMP, Graph
from rotavg_ros.core.measurements.table import KINDS, LOOP, Edges, kinds_of
from rotavg_ros.core.online.live import LivePoses
from rotavg_ros.core.online.schedule import Schedule
from rotavg_ros.core.results import Pose, Status, Trajectory, Verdicts
from rotavg_ros.core.solve import Solved, solve

_BATCH = 256  # edges stored under one hold of the lock


class Backend:
    """A growing pose graph and its solution.

    In batch, call `add_edges` and `optimize`. Online, call `add_edge` for each edge, `update` when
    `update_due` and `optimize` when `optimize_due`. Each of the three may have its own thread:
    none waits for a solve in a later one.
    """

    def __init__(self, config: Config | None = None) -> None:
        self.config = config or Config()
        self._graph = Graph()
        self._schedule = Schedule(self._graph)
        self._now = Solution(Poses.identity(0), np.zeros(0), np.zeros(0))
        self._solved = Solved(self._now)
        self._live = LivePoses(self._now.poses, self._now.terms)
        # Taken in this order. The last guards the graph and what is handed out, and only briefly.
        self._optimizing, self._updating, self._lock = (threading.Lock() for _ in range(3))

    def add_edge(self, edge: Edge) -> bool:
        """Store an edge in constant time, and place a new keyframe. False if it is a repeat."""
        return self.add_edges((edge,)) == 1

    def add_edges(self, edges: Iterable[Edge]) -> int:
        """Store many edges, and return how many were new."""
        graph, config, added, rest = self._graph, self.config, 0, iter(edges)
        while batch := list(islice(rest, _BATCH)):
            with self._lock:
                try:
                    for edge in batch:
                        added += graph.add(edge, config.max_keyframes, config.max_edges)
                finally:
                    self._live.extend(graph, len(graph.keys))
        return added

    @property
    def update_due(self) -> bool:
        """Whether a loop, or a good many short cycles, wait for `update`."""
        return self._schedule.update_due(len(self._now.weights), self._solved.unordered)

    @property
    def optimize_due(self) -> bool:
        """Whether `optimize` is worth its time now: much is new, or edges contest the solution."""
        tracker = self._solved.tracker
        due = self._schedule.optimize_due(self._solved.dissent) or bool(
            tracker and tracker.outgrown(len(self._graph.keys))
        )
        return due and not self.settled

    @property
    def settled(self) -> bool:
        """Whether `optimize` has seen every cycle, under the present settings."""
        solved, last_cycle = self._solved, self._graph.last_cycle
        seen = last_cycle <= len(solved.solution.weights) and solved.config == self.config
        return seen or not last_cycle

    def update(self) -> None:
        """Take in all that has arrived, quickly: test the new cycles and correct every keyframe."""
        with self._updating:
            solved = self._solved
            if self._graph.last_cycle <= len(self._now.weights):
                return
            tracker = solved.tracker if self.config.method == "robust" else None
            count, edges = self._sizes()
            if tracker and tracker.can_take(edges):
                self._publish(solved := self._caught_up(solved, count, edges))
                if solved.tracker and not solved.tracker.contested:
                    return
            self._publish(self._solve(final=False))

    def optimize(self) -> None:
        """Finish all pending work: judge every edge afresh, solve, refine and calibrate."""
        with self._optimizing:
            if self.settled:
                return
            solved = self._solve(final=True)
            solved = self._caught_up(solved, *self._sizes())  # Most of it, while updates go on.
            with self._updating:
                if len(solved.solution.weights) >= len(self._solved.solution.weights):
                    self._publish(self._caught_up(solved, *self._sizes()))

    def _sizes(self) -> tuple[int, Edges]:
        with self._lock:
            count, edge_count = len(self._graph.keys), len(self._graph.edges)
        return count, self._graph.arrays(edge_count)

    def _solve(self, final: bool) -> Solved:
        config, (count, edges) = self.config, self._sizes()
        warm = not final and self._graph.last_join <= len(self._now.weights)
        order, live = self._graph.timeline(count, edges)[0], self._poses(count) if warm else None
        solved = solve(edges, order, config, live, final)
        self._schedule.reviewed(self._solved.dissent, solved.solution.weights, count)
        return solved

    def _caught_up(self, solved: Solved, count: int, edges: Edges) -> Solved:
        """With the edges since then taken in; without its tracker, if that breaks down on them."""
        try:
            if solved.tracker and len(solved.now.weights) < min(self._graph.last_cycle, len(edges)):
                solved.tracker.advance(count, edges, self.config)
        except BREAKDOWNS:
            return replace(solved, tracker=None, last=solved.now)
        return solved

    def _publish(self, solved: Solved) -> None:
        now = solved.now
        live = LivePoses(now.poses, now.terms)
        with self._lock:
            count = len(self._graph.keys)
        live.extend(self._graph, count)
        with self._lock:
            live.extend(self._graph, len(self._graph.keys))
            self._solved, self._now, self._live = solved, now, live

    def _poses(self, count: int) -> Poses:
        live = self._live
        return live.solved.followed_by(live.tail_poses(count)).take(np.arange(count))

    def __contains__(self, key: Key) -> bool:
        with self._lock:
            return key in self._graph.index

    def pose(self, key: Key) -> Pose:
        """One keyframe's pose, in constant time."""
        with self._lock:
            if key not in self._graph.index:
                raise RotavgError(f"no keyframe has the key {key!r}")
            index = self._graph.index[key]
            row, stamp = self._live[index], self._graph.stamps[index]
        return Pose(key, None if stamp == NO_STAMP else stamp, row[4:], row[:4])

    def newest(self) -> Pose | None:
        """The keyframe that arrived last, or None if there is none yet."""
        return self.pose(self._graph.keys[-1]) if self._graph.keys else None

    def trajectory(self) -> Trajectory:
        count, edges = self._sizes()
        if not count:
            return Trajectory([], np.zeros((0, 3)), np.zeros((0, 4)), None, np.zeros(0, int))
        order, stamps = self._graph.timeline(count, edges)
        poses, rank = self._poses(count).take(order), np.argsort(order)
        parts = np.unique(components(count, rank[edges.i], rank[edges.j]), return_inverse=True)[1]
        keys = [self._graph.keys[index] for index in order.tolist()]
        return Trajectory(
            keys, poses.t.T, poses.R.T, None if stamps[0] == NO_STAMP else stamps, parts
        )

    def edges(self) -> list[Edge]:
        """Every stored edge, rejected or not, in the order of arrival."""
        return self._graph.edges.copy()

    def verdicts(self) -> Verdicts:
        verdicts = self._verdicts()
        return replace(verdicts, kinds=np.array(KINDS)[verdicts.kinds])

    def _verdicts(self) -> Verdicts:
        """With the kinds as numbers."""
        count, edges = self._sizes()
        now, unseen = self._now, np.zeros(len(edges))
        weights = np.r_[now.weights, unseen][: len(edges)]
        chances = np.r_[now.chances, unseen + np.nan][: len(edges)]
        # An edge that brings a keyframe holds from the start.
        steps = np.array(self._graph.first_edge[:count], np.intp)
        steps = steps[steps >= len(now.weights)]
        weights[steps] = chances[steps] = 1
        rank = np.argsort(self._graph.timeline(count, edges)[0]) if count else steps
        kinds = kinds_of(np.abs(rank[edges.j] - rank[edges.i]))
        return Verdicts(kinds, weights, weights > 0, (weights == 0) & ~(chances <= 0.5), chances)

    def status(self) -> Status:
        verdicts, now = self._verdicts(), self._now
        rejected, loops = ~verdicts.accepted & ~verdicts.pending, verdicts.kinds == LOOP
        scale, *drift = now.terms.tolist()
        return Status(
            keyframes=len(self._graph.keys),
            edges=len(loops),
            components=self._graph.components,
            loops_accepted=int(np.sum(loops & verdicts.accepted)),
            loops_rejected=int(np.sum(loops & rejected)),
            edges_rejected=int(rejected.sum()),
            edges_pending=int(verdicts.pending.sum()),
            iterations=now.iterations,
            sigma_deg={kind: math.degrees(sigma[0]) for kind, sigma in now.sigmas.items()},
            sigma_m={kind: float(sigma[1]) for kind, sigma in now.sigmas.items() if sigma[1]},
            drift_deg_per_m=tuple(map(math.degrees, drift)) if any(drift) else None,
            turn_scale=1 / (1 - scale) if scale else None,
        )
