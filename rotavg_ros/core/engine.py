"""When and how the graph is solved, and the poses as they stand. `Backend` is its public face."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.follow import UNSOLVED, follow
from rotavg_ros.core.absolute.ground import Ground, World
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.errors import BREAKDOWNS
from rotavg_ros.core.measurements.anchors import PriorStore
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.overrules import Overrules
from rotavg_ros.core.measurements.table import ODOMETRY, Edges
from rotavg_ros.core.model.noise import by_part
from rotavg_ros.core.model.sender import Sender
from rotavg_ros.core.online.live import LivePoses
from rotavg_ros.core.online.schedule import Schedule
from rotavg_ros.core.solve import Solved, solve

_BATCH = 256  # edges stored under one hold of the lock


class Sizes(NamedTuple):
    """How much had arrived at one moment."""

    keyframes: int
    edges: Edges
    priors: int


class Shown(NamedTuple):
    """What is handed out. It is replaced whole."""

    solution: Solution
    live: LivePoses
    ground: Ground | None  # with the priors since the last full solve


class Engine:
    def __init__(self, config: Config) -> None:
        self.config, self.graph, self.overrules = config, Graph(), Overrules()
        self.priors = PriorStore(self.graph.index)
        self.resting: tuple[Key | None, Poses] = None, ORIGIN  # see `Backend.place`
        self._schedule = Schedule(self.graph)
        self._solved = Solved(nothing := Solution(Poses.identity(0), np.zeros(0), np.zeros(0)))
        self._unbent = LivePoses(nothing.poses, nothing.terms)  # as the edges alone have them
        self.shown = Shown(nothing, self._unbent, None)
        # Taken in this order. The last guards the graph and what is handed out, and only briefly.
        self._optimizing, self._updating, self.lock = (threading.Lock() for _ in range(3))

    def add_edges(self, edges: Iterable[Edge]) -> int:
        graph, config, added, rest = self.graph, self.config, 0, iter(edges)
        while batch := list(islice(rest, _BATCH)):
            with self.lock:
                if len(batch) == _BATCH and graph.add_closing(batch, config.max_edges):
                    added += _BATCH
                    continue
                known = len(graph.keys)
                try:
                    for edge in batch:
                        added += graph.add(edge, config.max_keyframes, config.max_edges)
                finally:
                    self.shown.live.extend(graph, len(graph.keys))
                    if self.priors.waiting:
                        self.priors.place(graph.keys[known:])
        return added

    @property
    def update_due(self) -> bool:
        schedule, shown = self._schedule, self.shown
        return (
            schedule.update_due(len(shown.solution.weights), self._solved.unordered)
            or schedule.priors_due(self.priors, len(shown.ground.weights) if shown.ground else 0)
            or self._overruled
        )

    @property
    def optimize_due(self) -> bool:
        solved, ground = self._solved, self.shown.ground
        tracker = solved.tracker
        due = (
            self._schedule.optimize_due(solved.dissent, bool(tracker and tracker.bent))
            or bool(tracker and tracker.unsure(len(self.graph.keys)))
            or bool(ground and self._schedule.regrounding_due(ground.weights, solved.priors))
        )
        return due and not self.settled

    @property
    def settled(self) -> bool:
        solved, last_cycle, priors = self._solved, self.graph.last_cycle, len(self.priors.placed)
        seen = last_cycle <= len(solved.solution.weights) and solved.config == self.config
        return (
            (seen or not (last_cycle or priors)) and priors == solved.priors and not self._overruled
        )

    @property
    def unordered(self) -> bool:
        """Whether it is a view graph."""
        return self._solved.unordered

    @property
    def _overruled(self) -> bool:
        return self.overrules.rows != self._solved.overrules

    def update(self) -> None:
        with self._updating:
            solved, shown = self._solved, self.shown
            if self._overruled:
                self._publish(self._solve(final=False))
            elif self.graph.last_cycle > len(shown.solution.weights):
                if self._loops_hold(solved, shown):
                    return
                tracker, sizes = (
                    solved.tracker if self.config.method == "robust" else None,
                    self.sizes(),
                )
                if tracker and tracker.can_take(sizes.edges):
                    self._publish(solved := self._caught_up(solved, sizes))
                    if solved.tracker and not solved.tracker.contested:
                        return
                self._publish(self._solve(final=False))
            elif len(self.priors.placed) > (len(shown.ground.weights) if shown.ground else 0):
                self._publish(solved)

    def _loops_hold(self, solved: Solved, shown: Shown) -> bool:
        if (
            not solved.tracker
            or self.config.method != "robust"
            or len(self.priors.placed) > solved.priors
        ):
            return False
        with self.lock:  # The live poses have every keyframe of these edges.
            count = len(self.graph.edges)
        run = max(self._schedule.dissent, 1 + solved.tracker.wary)
        facts = shown.solution, shown.live, len(solved.now.weights), self.config.gate, run
        try:
            taken = solved.tracker.holds.taken(self.graph, count, *facts)
        except BREAKDOWNS:
            return False
        if taken:
            with self.lock:
                taken[1].extend(self.graph, len(self.graph.keys))
                self.shown = Shown(*taken, shown.ground)
        return taken is not None

    def optimize(self) -> None:
        with self._optimizing:
            # New steps close no cycle, but they bear on what is typical, and so on the result.
            if self.settled and self._solved.solution.poses.size in (0, len(self.graph.keys)):
                return
            with self._updating:
                if self._solved.tracker:
                    self._solved.tracker.lighten()
            solved = self._solve(final=True)
            solved = self._caught_up(solved, self.sizes())  # Most of it, while updates go on.
            with self._updating:
                if len(solved.solution.weights) >= len(self._solved.solution.weights):
                    self._publish(self._caught_up(solved, self.sizes()))

    def sizes(self) -> Sizes:
        with self.lock:
            count, edges, priors = (
                len(self.graph.keys),
                len(self.graph.edges),
                len(self.priors.placed),
            )
        return Sizes(count, self.graph.arrays(edges), priors)

    def poses(self, count: int, shown: Shown) -> Poses:
        """The first `count` keyframes in the world."""
        poses = shown.live.first(count)
        if (frame := self.frame(shown)) is ORIGIN:
            return poses
        return frame.column @ poses

    def frame(self, shown: Shown) -> Poses:
        """What takes the live poses to the world."""
        key, pose = self.resting
        if shown.ground or (key is not None and key not in self.graph.index):
            return ORIGIN
        if key is None:  # The first keyframe stands at the origin.
            return pose
        row = np.array(shown.live[self.graph.index[key]])
        return pose @ Poses(row[:4], row[4:]).inverse()

    def _solve(self, final: bool) -> Solved:
        config, overrules, shown, (key, pose) = (
            self.config,
            self.overrules.rows,
            self.shown,
            self.resting,
        )
        count, edges, priors = self.sizes()
        warm = not final and self.graph.last_join <= len(shown.solution.weights)
        order, before = self.graph.timeline(count, edges)[0], self.shown.live.first(count)
        live = before if warm else None
        resting = self.graph.index.get(key, count) if key is not None else count
        world = World(self.priors.arrays(priors), resting if resting < count else order[0], pose)
        known = shown.solution.weights
        stands = config.filter == "cycles" and not (overrules or self._overruled)
        kept = known if stands and 2 * len(known) > len(edges) else None
        solved = solve(
            edges, order, config, live, final, world if priors else None, overrules, kept
        )
        self._schedule.reviewed(self._solved.dissent, before, solved.solution)
        return solved

    def _caught_up(self, solved: Solved, sizes: Sizes) -> Solved:
        """With the edges since then taken in; without its tracker, if that breaks down on them."""
        try:
            if solved.tracker and len(solved.now.weights) < min(
                self.graph.last_cycle, len(sizes.edges)
            ):
                solved.tracker.advance(sizes.keyframes, sizes.edges, self.config)
        except BREAKDOWNS:
            return replace(solved, tracker=None, last=solved.now)
        return solved

    def _publish(self, solved: Solved) -> None:
        now, graph = solved.now, self.graph
        with self.lock:
            count, priors = len(graph.keys), len(self.priors.placed)
        fresh = now is not self.shown.solution or self._unbent is self.shown.live
        unbent = LivePoses(now.poses, now.terms, now.stretch, now.step) if fresh else self._unbent
        live = unbent
        live.extend(graph, count)
        shown = Shown(now, live, now.ground)
        if priors > solved.priors:
            shown = self._followed(shown, solved.solution.poses.size, count, priors)
        with self.lock:
            shown.live.extend(graph, len(graph.keys))
            self._solved, self._unbent, self.shown = solved, unbent, shown

    def _followed(self, shown: Shown, solved: int, count: int, priors: int) -> Shown:
        now, model = shown.solution, shown.solution.model
        step = (model.sender if model else Sender.of(self.sizes().edges)).usual[:, ODOMETRY]
        step = step * (by_part(model.sigmas)[:, ODOMETRY] if model else 1)
        poses, ground = follow(
            self.poses(count, shown),
            self.priors.arrays(priors),
            now.ground or UNSOLVED,
            solved,
            self.graph.root_of(count - 1),
            step,
            self.config.gate,
        )
        return Shown(now, LivePoses(poses, now.terms, now.stretch, now.step), ground)
