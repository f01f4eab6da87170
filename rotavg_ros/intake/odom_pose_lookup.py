"""Beside its edges, a front-end may send its own odometry. That tells where its odom frame is."""

import math
from collections import deque

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Edge, Key, pose_of_edge
from rotavg_ros.intake.graph_sink import Sink
from rotavg_ros.intake.odometry_breaks import LATE_NS
from rotavg_ros.intake.odometry_segment import Track

_MOST_POSES, _MOST_KEYFRAMES = 50_000, 10_000  # that wait for each other
_ENOUGH_M = 5.0  # of way, to tell whether odometry and edges are of one body


class OwnPoses:
    """States each keyframe's pose, once the odometry covers its stamp.

    The odometry may have the axes of the edges, or those that `turn` renames them to.
    """

    def __init__(self, sink: Sink, turn: Poses = ORIGIN) -> None:
        self._sink, self._bodies, self._track = sink, (ORIGIN, turn), Track()
        self._waiting: deque[tuple[Key, Edge]] = deque(maxlen=_MOST_KEYFRAMES)
        self._last: tuple[Key, Poses] | None = None
        self._way, self._misses = 0.0, [0.0, 0.0]

    @property
    def renamed(self) -> bool:
        return self._misses[1] < self._misses[0]

    def add(self, stamp_ns: int, pose: Poses) -> None:
        if self._track and stamp_ns <= self._track.end_ns:
            if self._track.end_ns - stamp_ns < LATE_NS:
                return
            self._track = Track()
        self._track.append(stamp_ns, pose)
        if len(self._track) > 2 * _MOST_POSES:
            self._track.forget(_MOST_POSES)
        self._state()

    def keyframe(self, key: Key, edge: Edge) -> None:
        """`edge` has brought it."""
        if self._waiting and (edge.stamp_ns or 0) < (self._waiting[-1][1].stamp_ns or 0):
            self._waiting.clear()  # The clock went back, and their odometry will not come.
        self._waiting.append((key, edge))
        self._state()

    def pose_at(self, stamp_ns: int) -> Poses | None:
        if not self._track.covers(stamp_ns) or min(self._misses) > self._way / 2:
            return None
        return self._track.pose_at(stamp_ns) @ self._bodies[self.renamed]

    def forget_keyframes(self) -> None:
        self._waiting.clear()
        self._last = None

    def _state(self) -> None:
        track = self._track
        while track and self._waiting:
            key, edge = self._waiting[0]
            stamp_ns = edge.stamp_ns or track.end_ns
            if stamp_ns > track.end_ns and not track.covers(stamp_ns):
                return
            self._waiting.popleft()
            if track.covers(stamp_ns):
                self._compare(key, edge, pose := track.pose_at(stamp_ns))
                # A body that is not known yet would fix a wrong origin.
                if self._way or self._bodies[1] is ORIGIN:
                    self._sink.state(key, pose @ self._bodies[self.renamed])

    def _compare(self, key: Key, edge: Edge, pose: Poses) -> None:
        last, self._last = self._last, (key, pose)
        if last is None or last[0] not in (edge.source, edge.target) or edge.translation is None:
            return
        step = pose_of_edge(edge) if key == edge.target else pose_of_edge(edge).inverse()
        before, self._way = self._way, self._way + math.hypot(*step.t)
        for k, body in enumerate(self._bodies):
            self._misses[k] += math.dist(((last[1] @ body).inverse() @ pose @ body).t, step.t)
        if self._way // _ENOUGH_M > before // _ENOUGH_M and min(self._misses) > self._way / 2:
            self._sink.warn(
                "the odometry on odom does not move as the edges do, so map -> odom may be wrong: "
                "they need one body frame and one clock. If it is another's, remap odom"
            )
