"""Chooses keyframes from absolute odometry. A keyframe's key is its stamp in nanoseconds."""

import math

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.ros.backend.inputs.track import Track
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.settings import Tuning
from rotavg_ros.ros.wire.conversions import SECOND

_LATE_NS = SECOND // 2  # A message this much out of order is late, and no jump of the clock.
_STILL = 0.1  # metres
_EDGE_NS = SECOND // 1000  # Stamps written as decimal seconds may be rounded.


class Keyframes:
    def __init__(self, intake: Intake) -> None:
        self._intake, self.session = intake, intake.session
        self._tracks: list[Track] = []
        self._track: Track | None = None  # the one that the last message lay on
        self._stamp_ns = 0  # of that message
        self._last_step = 0.0
        self._resume()

    def add(self, stamp_ns: int, pose: Poses, tuning: Tuning) -> None:
        track = self._track
        if known := self._seen_before(stamp_ns, pose, tuning):
            if track and self._stamp_ns == track.end_ns and track is not known:
                self._join(track, known, stamp_ns, pose, tuning)
            self._track, self._stamp_ns = known, stamp_ns
            return
        if track and 0 <= self._stamp_ns - stamp_ns < _LATE_NS:
            return
        elapsed = (stamp_ns - self._stamp_ns) / SECOND
        step = self._step(track, pose) if track else 0.0
        # Back in time, only a smooth step tells a clock that jumped from a bag that starts again.
        longest = tuning.odometry_jump if elapsed > 0 else 2 * self._last_step + _STILL
        if elapsed > tuning.odometry_timeout or step > longest:
            track = None
        self._last_step = step
        last = track.key_before(self._stamp_ns) if track else None
        goes_on = track is not None and stamp_ns > track.end_ns
        key = None
        if last is None or not goes_on or _far(self._odom(last), pose, tuning):
            key = self._new_keyframe(last, stamp_ns, pose)
        if track is None or not goes_on:  # Tracking was lost, or the clock jumped back.
            track = Track()
            self._tracks.append(track)
        track.append(stamp_ns, pose, key)
        self._track, self._stamp_ns = track, stamp_ns

    def locate(self, stamp_ns: int) -> tuple[int, Poses] | None:
        """The last keyframe up to a time, and the robot's pose then in that keyframe's frame."""
        for track in reversed(self._tracks):
            if track.start_ns - _EDGE_NS <= stamp_ns <= track.end_ns + _EDGE_NS:
                key = track.key_before(stamp_ns + _EDGE_NS)
                return key, self._odom(key).inverse() @ track.pose_at(stamp_ns)
        return None

    def _odom(self, key: int) -> Poses:
        return self.session.reckoning.poses[key]

    def _seen_before(self, stamp_ns: int, pose: Poses, tuning: Tuning) -> Track | None:
        """The track on which this pose stood at this time, as when a bag is played again."""
        for track in reversed(self._tracks):
            covered = track.start_ns <= stamp_ns <= track.end_ns
            if covered and not _far(track.pose_at(stamp_ns), pose, tuning):
                return track
        return None

    def _step(self, track: Track, pose: Poses) -> float:
        return math.dist(track.pose_at(self._stamp_ns).t, pose.t)

    def _join(self, track: Track, known: Track, stamp_ns: int, pose: Poses, tuning: Tuning) -> None:
        """A looping bag that was first heard midway has now run into the part already known."""
        elapsed = (stamp_ns - track.end_ns) / SECOND
        if (
            0 < elapsed <= tuning.odometry_timeout
            and self._step(track, pose) <= tuning.odometry_jump
        ):
            source, target = track.key_before(track.end_ns), known.key_before(stamp_ns)
            step = self._odom(source).inverse() @ self._odom(target)
            self._intake.add(Edge(source, target, step.R, step.t, stamp_ns=target))

    def _new_keyframe(self, last: int | None, stamp_ns: int, pose: Poses) -> int:
        key = stamp_ns
        while key in self.session.reckoning.poses:  # The clock has been here before.
            key += 1
        if last is not None:
            step = self._odom(last).inverse() @ pose
            self._intake.add(Edge(last, key, step.R, step.t, stamp_ns=stamp_ns))
        self.session.state(key, pose, stamp_ns)
        return key

    def _resume(self) -> None:
        """Rebuild the tracks from the keyframes of a state file."""
        backend = self.session.backend
        first_edges: dict[object, Edge] = {}
        for edge in backend.edges():
            first_edges.setdefault(edge.source, edge)
            first_edges.setdefault(edge.target, edge)
        for key, edge in first_edges.items():
            if not (isinstance(key, int) and abs(key) < 2**62):
                continue
            track = self._track
            if track is None or edge.source != self._stamp_ns or key <= track.end_ns:
                track = Track()
                self._tracks.append(track)
            track.append(key, self._odom(key), key)
            self.session.state(key, self._odom(key), key)
            self._track, self._stamp_ns = track, key


def _far(a: Poses, b: Poses, tuning: Tuning) -> bool:
    angle = np.degrees(so3.angle(so3.multiply(so3.conjugate(a.R), b.R)))
    return math.dist(a.t, b.t) >= tuning.keyframe_distance or angle >= tuning.keyframe_angle_deg
