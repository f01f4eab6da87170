"""When the graph is solved, and the poses as they stand. `Backend` is its public face."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.alignment import World
from rotavg_ros.core.absolute.live_priors import Drive, follow_priors
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import NUMERICAL_ERRORS, RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.edge_table import ODOMETRY, EdgeTable
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.overrules import Overrules
from rotavg_ros.core.measurements.plane import Plane, PlaneFinder
from rotavg_ros.core.measurements.prior_store import PriorStore
from rotavg_ros.core.methods import LastSolve, Request, solve
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.factor_check import check_factors
from rotavg_ros.core.model.factors import SensorFactors
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.model.solution import NOT_ALIGNED, Solution
from rotavg_ros.core.online.incremental_solver import IncrementalSolver
from rotavg_ros.core.online.live_poses import LivePoses
from rotavg_ros.core.online.schedule import Schedule

_BATCH = 256  # edges that are stored under one hold of the lock, which takes under a millisecond


class Arrived(NamedTuple):
    """How much there was at one moment."""

    keyframes: int
    edges: EdgeTable
    priors: int


class Published(NamedTuple):
    """What is handed out. It is replaced whole."""

    solution: Solution  # the last solve's, with the verdicts on all edges and priors that have any
    live: LivePoses  # of every keyframe, solved or not


class Placement(NamedTuple):
    """See `Backend.place`."""

    key: Key | None = None
    pose: Poses = ORIGIN


class Engine:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.graph = Graph()
        self._plane_finder = PlaneFinder()
        self.plane: Plane | None = None
        self.priors = PriorStore(self.graph)
        self.sensors: tuple[SensorFactors, ...] = ()
        self.overrules = Overrules()
        self.placement = Placement()
        # With this, another thread runs `optimize` when due, and `update` leaves it that work.
        self.solve_in_background: Callable[[Request], LastSolve] | None = None
        self._schedule = Schedule(self.graph, self.priors)
        nothing = Solution(Poses.identity(0), np.zeros(0), np.zeros(0))
        self._last = LastSolve(nothing)
        # What was last published, as the edges alone have it: without the newest priors.
        self.published = self._by_edges = Published(nothing, LivePoses(nothing.poses))
        # Taken in this order. The last guards the graph and what is published, and only briefly.
        self._optimizing, self._updating, self.lock = (threading.Lock() for _ in range(3))

    @property
    def config(self) -> Config:
        return self._config

    @config.setter
    def config(self, config: Config) -> None:
        with self.lock:
            self._config = config
            self._find_plane()

    def add_edges(self, edges: Iterable[Edge]) -> int:
        """How many of them were new."""
        graph, config, rest = self.graph, self.config, iter(edges)
        added = 0
        while batch := list(islice(rest, _BATCH)):
            with self.lock:
                known = len(graph.keys)
                try:
                    for edge in batch:
                        added += graph.add(edge, config.max_keyframes, config.max_edges)
                finally:
                    if config.planar:
                        self._find_plane()
                    self.published.live.extend(graph, len(graph.keys))
                    if self.priors.waiting:
                        self.priors.attach(graph.keys[known:])
        return added

    def add_factors(self, factors: SensorFactors) -> None:
        """For every full solve of a drive from now on. They name their keyframes by key."""
        index, keys = self.graph.index, np.asarray(factors.keyframes, object)
        unknown = [key for key in keys.flat if key not in index]
        if unknown:
            raise RotavgError(f"{type(factors).__name__} names the unknown keyframe {unknown[0]!r}")
        numbers = np.array([index[key] for key in keys.flat], np.intp).reshape(keys.shape)
        factors = replace(factors, keyframes=numbers)
        check_factors(factors, self.published.live.first(len(self.graph.keys)))
        self.sensors = (*self.sensors, factors)

    @property
    def update_due(self) -> bool:
        solution = self.published.solution
        return (
            self._schedule.update_due(solution.edge_count, self._last.is_view_graph)
            or self._schedule.update_due_for_priors(solution.prior_count)
            or self._is_outdated
        )

    @property
    def optimize_due(self) -> bool:
        last, alignment = self._last, self.published.solution.alignment
        schedule = self._schedule
        due = schedule.has_grown_severalfold or self._full_solve_due_for_edges
        if alignment and not due:
            solved_priors = last.solution.prior_count
            due = schedule.full_solve_due_for_priors(alignment.weights, solved_priors)
        return due and not self.settled

    @property
    def settled(self) -> bool:
        last, last_cycle, priors = self._last, self.graph.last_cycle, len(self.priors.attached)
        has_new_sensors = (
            priors != last.solution.prior_count or len(self.sensors) > last.sensors_given
        )
        if has_new_sensors or self._is_outdated:
            return False
        if not (last_cycle or priors or self.sensors):  # Dead reckoning is all that there is.
            return True
        return (
            last.is_final and last.config == self.config and last_cycle <= last.solution.edge_count
        )

    @property
    def is_view_graph(self) -> bool:
        return self._last.is_view_graph

    def update(self) -> None:
        """The cheapest thing that takes in what is new."""
        with self._updating:
            solution = self.published.solution
            if self._is_outdated:
                self._publish(self._solve(is_final=False))
            elif self.graph.last_cycle > solution.edge_count:
                if not (self._try_consistency_check() or self._try_fast_update()):
                    self._publish(self._solve(is_final=False))
            elif len(self.priors.attached) > solution.prior_count:
                self._publish(self._last)

    def optimize(self) -> None:
        with self._optimizing:
            # New steps close no cycle, but they bear on what is typical, and so on the result.
            if self.settled and self._last.solution.poses.size in (0, len(self.graph.keys)):
                return
            with self._updating:
                if self._last.incremental:
                    self._last.incremental.release_caches()
            solved = self._solve(is_final=True)
            solved = self._caught_up(solved, self.arrived())  # Most of it, while updates go on.
            with self._updating:
                if solved.solution.edge_count >= self._last.solution.edge_count:
                    self._publish(self._caught_up(solved, self.arrived()))

    def arrived(self) -> Arrived:
        with self.lock:
            keyframes, edges = len(self.graph.keys), len(self.graph.edges)
            priors = len(self.priors.attached)
        table, plane = self.graph.table(edges), self.plane
        return Arrived(keyframes, plane.edges(table) if plane else table, priors)

    def poses(self, count: int, published: Published) -> Poses:
        """The first `count` keyframes in the world."""
        poses, frame = published.live.first(count), self.frame(published)
        return poses if frame is ORIGIN else frame.column @ poses

    def frame(self, published: Published) -> Poses:
        """What takes the live poses to the world."""
        key, pose = self.placement
        if published.solution.alignment:
            return ORIGIN
        if key is None:  # The first keyframe stands at the origin.
            return pose
        if key not in self.graph.index:
            return ORIGIN
        live = np.array(published.live[self.graph.index[key]])
        return pose @ Poses(live[:4], live[4:]).inverse()

    @property
    def _full_solve_due_for_edges(self) -> bool:
        """Whether they contradict the solution, and the budget for such solves allows one."""
        incremental = self._last.incremental
        if not (incremental and self._schedule.is_within_budget):
            return False
        return (
            incremental.validator.overturns_old_loops
            or self._schedule.is_contradicted(
                incremental.rejected_run, incremental.has_bent_the_map
            )
            or incremental.has_undecided_revisit(len(self.graph.keys))
        )

    @property
    def _has_new_overrules(self) -> bool:
        return self.overrules.rows != self._last.overrules

    @property
    def _is_outdated(self) -> bool:
        """Whether the last solve has taken the edges for something that they no longer are."""
        last = self._last
        if self._has_new_overrules or last.config is None:
            return self._has_new_overrules
        return last.plane != self.plane or last.config.monocular != self.config.monocular

    def _find_plane(self) -> None:
        """Under the lock. What no solve has seen is placed again at once if the plane changes."""
        finder, plane = self._plane_finder, None
        if self.config.planar:
            finder.add(self.graph.edges[finder.edge_count :])
            plane = finder.plane
        if plane != self.plane:
            self.plane, solution = plane, self.published.solution
            live = LivePoses(self.published.live.solved, solution, plane)
            live.extend(self.graph, len(self.graph.keys))
            self.published = Published(solution, live)

    @property
    def _incremental(self) -> IncrementalSolver | None:
        last = self._last
        return (
            last.incremental if last.config and last.config.method == self.config.method else None
        )

    def _try_consistency_check(self) -> bool:
        """Step 1 of the fast update. False if a new loop needs more."""
        incremental = self._incremental
        if not incremental or len(self.priors.attached) > self._last.solution.prior_count:
            return False
        with self.lock:  # The live poses have every keyframe of these edges.
            edge_count = len(self.graph.edges)
        shortest_run = 2 if incremental.validator.high_outlier_rate else 1
        try:
            decided = incremental.consistency_check.decide(
                self.graph,
                self.published,
                edge_count=edge_count,
                corrected_count=incremental.solution.edge_count,
                gate=self.config.gate,
                run_worth_weighing=max(self._schedule.run_worth_a_solve, shortest_run),
            )
        except NUMERICAL_ERRORS:
            return False
        if decided is None:
            return False
        published = Published(*decided)
        with self.lock:
            published.live.extend(self.graph, len(self.graph.keys))
            self.published = published
        return True

    def _try_fast_update(self) -> bool:
        """False where a full solve is needed, as it is to take old loops out again."""
        incremental, arrived = self._incremental, self.arrived()
        if not (incremental and incremental.can_update(arrived.edges)):
            return False
        self._publish(self._caught_up(self._last, arrived))
        overturns = incremental.validator.overturns_old_loops and self._full_solve_due_for_edges
        return bool(self._last.incremental) and (not overturns or bool(self.solve_in_background))

    def _caught_up(self, solved: LastSolve, arrived: Arrived) -> LastSolve:
        """With the edges since then; without the fast update, if that runs out of precision."""
        last_cycle = min(self.graph.last_cycle, len(arrived.edges))
        if solved.incremental and solved.current.edge_count < last_cycle:
            try:
                solved.incremental.update(arrived.keyframes, arrived.edges, self.config)
            except NUMERICAL_ERRORS:
                return replace(solved, incremental=None, abandoned_at=solved.current)
        return solved

    def _solve(self, is_final: bool) -> LastSolve:
        config, overrules, sensors = self.config, self.overrules.rows, self.sensors
        last_weights, plane = self.published.solution.weights, self.plane
        count, edges, priors = self.arrived()
        order = self.graph.timeline(count, edges)[0]
        last_poses = self.published.live.first(count)
        poses_stand = not is_final and self.graph.last_join <= len(last_weights)
        weights_stand = config.filter == "cycles" and not (overrules or self._has_new_overrules)
        knows_most_edges = 2 * len(last_weights) > len(edges)
        request = Request(
            edges=edges,
            order=order,
            config=config,
            is_final=is_final,
            overrules=overrules,
            world=self._world(priors, order, plane) if priors else None,
            sensors=sensors,
            plane=plane,
            last_poses=last_poses if poses_stand else None,
            last_weights=last_weights if weights_stand and knows_most_edges else None,
        )
        if self._full_solve_due_for_edges:
            self._schedule.charge_budget()
        solver = self.solve_in_background if is_final and self.solve_in_background else solve
        solved = solver(request)
        self._schedule.note_full_solve(self._last.rejected_run, last_poses, solved.solution)
        return solved

    def _world(self, priors: int, order: np.ndarray, plane: Plane | None) -> World:
        key, pose = self.placement
        keyframe = None if key is None else self.graph.index.get(key)
        if keyframe is None or keyframe >= len(order):
            keyframe = order[0]
        return World(
            self.priors.table(priors, plane), keyframe, plane.placed(pose) if plane else pose
        )

    def _publish(self, solved: LastSolve) -> None:
        with self.lock:
            count, priors = len(self.graph.keys), len(self.priors.attached)
        current, by_edges = solved.current, self._by_edges
        # The published poses are still being extended, so they are never taken up again.
        if current is not by_edges.solution or by_edges.live is self.published.live:
            by_edges = Published(current, LivePoses(current.poses, current, self.plane))
        by_edges.live.extend(self.graph, count)
        published = by_edges
        if priors > solved.solution.prior_count:
            published = self._with_new_priors(by_edges, solved.solution, count, priors)
        with self.lock:
            published.live.extend(self.graph, len(self.graph.keys))
            self._last, self._by_edges, self.published = solved, by_edges, published

    def _with_new_priors(
        self, by_edges: Published, full_solve: Solution, count: int, priors: int
    ) -> Published:
        model = full_solve.model
        motion = model.motion if model else MotionStatistics.of(self.arrived().edges)
        levels = by_part(model.live_levels)[:, ODOMETRY] if model else 1
        judged = self.published.solution if full_solve is self._last.solution else full_solve
        in_false_run = (judged.alignment or NOT_ALIGNED).in_false_run
        step_sigmas = motion.usual_sigmas[:, ODOMETRY] * levels
        drive = Drive(self.graph.first_of_component(count - 1), step_sigmas)
        poses, table = self.poses(count, by_edges), self.priors.table(priors, self.plane)
        if self.plane and not by_edges.solution.alignment:
            first = Poses(poses.R[:, 0], poses.t[:, 0])
            poses = (self.plane.placed(first) @ first.inverse()).column @ poses
        poses, alignment = follow_priors(
            poses, table, full_solve, in_false_run, drive, self.config.gate
        )
        solution = replace(by_edges.solution, alignment=alignment)
        return Published(solution, LivePoses(poses, solution, self.plane))
