"""One graph, from its first edge until a reset."""

import threading
import time

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.results import Pose, Trajectory, moved, pose_of
from rotavg_ros.intake.reckoning import DeadReckoning
from rotavg_ros.ros.backend.settings import Wiring


class Session:
    """The engine, and the front-end's view of the same keyframes. Poses have the input's axes."""

    def __init__(self, config: Config, wiring: Wiring) -> None:
        self.backend, self.reckoning = Backend(config), DeadReckoning()
        self.edge_count = 0
        self.changed_at = self.last_edge_at = time.monotonic()
        self._keeps_frame = wiring.origin == "front_end"
        self._lock, self._map_T_odom = threading.Lock(), ORIGIN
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
        if self._keeps_frame and self.reckoning.changed:
            self.changed_at = time.monotonic()

    def newest(self) -> tuple[Pose, Poses] | None:
        """As the engine has it, and its pose in the map."""
        newest = self.backend.newest()
        return (newest, self.map_T_world() @ pose_of(newest)) if newest else None

    def trajectory(self) -> Trajectory:
        trajectory, stamps = self.backend.trajectory(), self._first_stamps.copy()
        if stamps and trajectory.stamps_ns is not None and trajectory.components is not None:
            for row in np.unique(trajectory.components, return_index=True)[1].tolist():
                key = trajectory.keys[row]
                trajectory.stamps_ns[row] = stamps.get(key, trajectory.stamps_ns[row])
        return moved(trajectory, self.map_T_world())

    def idle_seconds(self) -> float:
        return time.monotonic() - self.last_edge_at

    def map_T_world(self) -> Poses:
        """From the engine's frame."""
        if not self._keeps_frame or self._first is None:
            return ORIGIN
        return (
            self.reckoning.origins[self._first] @ pose_of(self.backend.pose(self._first)).inverse()
        )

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
        if newest := self.newest():
            # The engine will start a new component where the newest keyframe stands.
            return newest[1] @ self.reckoning[newest[0].key if key is None else key].inverse()
        return ORIGIN if key is None or self._keeps_frame else self.reckoning[key].inverse()
