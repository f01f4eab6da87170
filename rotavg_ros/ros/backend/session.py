"""One graph, from its first edge until a reset."""

import threading
import time

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.backend import Backend, Results
from rotavg_ros.core.config import UNLIMITED, Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.localization.localizer import Localizer
from rotavg_ros.core.localization.window import NAMELESS
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Pose, Trajectory, moved, pose_of
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.backend.solve_process import NodeBackend, SolveProcess
from rotavg_ros.ros.backend.standing import Standing
from rotavg_ros.ros.wire.axes import TURNS


class Session:
    """The engine, and the front-end's view of the same keyframes.

    The engine's world is the map frame, while the robot keeps the input's axes. While there is a
    `localizer`, that takes all the input, and the engine's graph stays as it is.
    """

    def __init__(self, config: Config, wiring: Wiring, process: SolveProcess) -> None:
        self._process = process
        self.backend = NodeBackend(config, process)
        self.reckoning = DeadReckoning()
        self.localizer: Localizer | None = None
        self._odom_T_start = ORIGIN  # the robot's, until the localiser has a keyframe
        self.edge_count = 0
        self.changed_at = self.last_edge_at = time.monotonic()
        self._keeps_frame = wiring.origin == "front_end"
        self._lock, self._map_T_odom = threading.Lock(), ORIGIN
        self._turn, self.has_priors, self.has_fixes = TURNS[wiring.axes], False, False
        self._standing: Standing | None = None
        self._first: Key | None = None
        self._unattached: Key | None = None  # a stated keyframe that no edge has brought yet
        self._first_stamps: dict[Key, int] = {}  # No edge carries a component's first stamp.
        self._place(self.backend)

    def __contains__(self, key: Key) -> bool:
        return key in self._estimator

    @property
    def _estimator(self) -> Localizer | Backend:
        """Whichever follows the robot in this mode."""
        return self.localizer or self.backend

    @property
    def update_due(self) -> bool:
        return not self.localizer and self.backend.update_due

    def results(self) -> Results:
        """What the outputs show."""
        localizer = self.localizer
        return localizer.recent() if localizer else self.backend

    def localize(self, goes_on: bool) -> None:
        """If the robot `goes_on` from the map's newest keyframe, it need not be found first."""
        localizer, newest = self.backend.localizer(), self.backend.newest()
        if goes_on and newest:
            localizer.add_keyframe(newest.key if self._unattached is None else self._unattached)
        with self._lock:
            self.localizer, self._unattached = localizer, None
            self.changed_at = time.monotonic()

    def resume_mapping(self) -> Edge | None:
        """The edge that ties the robot to the map, if one is needed and can be had."""
        assert self.localizer
        with self._lock:
            key, tie = self.localizer.newest().key, self.localizer.resume_mapping()
            self.localizer, self.changed_at = None, time.monotonic()
            if key != NAMELESS and (tie or key not in self.backend):
                self.reckoning.note_origin(key)
                self._unattached = None if tie else key
        self.edge_count += bool(tie)
        return tie

    def start_at(
        self, map_T_body: Poses, covariance: np.ndarray, odom_T_robot: Poses | None
    ) -> None:
        """`odom_T_robot` is the odometry's latest pose, in the keyframes' axes."""
        if not self.localizer:
            raise RotavgError("an initial pose is not used in this mode: it is for localization")
        with self._lock:
            key, map_T_key = self.localizer.newest().key, map_T_body @ self._turn
            if key == NAMELESS:
                self._odom_T_start = odom_T_robot or ORIGIN
            elif odom_T_robot:
                map_T_key = map_T_key @ odom_T_robot.inverse() @ self.reckoning.odom_pose(key)
            self.localizer.start_at(map_T_key.t, map_T_key.R, covariance)
            self.changed_at = time.monotonic()

    def add(self, edge: Edge) -> bool:
        """False for a repeat."""
        if self.localizer:
            return self._add_to_window(self.localizer, edge)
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
            if self.localizer and key not in self.backend:
                if stamp_ns is not None:  # Otherwise an unknown one has left the window.
                    self.localizer.add_keyframe(key, stamp_ns)
                if key in self.localizer:
                    self.reckoning.set_odom_pose(key, odom_T_key)
                return
            self.reckoning.set_odom_pose(key, odom_T_key)
            known = key in self.backend
            if not known:
                self._unattached = key
            if stamp_ns is not None and not (known and self.backend.pose(key).stamp_ns is not None):
                self._first_stamps[key] = stamp_ns
            self._keep_frame()

    def add_prior(self, prior: Prior) -> bool:
        """False for a repeat."""
        if localizer := self.localizer:
            self.changed_at = time.monotonic()
            unused = localizer.unused.total()
            return localizer.add_prior(prior) or localizer.unused.total() > unused
        if new := self.backend.add_prior(prior):
            self.has_priors, self.changed_at = True, time.monotonic()
            self.has_fixes |= bool(prior.position)
        return new

    def withdraw_priors(self, priors: list[Prior]) -> list[int]:
        """Their places among all priors. An engine forgets nothing, so a new one takes over."""
        old, new, withdrawn = self.backend, NodeBackend(UNLIMITED, self._process), set(priors)
        stored = old.priors()
        new.add_edges(old.edges())
        for prior in stored:
            if prior not in withdrawn:
                new.add_prior(prior)
        for edge, verdict in old.overrules().items():
            new.overrule(edge, verdict)
        new.config = old.config
        self._place(new)
        new.update()
        with self._lock:
            self.backend, self.changed_at = new, time.monotonic()
            self.has_priors = bool(new.priors())
            self.has_fixes = any(prior.position for prior in new.priors())
        return [row for row, prior in enumerate(stored) if prior in withdrawn]

    def stand(self, standing: Standing) -> None:
        """Before the first edge. The map then begins where the fix has the robot."""
        with self._lock:
            self._standing, self.changed_at = standing, time.monotonic()
            self._place(self.backend)

    @property
    def is_on_earth(self) -> bool:
        return self.has_fixes or self._standing is not None

    @property
    def newest_key(self) -> Key | None:
        return self.localizer.newest().key if self.localizer else self.backend.newest_key

    def newest(self) -> Pose | None:
        """The newest keyframe or, before there is one, the robot at its last fix."""
        newest, standing = self._estimator.newest(), self._standing
        if newest or not standing:
            return newest
        R, t = self.map_T_odom() @ standing.odom_T_key
        return Pose("", standing.stamp_ns, tuple(t.tolist()), tuple(R.tolist()))

    def covariance(self, newest: Pose) -> np.ndarray:
        if localizer := self.localizer:
            return localizer.covariance()
        if self._standing and not (self.has_fixes and newest.key in self.backend):
            return self._standing.covariance
        return self.backend.covariance(newest.key)

    def _add_to_window(self, localizer: Localizer, edge: Edge) -> bool:
        with self._lock:
            newest, unused = localizer.newest().key, localizer.unused.total()
            is_new = localizer.add_edge(edge) or localizer.unused.total() > unused
            if localizer.newest().key != newest:
                self.reckoning.add(edge)
        self.changed_at = self.last_edge_at = time.monotonic()
        return is_new

    def _keep_frame(self) -> None:
        if self._keeps_frame and self._first in self.reckoning.changed_roots:
            self._place(self.backend)
            self.changed_at = time.monotonic()

    def _place(self, backend: Backend) -> None:
        """Tell it where the first keyframe stands, as far as priors leave that open."""
        if self._keeps_frame and self._first is not None:
            R, t = self._shifted(self._turn) @ self.reckoning.origins[self._first]
            backend.place(t, R, self._first)
        elif self._standing:
            odom_T_key = self._standing.odom_T_key
            R, t = self._shifted(self._turn @ odom_T_key.inverse()) @ odom_T_key
            backend.place(t, R)
        elif self._turn is not ORIGIN:
            backend.place(self._turn.t, self._turn.R)

    def _shifted(self, map_T_odom: Poses) -> Poses:
        if self._standing is None:
            return map_T_odom
        return Poses(map_T_odom.R, map_T_odom.t + self._standing.shift(map_T_odom))

    def as_saved(self) -> Trajectory:
        """In the axes of the input, unless priors have given it a world."""
        plain = self.has_priors or self._turn is ORIGIN
        trajectory = self._with_first_stamps(self.backend.trajectory())
        return moved(trajectory, ORIGIN if plain else self._turn.inverse())

    def trajectory(self) -> Trajectory:
        return self._with_first_stamps(self.results().trajectory())

    def _with_first_stamps(self, trajectory: Trajectory) -> Trajectory:
        stamps = self._first_stamps.copy()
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
        if newest := self._estimator.newest():
            if newest.key == NAMELESS:
                return pose_of(newest) @ self._odom_T_start.inverse()
            # The engine will start a new component where the newest keyframe stands.
            odom_T_key = self.reckoning.odom_pose(newest.key if key is None else key)
            return pose_of(newest) @ odom_T_key.inverse()
        if key is None or self._keeps_frame:
            return self._shifted(self._turn)
        return self._shifted(self._turn @ self.reckoning.odom_pose(key).inverse())
