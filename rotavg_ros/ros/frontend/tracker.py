"""Frames wait here, and a thread of its own tracks them, so that arrivals are always counted."""

import threading
import time
from collections import deque
from dataclasses import asdict

from rcl_interfaces.msg import SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter
from sensor_msgs.msg import Image

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.messages import read_images
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.frontend.inputs import Inputs
from rotavg_ros.ros.frontend.outputs import Outputs
from rotavg_ros.ros.frontend.settings import Wiring
from rotavg_ros.ros.settings import GROUPS
from rotavg_ros.ros.wire.health import Health
from rotavg_ros.ros.wire.parameters import changed, declare, warn_of_unknown
from rotavg_ros.ros.wire.worker import Worker
from rotavg_ros.vision.front_end import Counts, FrontEnd
from rotavg_ros.vision.settings import Tracking

# Seconds for which the first frame waits for its calibration. Fast DDS takes up to three to send a
# lost message again, and holds back the later ones of that topic until then.
_PATIENCE = 4.0
_POLL = 0.05  # seconds
_TIMED = 1000  # frames


class Tracker:
    def __init__(self, node: Node, health: Health) -> None:
        self._settings: Tracking = declare(node, Tracking)
        wiring: Wiring = declare(node, Wiring, read_only=True)
        self._health, self._size, self._clock = health, wiring.queue_size, node.get_clock()
        self._waiting: deque[tuple[Image, Image | None, int]] = deque()
        self._lock, self._busy = threading.Lock(), threading.Lock()
        self._front_end: FrontEnd | None = None
        self._counts, self._dropped, self._patient_until = Counts(), 0, 0.0
        self._stamps = -1, -1  # the last frame's own, and the one that it was given
        self.seconds: deque[float] = deque(maxlen=_TIMED)
        self.outputs = Outputs(node, wiring)
        self._calibration: Calibration = declare(node, Calibration, read_only=True)
        self.inputs = Inputs(node, self._calibration, health, self._add)
        warn_of_unknown(node, GROUPS)
        self._worker = Worker("tracking", self._work, lambda: _POLL, health.warn)
        node.add_on_set_parameters_callback(self._configure)

    def counts(self) -> dict[str, int]:
        return {
            "frames_received": self._health.received,
            "frames_dropped": self._dropped + self.inputs.lost,
            "frames_skipped": sum(self._health.refusals.copy().values()),
            **asdict(self._counts),
            "cameras": self.inputs.cameras(),
            "subscribers": self.outputs.edges.get_subscription_count(),
        }

    def idle(self) -> bool:
        return not self._waiting and not self._busy.locked()

    def stop(self) -> None:
        self._worker.stop(timeout=None)

    def _configure(self, parameters: list[Parameter]) -> SetParametersResult:
        """So that a player can bring its own settings."""
        try:
            settings = changed(self._settings, {p.name: p.value for p in parameters})
            if settings != self._settings and self._health.received:
                raise RotavgError("tracking has begun, and its settings are fixed")
        except RotavgError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self._settings = settings
        return SetParametersResult(successful=True)

    def _add(self, left: Image, partner: Image | None) -> None:
        self._patient_until = self._patient_until or time.monotonic() + _PATIENCE
        with self._lock:
            self._waiting.append((left, partner, self._clock.now().nanoseconds))
            if len(self._waiting) > self._size:
                self._dropped += 1
                self.outputs.processed(self._waiting.popleft()[0])
                self._health.warn("frames are dropped: they come faster than they are tracked")
        self._worker.wake()

    def _work(self) -> None:
        if not self._waiting or (time.monotonic() < self._patient_until and not self._calibrated()):
            return
        with self._busy:
            with self._lock:
                left, partner, arrival_ns = self._waiting.popleft()
            with self._health.refusing():
                self._track(left, partner, arrival_ns)
            self.outputs.processed(left)
        self._worker.wake()

    def _calibrated(self) -> bool:
        try:
            return bool(self.inputs.rig())
        except RotavgError:
            return False

    def _track(self, left: Image, partner: Image | None, arrival_ns: int) -> None:
        started, rig = time.thread_time(), self.inputs.rig()
        self._health.say_once(f"Tracking {self.inputs.topics()}: {rig}", is_warning=False)
        images = read_images(rig, self._calibration, left, partner)
        if partner and rig.camera.has_depth and partner.header.frame_id != left.header.frame_id:
            self._health.say_once("the depths have another frame_id: are they registered?")
        # One stamp of zero is the start of a sequence. After that, stamps were never set.
        own, (last_own, last) = nanoseconds(left.header.stamp), self._stamps
        stamp_ns = max(arrival_ns, last + 1) if own == last_own == 0 else own
        if stamp_ns == last:
            raise RotavgError("repeated frame: it has the stamp of the one before")
        front_end = self._continued(rig.camera, stamp_ns < last)
        self._stamps = own, stamp_ns
        tracked = front_end.track(stamp_ns, stamp_ns, *images)
        self.outputs.publish(stamp_ns, front_end.pose, tracked, images[0])
        self.seconds.append(time.thread_time() - started)

    def _continued(self, camera: Camera, time_jumped: bool) -> FrontEnd:
        old = self._front_end
        if old and old.camera == camera and not time_jumped:
            return old
        self._front_end = FrontEnd(camera, self._settings)
        self._front_end.counts = self._counts
        if old:
            cause = "time has gone back" if time_jumped else "the calibration has changed"
            self._health.warn(f"tracking starts anew: {cause}")
            self._front_end.pose = old.pose
            self._counts.tracking_lost += 1
        return self._front_end
