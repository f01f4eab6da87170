"""One graph, from its first edge until a reset."""

import threading
import time

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.results import Trajectory
from rotavg_ros.ros.backend.reckoning import DeadReckoning
from rotavg_ros.ros.wire.conversions import ORIGIN


class Session:
    """The engine, and the front-end's view of the same keyframes."""

    def __init__(self, config: Config) -> None:
        self.backend, self.reckoning = Backend(config), DeadReckoning()
        self.edge_count = 0
        self.changed_at = self.last_edge_at = time.monotonic()
        self._lock, self._map_T_odom = threading.Lock(), ORIGIN
        self._unattached: Key | None = None  # a stated keyframe that no edge has brought yet
        self._first_stamps: dict[Key, int] = {}  # No edge carries a component's first stamp.

    def add(self, edge: Edge) -> bool:
        with self._lock:
            if not self.backend.add_edge(edge):
                return False
            self.reckoning.add(edge)
            if self._unattached in (edge.source, edge.target):
                self._unattached = None
        self.edge_count += 1
        self.changed_at = self.last_edge_at = time.monotonic()
        return True

    def state(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        """Take the front-end's word for a keyframe's pose in the odom frame, and its time."""
        with self._lock:
            self.reckoning.state(key, odom_T_key)
            known = key in self.backend
            if not known:
                self._unattached = key
            if stamp_ns is not None and not (known and self.backend.pose(key).stamp_ns is not None):
                self._first_stamps[key] = stamp_ns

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
        newest, key, map_T_key = self.backend.newest(), self._unattached, ORIGIN
        if newest:
            map_T_key = Poses(np.array(newest.quat_xyzw), np.array(newest.position))
            # The engine will start a new component where the newest keyframe stands.
            key = newest.key if key is None else key
        return ORIGIN if key is None else map_T_key @ self.reckoning.poses[key].inverse()
