"""Images and calibration as they arrive, put together into frames."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from sensor_msgs import msg
from sensor_msgs.msg import Image

from rotavg_ros.formats.images.calibration import Calibration, Stream
from rotavg_ros.formats.images.calibration_files import read_calibration
from rotavg_ros.formats.images.camera_info import CameraInfo
from rotavg_ros.formats.images.pairing import Pairing
from rotavg_ros.formats.images.rectification import Rig
from rotavg_ros.formats.images.topics import is_colour, is_named_rectified
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.wire.health import Health
from rotavg_ros.ros.wire.images import QUEUE_DEPTH
from rotavg_ros.ros.wire.qos import SubscriptionEventCallbacks

_PARTNERS = "right", "depth"  # A camera that publishes both is taken as a stereo pair.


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
        self._on_frame, self.lost = on_frame, 0
        self._partner: str | None = None
        self._pairing: Pairing[Image] = Pairing()
        self._tolerant: set[str] = set()
        sides = ("left", *_PARTNERS) if calibration.stereo else ("left",)
        self._topics = {side: node.resolve_topic_name(f"{side}/image_rect") for side in sides}
        self._infos: dict[str, CameraInfo | None] = {"left": None, "right": None}
        if calibration.calib:
            path, colour = Path(calibration.calib).expanduser(), is_colour(self._topics["left"])
            left, right = read_calibration(path, colour, calibration.stereo)
            self._infos = {"left": left, "right": right}
        for side in sides:
            self._subscribe(Image, f"{side}/image_rect", partial(self._image, side))
            if side in self._infos and not calibration.calib:
                self._subscribe(msg.CameraInfo, f"{side}/camera_info", partial(self._info, side))

    def rig(self) -> Rig:
        partner = self._partner
        return self._calibration.rig(
            self._stream("left"),
            right=self._stream("right") if partner == "right" else None,
            depth=self._stream("depth") if partner == "depth" else None,
        )

    def topics(self) -> str:
        """Those whose images are used."""
        return " and ".join(self._topics[side] for side in ("left", self._partner) if side)

    def cameras(self) -> int:
        """How many have a publisher that this node has found, and a calibration."""
        return sum(
            self._is_published(side)
            for side in self._topics
            if self._stream(side).info or self._calibration.calib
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
        qos = QoSProfile(depth=QUEUE_DEPTH, reliability=policy)
        events = SubscriptionEventCallbacks(incompatible_qos=incompatible, message_lost=lost)
        self._node.create_subscription(kind, topic, receive, qos, event_callbacks=events, raw=True)

    def _stream(self, side: str) -> Stream:
        info = self._infos["left" if side == "depth" else side]
        return Stream(info, is_named_rectified(self._topics[side]))

    def _is_published(self, side: str) -> bool:
        return side in self._topics and self._node.count_publishers(self._topics[side]) > 0

    def _info(self, side: str, message: msg.CameraInfo) -> None:
        self._infos[side] = CameraInfo.from_message(message)

    def _image(self, side: str, message: Image) -> None:
        self._health.received += side == "left"
        if self._partner is None:
            found = (other for other in _PARTNERS if other == side or self._is_published(other))
            self._partner = next(found, None)
        if self._partner is None:
            self._on_frame(message, None)
        elif side in ("left", self._partner):
            stamp_ns = nanoseconds(message.header.stamp)
            for pair in self._pairing.add(side != "left", stamp_ns, message):
                self._on_frame(*pair)
        else:
            self._health.say_once(f"{self._topics[side]} is not used, but {self.topics()}")
