"""What intake needs of the graph that it fills: the node's, or the bag reader's."""

from typing import Protocol

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge, Key


class GraphSink(Protocol):
    def add(self, edge: Edge) -> None: ...

    def set_odom_pose(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        """Record a keyframe's odom pose and stamp, as the front-end reports them."""

    def warn(self, text: str) -> None: ...
