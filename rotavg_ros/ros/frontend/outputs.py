"""What the node publishes about each frame."""

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import Image
from std_msgs.msg import Header

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.formats.bags import serialize
from rotavg_ros.ros.frontend.settings import Wiring
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.cdr import stamped_bytes
from rotavg_ros.ros.wire.conversions import header, pose_message
from rotavg_ros.ros.wire.images import image_message
from rotavg_ros.ros.wire.qos import latched
from rotavg_ros.vision.drawing import draw_flow
from rotavg_ros.vision.front_end import Tracked

_EDGES_KEPT = 50_000  # for a back-end that is slow or late: some twenty minutes of driving
_DEPTH = 1000


class Outputs:
    def __init__(self, node: Node, wiring: Wiring) -> None:
        self._wiring, self._tf = wiring, None
        # Discovery takes up to seconds, and the first frames must not be lost to it.
        self.edges = node.create_publisher(Odometry, "edges", latched(_EDGES_KEPT))
        self._odometry = node.create_publisher(Odometry, "odom", latched(_DEPTH))
        self._processed = node.create_publisher(Header, "~/processed", latched(_DEPTH))
        self._tracks = node.create_publisher(Image, "~/tracks", 1)
        if wiring.publish_tf:
            try:
                from tf2_msgs.msg import TFMessage
            except ImportError:
                node.get_logger().warning("tf2_msgs is not installed: odometry is on odom only")
            else:
                self._tf = node.create_publisher(TFMessage, "/tf", _DEPTH)

    def publish(self, stamp_ns: int, pose: Poses, tracked: Tracked, image: np.ndarray) -> None:
        """Odometry first, so that whoever gets an edge already has its keyframe's pose."""
        wiring = self._wiring
        odometry = Odometry(child_frame_id=wiring.camera_frame)
        odometry.header, odometry.pose.pose = (
            header(stamp_ns, wiring.odom_frame),
            pose_message(pose),
        )
        self._odometry.publish(odometry)
        if self._tf:
            frames, turn = [wiring.odom_frame, wiring.camera_frame], TURNS[wiring.axes]
            renamed = turn @ pose @ turn.inverse()
            self._tf.publish(stamped_bytes(stamp_ns, frames, renamed, in_list=True))
        for edge in tracked.edges:
            self.edges.publish(serialize(edge))
        if self._tracks.get_subscription_count():
            caption = f"{len(tracked.flow)} corners, {len(tracked.edges)} edges"
            picture = draw_flow(image, tracked.flow, caption)
            self._tracks.publish(image_message(header(stamp_ns, wiring.camera_frame), picture))

    def processed(self, image: Image) -> None:
        self._processed.publish(image.header)
