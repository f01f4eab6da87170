"""One graph, from its first edge until a reset."""

import threading
import time

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Trajectory, moved, pose_of
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.wire.axes import TURNS


class Session:
    """The engine, and the front-end's view of the same keyframes.

    The engine's world is the map frame, while the robot keeps the input's axes.
    """

    def __init__(self, config: Config, wiring: Wiring) -> None:
        self.backend, self.reckoning = Backend(config), DeadReckoning()
        self.edge_count = 0
        self.changed_at = self.last_edge_at = time.monotonic()
        self._keeps_frame = wiring.origin == "front_end"
        self._lock, self._map_T_odom = threading.Lock(), ORIGIN
        self._turn, self.has_priors, self.has_fixes = TURNS[wiring.axes], False, False
        if self._turn is not ORIGIN:
            self.backend.place(self._turn.t, self._turn.R)
        self._first: Key | None = None
        self._unattached: Key | None = None  # a stated keyframe that no edge has brought yet
        self._first_stamps: dict[Key, int] = {}  # No edge carries a component's first stamp.

    def add(self, edge: Edge) -> bool:
        with self._lock:
            if not self.backend.add_edge(edge):
                return False
            self.reckoning.add(edge)
            if self._first is None:
                self._first = edge.source if edge.source in self.reckoning.origins else edge.target
            if self._unattached in (edge.source, edge.target):
                self._unattached = None
            self._keep_frame()
        self.edge_count += 1
        self.changed_at = self.last_edge_at = time.monotonic()
        return True

    def set_odom_pose(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        """Take the front-end's word for a keyframe's pose in the odom frame, and its time."""
        with self._lock:
            self.reckoning.set_odom_pose(key, odom_T_key)
            known = key in self.backend
            if not known:
                self._unattached = key
            if stamp_ns is not None and not (known and self.backend.pose(key).stamp_ns is not None):
                self._first_stamps[key] = stamp_ns
            self._keep_frame()

    def add_prior(self, prior: Prior) -> bool:
        if new := self.backend.add_prior(prior):
            self.has_priors, self.changed_at = True, time.monotonic()
            self.has_fixes |= bool(prior.position)
        return new

    def _keep_frame(self) -> None:
        if self._keeps_frame and self._first in self.reckoning.changed_roots:
            R, t = self._turn @ self.reckoning.origins[self._first]
            self.backend.place(t, R, self._first)
            self.changed_at = time.monotonic()

    def as_saved(self) -> Trajectory:
        """In the axes of the input, unless priors have given it a world."""
        plain = self.has_priors or self._turn is ORIGIN
        return moved(self.trajectory(), ORIGIN if plain else self._turn.inverse())

    def trajectory(self) -> Trajectory:
        trajectory, stamps = self.backend.trajectory(), self._first_stamps.copy()
        if stamps and trajectory.stamps_ns is not None and trajectory.components is not None:
            for row in np.unique(trajectory.components, return_index=True)[1].tolist():
                key = trajectory.keys[row]
                trajectory.stamps_ns[row] = stamps.get(key, trajectory.stamps_ns[row])
        return trajectory

    def idle_seconds(self) -> float:
        return time.monotonic() - self.last_edge_at

    def map_T_odom(self, wait: bool = True) -> Poses:
        """Unless it may wait for an edge that is being added, this gives its last answer again."""
        if self._lock.acquire(wait):
            try:
                self._map_T_odom = self._correction()
            finally:
                self._lock.release()
        return self._map_T_odom

    def _correction(self) -> Poses:
        key = self._unattached
        if newest := self.backend.newest():
            # The engine will start a new component where the newest keyframe stands.
            odom_T_key = self.reckoning.odom_pose(newest.key if key is None else key)
            return pose_of(newest) @ odom_T_key.inverse()
        return (
            self._turn
            if key is None or self._keeps_frame
            else self._turn @ self.reckoning.odom_pose(key).inverse()
        )
