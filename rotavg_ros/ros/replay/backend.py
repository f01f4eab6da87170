"""The player's link to the back-end node: a recording goes in, and the path comes back."""

from dataclasses import fields
from functools import partial
from typing import Any

import nav_msgs.msg
import numpy as np
from rclpy.duration import Duration
from sensor_msgs.msg import Imu, NavSatFix
from std_msgs.msg import String
from std_srvs.srv import Trigger
from tqdm import tqdm

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.bag_topics import EDGES, FIX, IMU, PRIORS
from rotavg_ros.intake.settings import Keyframing
from rotavg_ros.ros.replay.pace import Pace
from rotavg_ros.ros.replay.peer import Peer
from rotavg_ros.ros.replay.recording import ODOM, Recording
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.cdr import path_poses
from rotavg_ros.ros.wire.qos import latched

_UNACKNOWLEDGED = 50_000  # edges that may be under way
_TOPICS = dict.fromkeys((EDGES, ODOM, PRIORS), nav_msgs.msg.Odometry) | {IMU: Imu, FIX: NavSatFix}
_OVERRULE = "/overrule"


class BackendLink:
    def __init__(self, peer: Peer) -> None:
        self.peer, node = peer, peer.node
        self._topics: dict[str, Any] = {
            topic: node.create_publisher(kind, topic[1:], latched(_UNACKNOWLEDGED))
            for topic, kind in _TOPICS.items()
        }
        self._topics[_OVERRULE] = node.create_publisher(
            String, peer.name + _OVERRULE, latched(_UNACKNOWLEDGED)
        )
        self._optimize = peer.client(Trigger, "optimize")

    def connect(self) -> None:
        """Other subscribers, such as a recorder, do not count."""

        def ready() -> bool:
            return self._optimize.service_is_ready() and all(
                topic.get_subscription_count()
                >= max(self.peer.node.count_subscribers(topic.topic_name), name != ODOM)
                for name, topic in self._topics.items()
            )

        topic = self._topics[EDGES].topic_name
        self.peer.wait(ready, f"the node {self.peer.name} to subscribe to {topic}")

    def fit(self, recording: Recording) -> None:
        names = [field.name for field in fields(Keyframing)]
        input_, odom_frame, *values = self.peer.settings("input", "odom_frame", *names)
        recording.fit(input_, odom_frame, Keyframing(**dict(zip(names, values, strict=True))))

    def play(self, recording: Recording, pace: Pace) -> None:
        with tqdm(desc="Playing", total=recording.count, disable=None) as progress:
            for count, (topic, time_ns, raw) in enumerate(recording.messages(), 1):
                pace.reach(time_ns)
                self._topics[topic].publish(raw)
                progress.update(topic == EDGES or not recording.count)
                if count % _UNACKNOWLEDGED == 0:
                    self._wait_for_acknowledgement()
        pace.end()
        for text in recording.overrules():
            self._wait_for_acknowledgement()
            self._topics[_OVERRULE].publish(String(data=text))
        self._wait_for_acknowledgement()

    def finish(self) -> str:
        """Have the node finish its work, and return its summary."""
        response = self.peer.call(self._optimize, Trigger.Request())
        if not response.success:
            raise RotavgError(f"the node could not optimise: {response.message}")
        return response.message

    def fetch_path(self, in_world: bool) -> tuple[np.ndarray, Poses]:
        """The node's latest path, turned back into the axes of the input; but for the world's."""
        received: list[bytes] = []
        node, topic = self.peer.node, f"{self.peer.name}/path"
        node.create_subscription(nav_msgs.msg.Path, topic, received.append, latched(), raw=True)
        self.peer.wait(lambda: received, topic)
        (axes,) = self.peer.settings("axes")
        stamps_ns, poses = path_poses(received[-1])
        turn = TURNS[axes].column
        return stamps_ns, (poses if in_world else turn.inverse() @ poses) @ turn

    def _wait_for_acknowledgement(self) -> None:
        moment = Duration(seconds=0.1)
        for topic in self._topics.values():
            self.peer.wait(partial(topic.wait_for_all_acked, moment), "acknowledgement")
