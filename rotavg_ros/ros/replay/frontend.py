"""The player's link to the front-end node: images go in, and the edges come back."""

import time
from typing import Any

from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.parameter import Parameter
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.frames import Images
from rotavg_ros.formats.odometry import edge_from_odometry
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.replay.peer import Peer
from rotavg_ros.ros.wire.cdr import odometry_view
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.images import QUEUE_DEPTH, image_message, info_messages, read_counts
from rotavg_ros.ros.wire.qos import latched

_EDGES_KEPT = 1_000_000  # At a fixed rate, they are taken only at the end.
# Two images at once overflow Fast DDS's shared memory, and it takes seconds to send the rest again.
_PAUSE_SECONDS = 0.008


class FrontendLink:
    def __init__(self, peer: Peer, camera: Camera) -> None:
        """Returns once no image and no edge can be lost to late discovery."""
        self.peer, node = peer, peer.node
        self._flush, self._camera = peer.client(Trigger, "flush"), camera
        self._set_parameters = peer.client(SetParametersAtomically, "set_parameters_atomically")
        peer.wait(self._flush.service_is_ready, f"the node {peer.name}, which tracks the images")
        stereo, calib = peer.settings("stereo", "calib")
        sides = ["left", camera.partner] if stereo and camera.partner else ["left"]
        self._images = [node.create_publisher(Image, f"{s}/image_rect", QUEUE_DEPTH) for s in sides]
        self._infos = [
            node.create_publisher(CameraInfo, f"{side}/camera_info", QUEUE_DEPTH)
            for side in sides
            if side != "depth" and not calib
        ]
        self._edges: list[bytes] = []
        self._sent: int | None = None
        self._answered: int | None = None
        node.create_subscription(
            Odometry, "edges", self._edges.append, latched(_EDGES_KEPT), raw=True
        )
        node.create_subscription(Header, f"{peer.name}/processed", self._note_answer, latched())
        peer.wait(self._connected, f"the node {peer.name} to take images and deliver edges")

    def configure(self, settings: dict[str, Any]) -> None:
        values = [Parameter(n, value=value).to_parameter_msg() for n, value in settings.items()]
        request = SetParametersAtomically.Request(parameters=values)
        result = self.peer.call(self._set_parameters, request).result
        if not result.successful:
            raise RotavgError(result.reason)

    def send(self, stamp_ns: int, images: Images) -> None:
        self._check_alive()
        stamped, self._sent = header(stamp_ns, "camera"), stamp_ns
        self._calibrate(stamped)
        for publisher, image in zip(self._images, images, strict=False):
            assert image is not None
            publisher.publish(image_message(stamped, image))
            time.sleep(_PAUSE_SECONDS)

    def wait_for_answer(self) -> None:
        """To the last frame that was sent."""

        def answered() -> bool:
            self._check_alive()
            return self._answered == self._sent

        self.peer.wait(answered, f"the node {self.peer.name} to track a frame")

    def finish(self) -> tuple[dict[str, int], list[Edge]]:
        """The node's counts and all its edges, which the back-end then has too."""
        self.wait_for_answer()
        counts = self._counts()
        self.peer.wait(lambda: len(self._edges) >= counts["edges"], "the front-end's edges")
        return counts, [edge_from_odometry(odometry_view(raw)) for raw in self._edges]

    def _connected(self) -> bool:
        """Each end of a topic finds the other in its own time, which can be seconds later."""
        node = self.peer.node
        if not all(
            topic.get_subscription_count() >= max(node.count_subscribers(topic.topic_name), 1)
            for topic in self._images + self._infos
        ):
            return False
        self._calibrate(header(0, "camera"))
        counts = self._counts()
        if counts["frames_received"]:
            raise RotavgError(f"the node {self.peer.name} has had other images: start it anew")
        listening = node.count_subscribers(node.resolve_topic_name("edges"))
        return counts["cameras"] >= len(self._images) and counts["subscribers"] >= listening

    def _calibrate(self, stamped: Header) -> None:
        for publisher, info in zip(self._infos, info_messages(stamped, self._camera), strict=False):
            publisher.publish(info)

    def _counts(self) -> dict[str, int]:
        response = self.peer.call(self._flush, Trigger.Request())
        if not response.success:
            raise RotavgError("a subscriber to the front-end's edges does not acknowledge them")
        return read_counts(response.message)

    def _note_answer(self, answer: Header) -> None:
        self._answered = nanoseconds(answer.stamp)

    def _check_alive(self) -> None:
        if not self._flush.service_is_ready():
            raise RotavgError(f"the node {self.peer.name} went away")
