"""map -> odom, from a thread of its own."""

import statistics
import threading
import time
from collections import deque
from itertools import pairwise

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from rotavg_ros.intake.stamps import SECOND_NS
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.outputs.rivals import Rivals
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.wire.cdr import stamped_bytes
from rotavg_ros.ros.wire.tf import TFMessage
from rotavg_ros.ros.wire.worker import Worker

# A large path can crowd a sample out of the transport. With a deeper queue, all later samples
# would wait for it to be sent again.
_LATEST = 1
_TICKS = 16  # of the simulated clock, that its rate is taken from
_LOOK_PERIOD = 1.0  # seconds between two looks for other publishers


class Correction:
    def __init__(
        self, node: Node, parameters: Parameters, intake: Intake, active: threading.Event
    ) -> None:
        self._node, self._parameters, self._intake, self._active = node, parameters, intake, active
        self._publisher = node.create_publisher(TransformStamped, "~/map_to_odom", _LATEST)
        self._tf = node.create_publisher(TFMessage, "/tf", _LATEST) if TFMessage else None
        self._rivals = Rivals(node, TFMessage, parameters.wiring) if TFMessage else None
        self._ticks: deque[tuple[float, int]] = deque(maxlen=_TICKS)
        self._tf_missed, self._looked_at = False, 0.0
        self._worker = Worker(
            "map -> odom", self._publish, lambda: 1 / parameters.tuning.tf_rate, intake.warn
        )

    def stop(self) -> None:
        self._worker.stop()

    def _publish(self) -> None:
        if not self._active.is_set():
            return
        tuning, wiring = self._parameters.tuning, self._parameters.wiring
        frames, stamp_ns = [wiring.map_frame, wiring.odom_frame], self._ahead(tuning.tf_lead)
        pose = self._intake.session.map_T_odom(wait=False)
        self._publisher.publish(stamped_bytes(stamp_ns, frames, pose))
        if tuning.publish_tf and self._tf and self._rivals:
            self._rivals.ours(stamp_ns, pose)
            self._tf.publish(stamped_bytes(stamp_ns, frames, pose, in_list=True))
            if time.monotonic() - self._looked_at > _LOOK_PERIOD:
                self._looked_at = time.monotonic()
                if warning := self._rivals.look():
                    self._intake.warn(warning)
        elif tuning.publish_tf and not self._tf_missed:
            self._tf_missed = True
            self._node.get_logger().warning(
                "tf2_msgs is not installed: map -> odom is on ~/map_to_odom only, not on /tf"
            )

    def _ahead(self, lead: float) -> int:
        """The lead covers wall time, in which a simulated clock may run many times as far."""
        clock, wall = self._node.get_clock(), time.monotonic()
        now_ns, ticks = clock.now().nanoseconds, self._ticks
        if not getattr(clock, "ros_time_is_active", False):
            return now_ns + round(lead * SECOND_NS)
        if not ticks or ticks[-1][1] != now_ns:
            ticks.append((wall, now_ns))
        # The median, since a jump or a pause is no rate.
        rates = [(b - a) / SECOND_NS / (then - at) for (at, a), (then, b) in pairwise(ticks)]
        rate = max(statistics.median_low(rates), 1) if len(rates) > 2 else 1
        # This node hears the clock late while it takes in a burst.
        unheard = min(wall - ticks[-1][0], lead) * (rate - 1)
        return now_ns + round((lead * rate + unheard) * SECOND_NS)
