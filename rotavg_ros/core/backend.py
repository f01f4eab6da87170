"""The engine that batch solving, online solving and the node share."""

import math
import threading
from collections.abc import Iterable
from itertools import islice

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.graph import NO_STAMP, Graph
from rotavg_ros.core.measurements.table import KINDS, LOOP, Edges, kinds_of
from rotavg_ros.core.model.noise import Noise
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.live import LivePoses
from rotavg_ros.core.online.schedule import Schedule
from rotavg_ros.core.online.tracker import Tracker
from rotavg_ros.core.results import Pose, Status, Trajectory, Verdicts
from rotavg_ros.core.solve import solve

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
        empty = self._graph.arrays(0)
        self._tracker = Tracker(Solution(Poses.identity(0), np.zeros(0), Noise.prior(empty)), empty)
        self._live, self._weights = LivePoses(self._tracker.poses, None), self._tracker.weights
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
        return self._schedule.update_due(self._tracker, len(self._weights))

    @property
    def optimize_due(self) -> bool:
        """Whether `optimize` is worth its time now: much is new, or edges contest the solution."""
        return not self.settled and self._schedule.optimize_due(self._tracker)

    @property
    def settled(self) -> bool:
        """Whether `optimize` has seen every cycle, under the present settings."""
        solution, last_cycle = self._tracker.solution, self._graph.last_cycle
        seen = last_cycle <= len(solution.weights) and solution.config == self.config
        return seen or not last_cycle

    def update(self) -> None:
        """Take in all that has arrived, quickly: test the new cycles and correct every keyframe."""
        with self._updating:
            if self._can_track(self._tracker):
                self._advance(self._tracker, self._live)
                self._publish(self._tracker)
            elif self._graph.last_cycle > len(self._weights):
                self._publish(self._solve(warm=True))

    def optimize(self) -> None:
        """Finish all pending work: judge every edge afresh, solve, refine and calibrate."""
        with self._optimizing:
            if self.settled:
                return
            tracker = self._solve(warm=False)
            self._catch_up(tracker)  # Most of it, while updates go on.
            with self._updating:
                if len(tracker.solution.weights) >= len(self._tracker.solution.weights):
                    self._catch_up(tracker)
                    self._publish(tracker)

    def _sizes(self) -> tuple[int, Edges]:
        with self._lock:
            count, edge_count = len(self._graph.keys), len(self._graph.edges)
        return count, self._graph.arrays(edge_count)

    def _solve(self, warm: bool) -> Tracker:
        config, (count, edges) = self.config, self._sizes()
        start = self._poses(count) if warm and self._graph.last_join <= len(self._weights) else None
        solution = solve(edges, self._graph.timeline(count, edges)[0], config, start)
        tracker = Tracker(solution, edges)
        self._schedule.reviewed(self._tracker, solution)
        if self._can_track(tracker):
            tracker.prepare()
        return tracker

    def _can_track(self, tracker: Tracker) -> bool:
        return self.config.method == "robust" and not tracker.solution.unordered

    def _catch_up(self, tracker: Tracker) -> None:
        if self._can_track(tracker):
            self._advance(tracker, LivePoses(tracker.poses, tracker.solution.drift))

    def _advance(self, tracker: Tracker, live: LivePoses) -> None:
        count, edges = self._sizes()
        if len(edges) > len(tracker.weights):
            live.extend(self._graph, count)
            first_edges = np.array(self._graph.first_edge[tracker.poses.size : count], np.intp)
            joins = self._graph.last_join > len(tracker.weights)
            tracker.advance(edges, live.tail_poses(count), first_edges, joins, self.config)

    def _publish(self, tracker: Tracker) -> None:
        live = LivePoses(tracker.poses, tracker.solution.drift)
        with self._lock:
            count = len(self._graph.keys)
        live.extend(self._graph, count)
        with self._lock:
            live.extend(self._graph, len(self._graph.keys))
            self._tracker, self._live, self._weights = tracker, live, tracker.weights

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
        kinds, weights, pending = self._judged(*self._sizes())
        return Verdicts(np.array(KINDS)[kinds], weights, weights > 0, pending)

    def _judged(self, count: int, edges: Edges) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each edge's kind and weight, and whether it is pending."""
        judged = self._weights[: len(edges)]
        weights = np.r_[judged, np.zeros(len(edges) - len(judged))]
        pending = np.arange(len(edges)) >= len(judged)
        # An edge that brings a keyframe holds from the start.
        steps = np.array(self._graph.first_edge[:count], np.intp)
        steps = steps[steps >= len(judged)]
        weights[steps], pending[steps] = 1, False
        rank = np.argsort(self._graph.timeline(count, edges)[0]) if count else steps
        return kinds_of(np.abs(rank[edges.j] - rank[edges.i])), weights, pending

    def status(self) -> Status:
        (count, edges), tracker = self._sizes(), self._tracker
        kinds, weights, pending = self._judged(count, edges)
        rejected, solution = (weights == 0) & ~pending, tracker.solution
        return Status(
            keyframes=count,
            edges=len(edges),
            components=self._graph.components,
            loops_accepted=int(np.sum((kinds == LOOP) & (weights > 0))),
            loops_rejected=int(np.sum((kinds == LOOP) & rejected)),
            edges_rejected=int(rejected.sum()),
            edges_pending=int(pending.sum()),
            iterations=tracker.iterations,
            sigma_deg={kind: math.degrees(sigma[0]) for kind, sigma in solution.sigmas.items()},
            sigma_m={kind: float(sigma[1]) for kind, sigma in solution.sigmas.items() if sigma[1]},
            drift_deg_per_m=None
            if solution.drift is None
            else (*np.degrees(solution.drift).tolist(),),
        )
