"""`Localizer`, which follows a robot in a fixed map, in constant time and memory."""

import threading
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from rotavg_ros.core.algebra.twists import turned
from rotavg_ros.core.engine import Engine
from rotavg_ros.core.localization.fixed_map import FixedMap
from rotavg_ros.core.localization.recent import Recent
from rotavg_ros.core.localization.tracking import Tracking
from rotavg_ros.core.localization.window import NAMELESS, Keyframe, is_later, motion_to
from rotavg_ros.core.measurements.edge import Edge, Key, checked_key, position_first
from rotavg_ros.core.measurements.edge_table import NEAR_SPAN
from rotavg_ros.core.measurements.overrules import FORCE
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.measurements.repeats import repeats
from rotavg_ros.core.online.scalar_poses import as_column, compose, inverse
from rotavg_ros.core.results import Pose, Status, Trajectory

_MOST_WAITING = 1000  # loops and priors whose keyframes have not come

IN_THE_MAP = "on the map's own keyframes, which are fixed"
AMONG_RECENT = "between recent keyframes, and no step"
FORGOTTEN = "on a keyframe that is no longer kept"
NEVER_CAME = "on a keyframe that never came"
NOT_IN_WORLD = "in directions in which the map has no priors"


class Localizer:
    """`Backend.localizer()` makes one. Every call is thread-safe, and leaves nothing to do later.

    `unused` counts the edges and priors that it has left out, by cause.
    """

    def __init__(
        self, engine: Engine, fixed: FixedMap, trajectory: Trajectory, status: Status
    ) -> None:
        self._engine, self._map, self._trajectory, self._status = engine, fixed, trajectory, status
        self._tracking = Tracking(fixed, engine.config)
        self._window, self._lock = self._tracking.window, threading.RLock()
        self._last_of_map = engine.graph.keys[fixed.poses.size - 1]
        self._waiting: list[tuple[Key, Edge | Prior]] = []
        self.unused: Counter[str] = Counter()

    @property
    def is_localized(self) -> bool:
        """False until the robot has been found in the map, and again after lost tracking."""
        return not self._tracking.hypotheses.leader.is_lost

    def add_edge(self, edge: Edge) -> bool:
        """A step, or a loop onto the map. False for a repeat, and for one that is `unused`."""
        with self._lock:
            self._tracking.gate = self._engine.config.gate
            recent, ends = self._window.by_key, (edge.source, edge.target)
            in_map = [key for key in ends if key in self._map.index]
            known = [recent[key] for key in ends if key in recent]
            unknown = [key for key in ends if key not in recent and key not in self._map.index]
            if len(in_map) == 2:
                return self._leave_out(IN_THE_MAP)
            if len(known) == 2:
                return self._add_among_recent(edge, max(known, key=lambda k: k.number))
            if known and unknown:
                return self._add_step(edge, known[0], unknown[0])
            if not in_map:
                return self._begin_with(edge)
            if known:
                return self._tracking.add_loop(edge, known[0], self._map.index[in_map[0]])
            return self._add_early_loop(edge, in_map[0], unknown[0])

    def add_prior(self, prior: Prior) -> bool:
        """It may wait for its keyframe. False for a repeat, and for one that is `unused`."""
        with self._lock:
            if not self._tracking.can_use(prior):
                return self._leave_out(NOT_IN_WORLD)
            if prior.key in self._map.index:
                return self._leave_out(IN_THE_MAP)
            if prior.key not in self._window.by_key:
                return self._wait_for(prior.key, prior)
            return self._tracking.add_prior(prior, self._window.by_key[prior.key])

    def add_keyframe(self, key: Key, stamp_ns: int | None = None) -> None:
        """One that no step leads to, such as the first: it can take loops before the robot moves.

        If it is one of the map's, the robot is known to be there.
        """
        with self._lock:
            if checked_key(key) not in self._window.by_key:
                self._tracking.begin_chain(key, stamp_ns, self._map.index.get(key))
                self._release_waiting(key)

    def start_at(
        self,
        position: Iterable[float],
        quat_xyzw: Iterable[float],
        covariance: ArrayLike | None = None,
    ) -> None:
        """Put the newest keyframe, or else the first to come, at about this pose in the map.

        The `covariance` is as a `Prior`'s. A height or a tilt that it has at zero, or leaves
        free, is taken from the map nearby.
        """
        with self._lock:
            self._tracking.start_at(position, quat_xyzw, covariance)

    def __contains__(self, key: Key) -> bool:
        """Whether it is one of the map's keyframes, or a recent one."""
        return key in self._window.by_key or key in self._map.index

    def newest(self) -> Pose:
        """Before the first keyframe, its key is empty."""
        with self._lock:
            newest = self._window.newest
            return Pose(newest.key, newest.stamp_ns, newest.pose[4:], newest.pose[:4])

    def covariance(self) -> np.ndarray:
        """The newest keyframe's against the map nearby: 6x6, position first, in the map's axes."""
        with self._lock:
            return position_first(self._tracking.covariance())

    def recent(self) -> Recent:
        """A snapshot that is read like a `Backend`."""
        with self._lock:
            return Recent.of(self._tracking, self._trajectory, self._status, self._engine.config)

    def resume_mapping(self) -> Edge | None:
        """Tie the newest keyframe into the map where it stands, by a forced edge, and return that.

        None if it is not localised, or has not left the map. This localiser is then done with.
        """
        with self._lock:
            newest = self._window.newest
            if not self.is_localized or newest.key == NAMELESS or newest.key in self._map.index:
                return None
            pose = as_column(newest.pose)
            anchor = self._tracking.nearby_anchor()
            anchor_T_newest = self._map.pose(anchor).inverse() @ pose
            length = anchor_T_newest.t[:, 0] / self._map.solution.length_correction
            edge = Edge(
                self._engine.graph.keys[anchor],
                newest.key,
                anchor_T_newest.R[:, 0],
                length if self._map.has_positions else None,
                covariance=turned(pose.inverse().R[:, 0], self.covariance()),
                stamp_ns=newest.stamp_ns,
            )
            self._engine.add_edges([edge])
            with self._engine.lock:
                self._engine.overrules.set([len(self._engine.graph.edges) - 1], FORCE)
            return edge

    def _add_among_recent(self, edge: Edge, newer: Keyframe) -> bool:
        step = newer.step
        is_on_step = step and {step.source, step.target} == {edge.source, edge.target}
        if step and is_on_step and repeats(edge, step):
            return False
        return self._leave_out(AMONG_RECENT)

    def _add_step(self, edge: Edge, known: Keyframe, key: Key) -> bool:
        newest = self._window.newest
        if not self._window.may_follow(key, edge, known):
            return self._leave_out(FORGOTTEN)
        if known.number < max(newest.number - NEAR_SPAN, self._window.tracked_since):
            return self._leave_out(AMONG_RECENT)  # A loop has overtaken the step.
        if known is not newest:  # A near edge has, and stands in for it.
            known_T_key = motion_to(key, edge)
            step = compose(compose(inverse(newest.odometry), known.odometry), known_T_key)
            translation = step[4:] if edge.translation else None
            edge = Edge(
                newest.key,
                key,
                step[:4],
                translation,
                covariance=edge.covariance,
                stamp_ns=edge.stamp_ns,
            )
        self._tracking.add_step(edge, key)
        self._release_waiting(key)
        return True

    def _begin_with(self, edge: Edge) -> bool:
        """Neither end is known: tracking has begun again, unless the edge looks back."""
        window, (older, newer) = self._window, (edge.source, edge.target)
        if is_later(older, newer):
            older, newer = newer, older
        is_recent = (edge.stamp_ns or 0) > (window.newest.stamp_ns or 0)
        if window.has_passed(older) and not (window.has_passed(newer) and is_recent):
            return self._leave_out(FORGOTTEN)
        self.add_keyframe(older)
        return self._add_step(edge, window.newest, newer)

    def _add_early_loop(self, edge: Edge, of_map: Key, key: Key) -> bool:
        """Its keyframe is unknown. As the very first edge, it may be a step on from the map."""
        if self._window.newest.key != NAMELESS:
            return self._wait_for(key, edge)
        if of_map == self._last_of_map and is_later(key, of_map):
            self.add_keyframe(of_map)
        else:
            self.add_keyframe(key, edge.stamp_ns)
        return self.add_edge(edge)

    def _wait_for(self, key: Key, measurement: Edge | Prior) -> bool:
        if self._window.has_passed(key):
            return self._leave_out(FORGOTTEN)
        self._waiting.append((key, measurement))
        if len(self._waiting) > _MOST_WAITING:
            del self._waiting[0]
            self._leave_out(NEVER_CAME)
        return True

    def _release_waiting(self, key: Key) -> None:
        ready = [measurement for awaited, measurement in self._waiting if awaited == key]
        if ready:
            self._waiting = [entry for entry in self._waiting if entry[0] != key]
        for measurement in ready:
            if isinstance(measurement, Edge):
                self.add_edge(measurement)
            else:
                self.add_prior(measurement)

    def _leave_out(self, cause: str) -> bool:
        self.unused[cause] += 1
        return False
