"""Where the edges go that are made of a front-end's messages."""

from typing import Protocol

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge, Key


class Sink(Protocol):
    def add(self, edge: Edge) -> None: ...

    def state(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        """Take the front-end's word for a keyframe's pose in the odom frame, and its time."""

    def warn(self, text: str) -> None: ...
