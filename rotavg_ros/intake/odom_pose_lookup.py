"""Looks up keyframes' odom poses, by stamp, in the odometry that a front-end sends with its edges.

That tells where the odom frame is, and adds nothing to the graph.
"""

import math
from collections import deque
from typing import NamedTuple

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Edge, Key, pose_of_edge
from rotavg_ros.intake.graph_sink import GraphSink
from rotavg_ros.intake.odometry_segment import OdometrySegment
from rotavg_ros.intake.stamps import MAX_LATENESS_NS

# Poses and keyframes wait for each other. These bound the memory if one stream lags or is silent.
_KEPT_POSES = 50_000  # a quarter of an hour at 50 Hz
_MAX_WAITING_KEYFRAMES = 10_000
_CHECK_INTERVAL_M = 5.0  # enough path to tell whether odometry and edges are of one body
_MAX_ERROR_PER_M = 0.5  # metres per metre of path; far more than drift would explain


class _WaitingKeyframe(NamedTuple):
    key: Key
    edge: Edge  # the one that brought it

    @property
    def stamp_ns(self) -> int:
        """Zero if it has none."""
        return self.edge.stamp_ns or 0


class _MatchedKeyframe(NamedTuple):
    key: Key
    odom_T_robot: Poses


class OdomPoseLookup:
    """Sets each keyframe's odom pose, once the odometry covers its stamp.

    The odometry may be in the edges' axes, or in the body axes of `body_T_key`. The choice falls on
    those in which it agrees better with the edges.
    """

    def __init__(self, sink: GraphSink, body_T_key: Poses = ORIGIN) -> None:
        self._sink = sink
        self._body_T_key = body_T_key
        self._odometry = OdometrySegment()
        self._waiting: deque[_WaitingKeyframe] = deque(maxlen=_MAX_WAITING_KEYFRAMES)
        self._last_matched: _MatchedKeyframe | None = None
        # Sums over the steps that were compared with the odometry.
        self._path_length_m = 0.0
        self._error_in_edge_axes_m = 0.0
        self._error_in_body_axes_m = 0.0

    @property
    def in_body_axes(self) -> bool:
        return self._error_in_body_axes_m < self._error_in_edge_axes_m

    def add_odometry(self, stamp_ns: int, odom_T_robot: Poses) -> None:
        if self._odometry and stamp_ns <= self._odometry.end_ns:
            if self._odometry.end_ns - stamp_ns < MAX_LATENESS_NS:
                return
            self._odometry = OdometrySegment()  # The clock went back.
        self._odometry.append(stamp_ns, odom_T_robot)
        if len(self._odometry) > 2 * _KEPT_POSES:  # In bulk, since dropping moves all the rest.
            self._odometry.drop_oldest(_KEPT_POSES)
        self._match_waiting_keyframes()

    def add_keyframe(self, key: Key, edge: Edge) -> None:
        """`edge` has brought it."""
        keyframe = _WaitingKeyframe(key, edge)
        if self._waiting and keyframe.stamp_ns < self._waiting[-1].stamp_ns:
            self._waiting.clear()  # The clock went back, and their odometry will not come.
        self._waiting.append(keyframe)
        self._match_waiting_keyframes()

    def pose_at(self, stamp_ns: int) -> Poses | None:
        """The odom pose that a keyframe at that time would have, if the odometry tells it."""
        if not self._odometry.covers(stamp_ns) or self._disagrees_with_edges():
            return None
        return self._odometry.pose_at(stamp_ns) @ self._robot_T_key()

    def forget_keyframes(self) -> None:
        self._waiting.clear()
        self._last_matched = None

    def _robot_T_key(self) -> Poses:
        return self._body_T_key if self.in_body_axes else ORIGIN

    def _disagrees_with_edges(self) -> bool:
        error_m = min(self._error_in_edge_axes_m, self._error_in_body_axes_m)
        return error_m > _MAX_ERROR_PER_M * self._path_length_m

    def _match_waiting_keyframes(self) -> None:
        odometry = self._odometry
        while odometry and self._waiting:
            keyframe = self._waiting[0]
            stamp_ns = keyframe.stamp_ns or odometry.end_ns
            covered = odometry.covers(stamp_ns)
            if not covered and stamp_ns > odometry.end_ns:
                return  # Its odometry is still to come.
            self._waiting.popleft()
            if covered:
                self._match(keyframe, odometry.pose_at(stamp_ns))

    def _match(self, keyframe: _WaitingKeyframe, odom_T_robot: Poses) -> None:
        previous = self._last_matched
        self._last_matched = _MatchedKeyframe(keyframe.key, odom_T_robot)
        edge = keyframe.edge
        if previous and previous.key in (edge.source, edge.target):
            self._compare_step(keyframe, previous.odom_T_robot, odom_T_robot)
        # A pose in the wrong axes would fix a wrong origin for good.
        axes_known = self._path_length_m > 0 or self._body_T_key is ORIGIN
        if axes_known:
            self._sink.set_odom_pose(keyframe.key, odom_T_robot @ self._robot_T_key())

    def _compare_step(
        self, keyframe: _WaitingKeyframe, odom_T_previous: Poses, odom_T_robot: Poses
    ) -> None:
        """Add up how far the odometry is from the step to `keyframe`, in either choice of axes."""
        edge = keyframe.edge
        if edge.translation is None:
            return
        step = pose_of_edge(edge) if keyframe.key == edge.target else pose_of_edge(edge).inverse()

        def error_m(robot_T_key: Poses) -> float:
            motion = (odom_T_previous @ robot_T_key).inverse() @ odom_T_robot @ robot_T_key
            return math.dist(motion.t, step.t)

        self._error_in_edge_axes_m += error_m(ORIGIN)
        self._error_in_body_axes_m += error_m(self._body_T_key)
        checks_so_far = self._path_length_m // _CHECK_INTERVAL_M
        self._path_length_m += math.hypot(*step.t)
        check_due = self._path_length_m // _CHECK_INTERVAL_M > checks_so_far
        if check_due and self._disagrees_with_edges():
            self._sink.warn(
                "the odometry on odom does not move as the edges do, so map -> odom may be wrong: "
                "they need one body frame and one clock. If it is another's, remap odom"
            )
