"""Notice another publisher of map -> odom."""

import threading
from collections import deque
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.formats.odometry import numbers
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.wire.gate import Gate
from rotavg_ros.ros.wire.qos import latched

_SAMPLE = 100  # of the latest messages; a robot's whole /tf would be too much for Python


class Rivals:
    def __init__(self, node: Node, kind: Any, wiring: Wiring) -> None:
        self._kind, self._frame = kind, wiring.odom_frame
        self._ours: deque[tuple[object, ...]] = deque(maxlen=4 * _SAMPLE)
        self._static = ""
        sampled = QoSProfile(depth=_SAMPLE, reliability=ReliabilityPolicy.BEST_EFFORT)
        gate = Gate(threading.Event())  # It never opens: `look` takes the messages.
        self._moving, self._fixed = (
            node.create_subscription(
                kind, topic, lambda _: None, qos, callback_group=gate, raw=True
            )
            for topic, qos in (("/tf", sampled), ("/tf_static", latched(_SAMPLE)))
        )

    def ours(self, stamp_ns: int, pose: Poses) -> None:
        self._ours.append((stamp_ns, tuple(pose.t.tolist())))

    def look(self) -> str:
        """A warning, if there is one."""
        self._static = self._other(self._fixed) or self._static
        found = self._other(self._moving) or self._static
        return found and (
            f"another node publishes the odom frame's transform too: {found}. The robot will flip "
            "between two places. Switch that one off, or set publish_tf to false on this node"
        )

    def _other(self, subscription: Any) -> str:
        found, ours = "", set(self._ours)
        with subscription.handle:
            for _ in range(_SAMPLE):
                if (taken := subscription.handle.take_message(self._kind, True)) is None:
                    break
                if self._frame.encode() not in taken[0]:
                    continue
                for link in deserialize_message(taken[0], self._kind).transforms:
                    mark = nanoseconds(link.header.stamp), numbers(link.transform)[1]
                    if link.child_frame_id.lstrip("/") == self._frame and mark not in ours:
                        found = (
                            f"{link.header.frame_id} -> {self._frame} on {subscription.topic_name}"
                        )
        return found
