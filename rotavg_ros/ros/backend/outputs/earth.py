"""earth -> map, as REP-105 has it. It is latched, and sent again only if the datum changes."""

import threading

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.wire.cdr import stamped_bytes
from rotavg_ros.ros.wire.qos import latched
from rotavg_ros.ros.wire.tf import TFMessage
from rotavg_ros.ros.wire.worker import Worker

_PERIOD = 0.2  # seconds between two looks at the datum


class Earth:
    def __init__(self, node: Node, wiring: Wiring, intake: Intake, active: threading.Event) -> None:
        self._node, self._intake, self._active = node, intake, active
        self._frames = [wiring.earth_frame or "earth", wiring.map_frame]
        self._publisher = node.create_publisher(TransformStamped, "~/earth_to_map", latched())
        # Only on request, since the map may have another parent already.
        self._tf = None
        if wiring.earth_frame and TFMessage:
            self._tf = node.create_publisher(TFMessage, "/tf_static", latched())
        self._published: Datum | None = None
        self.stop = Worker("earth -> map", self._publish, lambda: _PERIOD, intake.warn).stop

    def _publish(self) -> None:
        datum = self._intake.datum
        if not (datum and self._active.is_set()) or datum == self._published:
            return
        self._published, pose = datum, datum.earth_T_map()
        stamp_ns = self._node.get_clock().now().nanoseconds
        self._publisher.publish(stamped_bytes(stamp_ns, self._frames, pose))
        if self._tf:
            self._tf.publish(stamped_bytes(stamp_ns, self._frames, pose, in_list=True))
