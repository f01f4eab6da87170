"""The player's link to the back-end node: a recording goes in, and the path comes back."""

import json
from dataclasses import fields
from functools import partial
from typing import Any

import nav_msgs.msg
import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from rclpy.duration import Duration
from sensor_msgs.msg import Imu, NavSatFix
from std_msgs.msg import String
from std_srvs.srv import Trigger
from tqdm import tqdm

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.bag_sensors import FIX, IMU, POSE
from rotavg_ros.formats.bag_topics import EDGES, PRIORS
from rotavg_ros.intake.settings import Keyframing, SensorSettings
from rotavg_ros.ros.replay.pace import Pace
from rotavg_ros.ros.replay.peer import Peer
from rotavg_ros.ros.replay.recording import ODOM, Recording
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.cdr import path_poses
from rotavg_ros.ros.wire.parameters import changed
from rotavg_ros.ros.wire.qos import latched

_UNACKNOWLEDGED = 50_000  # edges that may be under way
_TOPICS = dict.fromkeys((EDGES, ODOM, PRIORS), nav_msgs.msg.Odometry)
_TOPICS |= {IMU: Imu, FIX: NavSatFix, POSE: PoseWithCovarianceStamped}
_OVERRULE, _STATIC_TRANSFORM = "/overrule", "/static_transform"
_PRIVATE_TOPICS = {_OVERRULE: String, _STATIC_TRANSFORM: TransformStamped}


class BackendLink:
    def __init__(self, peer: Peer) -> None:
        self.peer, node = peer, peer.node
        self._topics: dict[str, Any] = {
            topic: node.create_publisher(kind, topic[1:], latched(_UNACKNOWLEDGED))
            for topic, kind in _TOPICS.items()
        }
        for topic, kind in _PRIVATE_TOPICS.items():
            qos = latched(_UNACKNOWLEDGED)
            self._topics[topic] = node.create_publisher(kind, peer.name + topic, qos)
        self._optimize = peer.client(Trigger, "optimize")
        self._report = peer.client(Trigger, "report")

    def connect(self) -> None:
        """Other subscribers, such as a recorder, do not count."""

        def have_subscribers(needed: set[str]) -> bool:
            return all(
                topic.get_subscription_count()
                >= max(self.peer.node.count_subscribers(topic.topic_name), name in needed)
                for name, topic in self._topics.items()
            )

        what = f"the node {self.peer.name} to subscribe to {self._topics[EDGES].topic_name}"
        self.peer.wait(
            lambda: self._optimize.service_is_ready() and have_subscribers({EDGES}), what
        )
        use_imu, use_fix = self.peer.settings("use_imu", "use_fix")
        is_needed = {ODOM: False, IMU: use_imu, FIX: use_fix}
        needed = {name for name in self._topics if is_needed.get(name, True)}
        self.peer.wait(lambda: have_subscribers(needed), what)

    def fit(self, recording: Recording) -> None:
        input_, odom_frame = self.peer.settings("input", "odom_frame")
        recording.fit(input_, odom_frame, self._group(Keyframing), self._group(SensorSettings))

    def play(self, recording: Recording, pace: Pace) -> None:
        for raw in recording.static_links():
            self._topics[_STATIC_TRANSFORM].publish(raw)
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
        return self._call(self._optimize)

    def fetch_report(self) -> dict[str, Any]:
        return dict(json.loads(self._call(self._report)))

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

    def _call(self, service: Any) -> str:
        response = self.peer.call(service, Trigger.Request())
        if not response.success:
            raise RotavgError(f"the node could not optimise: {response.message}")
        return str(response.message)

    def _group(self, kind: Any) -> Any:
        names = [field.name for field in fields(kind)]
        return changed(kind(), dict(zip(names, self.peer.settings(*names), strict=True)))

    def _wait_for_acknowledgement(self) -> None:
        moment = Duration(seconds=0.1)
        for topic in self._topics.values():
            self.peer.wait(partial(topic.wait_for_all_acked, moment), "acknowledgement")
