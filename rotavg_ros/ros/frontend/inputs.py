"""Images and calibration as they arrive, put together into frames."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, Image

from rotavg_ros.formats.images.calibration import Calibration, Projection, read_projections
from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.pairing import Pairing
from rotavg_ros.formats.images.topics import is_colour
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.wire.health import Health
from rotavg_ros.ros.wire.images import DEPTH, SIDES
from rotavg_ros.ros.wire.qos import SubscriptionEventCallbacks


class Inputs:
    """Calls `on_frame` once for each left image, with its partner if it has one."""

    def __init__(
        self,
        node: Node,
        calibration: Calibration,
        health: Health,
        on_frame: Callable[[Image, Image | None], None],
    ) -> None:
        self._node, self._calibration, self._health = node, calibration, health
        self._on_frame, self.paired, self.lost = on_frame, False, 0
        self._pairing: Pairing[Image] = Pairing()
        self._projections: list[Projection | None] = [None, None]
        self._tolerant: set[str] = set()
        self._topics = [node.resolve_topic_name(f"{side}/image_rect") for side in SIDES]
        if calibration.calib:
            path = Path(calibration.calib).expanduser()
            self._projections[:] = read_projections(path, is_colour(self._topics[0]))
        for side, name in enumerate(SIDES[: 1 + calibration.stereo]):
            self._subscribe(Image, f"{name}/image_rect", partial(self._image, side))
            if not calibration.calib:
                self._subscribe(CameraInfo, f"{name}/camera_info", partial(self._info, side))

    def camera(self) -> Camera:
        left, right = self._projections
        return self._calibration.camera(left, right, self.paired)

    def cameras(self) -> int:
        """How many have a publisher that this node has found, and a calibration."""
        return sum(
            bool(self._node.count_publishers(topic))
            for topic, projection in zip(self._topics, self._projections, strict=True)
            if projection is not None or self._calibration.calib
        )

    def flush(self) -> None:
        for pair in self._pairing.flush():
            self._on_frame(*pair)

    def _subscribe(
        self, kind: type, topic: str, take: Callable[[Any], None], reliable: bool = True
    ) -> None:
        def receive(raw: bytes) -> None:
            with self._health.refusing():
                take(deserialize_message(raw, kind))

        def incompatible(_: Any) -> None:
            # Cameras often publish best effort, but a reliable subscription loses fewer images.
            if topic not in self._tolerant:
                self._tolerant.add(topic)
                self._subscribe(kind, topic, take, reliable=False)

        def lost(event: Any) -> None:
            self.lost += event.total_count_change * (topic == "left/image_rect")

        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=DEPTH, reliability=policy)
        events = SubscriptionEventCallbacks(incompatible_qos=incompatible, message_lost=lost)
        self._node.create_subscription(kind, topic, receive, qos, event_callbacks=events, raw=True)

    def _info(self, side: int, message: CameraInfo) -> None:
        self._projections[side] = message.p

    def _image(self, side: int, message: Image) -> None:
        self._health.received += side == 0
        if self._calibration.stereo and not self.paired:
            self.paired = side == 1 or self._node.count_publishers(self._topics[1]) > 0
        if not self.paired:
            self._on_frame(message, None)
            return
        for pair in self._pairing.add(side, nanoseconds(message.header.stamp), message):
            self._on_frame(*pair)
