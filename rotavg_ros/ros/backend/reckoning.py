"""Where the front-end believes each keyframe to be: its pose in the odom frame."""

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.ordering import split_key
from rotavg_ros.ros.wire.conversions import ORIGIN, pose_of_edge


class DeadReckoning:
    """Chains the edges up, starting from the poses that the front-end has stated."""

    def __init__(self) -> None:
        self.poses: dict[Key, Poses] = {}
        self._last = ORIGIN
        self._spans: dict[Key, int] = {}  # of the edges that skipped keys to place a keyframe

    def state(self, key: Key, odom_T_key: Poses) -> None:
        self.poses[key] = odom_T_key
        self._spans.pop(key, None)

    def add(self, edge: Edge) -> None:
        (text, number), (other_text, other_number) = split_key(edge.source), split_key(edge.target)
        span = other_number - number if text == other_text else 1
        older, newer = (edge.source, edge.target) if span >= 0 else (edge.target, edge.source)
        if older not in self.poses:
            if newer in self.poses:
                older, newer = newer, older
            else:
                self.poses[older] = self._last
        # A loop may bring a keyframe before its odometry does. The shorter edge is the odometry.
        if newer not in self.poses or abs(span) < self._spans.get(newer, 0):
            step = pose_of_edge(edge)
            step = step if older == edge.source else step.inverse()
            self.poses[newer] = self._last = self.poses[older] @ step
            self._spans[newer] = abs(span)
