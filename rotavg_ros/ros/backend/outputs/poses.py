"""The small, prompt outputs: the newest pose and the corrected odometry."""

import threading

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.serialization import deserialize_message

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.wire.axes import TURNS, in_axes
from rotavg_ros.ros.wire.cdr import stamped_bytes
from rotavg_ros.ros.wire.conversions import pose_message

_DEPTH = 100


class PoseOutputs:
    def __init__(
        self, node: Node, parameters: Parameters, intake: Intake, active: threading.Event
    ) -> None:
        self._intake, self._active = intake, active
        self._wiring, self._turn = parameters.wiring, TURNS[parameters.wiring.axes]
        self._pose = node.create_publisher(PoseStamped, "~/pose", _DEPTH)
        self._odometry = node.create_publisher(Odometry, "~/odometry", _DEPTH)
        self._in_order = threading.Lock()

    def publish_newest(self, *_: object) -> None:
        with self._in_order:  # Or an older pose from another thread might be the last word.
            if self._active.is_set() and (newest := self._intake.session.newest()):
                frames, pose = [self._wiring.map_frame], in_axes(self._turn, newest[1])
                self._pose.publish(stamped_bytes(newest[0].stamp_ns or 0, frames, pose))

    def publish_odometry(self, raw: bytes, odom_T_robot: Poses, renamed: bool = False) -> None:
        """Republish the front-end's message in the map frame. Its axes may be `renamed` already."""
        if not self._odometry.get_subscription_count():
            return
        message, body = deserialize_message(raw, Odometry), ORIGIN if renamed else self._turn
        map_T_odom = self._turn @ self._intake.session.map_T_odom()
        message.header.frame_id = self._wiring.map_frame
        message.pose.pose = pose_message(map_T_odom @ odom_T_robot @ body.inverse())
        message.pose.covariance = _turned(map_T_odom, message.pose.covariance)
        if body is not ORIGIN:  # The twist is in the robot's own axes.
            message.twist.covariance = _turned(body, message.twist.covariance)
            for v in (message.twist.twist.linear, message.twist.twist.angular):
                v.x, v.y, v.z = body.apply(np.array([v.x, v.y, v.z])).tolist()
        self._odometry.publish(message)


def _turned(turn: Poses, covariance: np.ndarray) -> np.ndarray:
    matrix = covariance.reshape(6, 6)
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        return covariance  # Such entries are flags, not variances.
    both = np.kron(np.eye(2), so3.matrices(turn.R[:, None])[0])
    return (both @ matrix @ both.T).ravel()
