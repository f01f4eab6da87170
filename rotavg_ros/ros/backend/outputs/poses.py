"""The small, prompt outputs: the newest pose and the corrected odometry."""

import threading

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.serialization import deserialize_message

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.algebra.twists import turned
from rotavg_ros.core.results import pose_of
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.outputs.uncertainty import UncertaintyOutputs
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.wire.axes import TURNS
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
        self._uncertainty = UncertaintyOutputs(
            node, self._wiring, intake, active, self._odometry.get_subscription_count
        )
        self.stop = self._uncertainty.stop

    def publish_newest(self, *_: object) -> None:
        with self._in_order:  # Or an older pose from another thread might be the last word.
            if self._active.is_set() and (newest := self._intake.session.newest()):
                pose = pose_of(newest)
                pose = pose if self._turn is ORIGIN else pose @ self._turn.inverse()
                self._pose.publish(
                    stamped_bytes(newest.stamp_ns or 0, [self._wiring.map_frame], pose)
                )
        self._uncertainty.wake()

    def publish_odometry(self, raw: bytes, odom_T_robot: Poses, renamed: bool = False) -> None:
        """Republish the front-end's message in the map frame. Its axes may be `renamed` already."""
        if not self._odometry.get_subscription_count():
            return
        message, body = deserialize_message(raw, Odometry), ORIGIN if renamed else self._turn
        pose = self._intake.session.map_T_odom() @ odom_T_robot @ body.inverse()
        message.header.frame_id, message.pose.pose = self._wiring.map_frame, pose_message(pose)
        message.pose.covariance = self._uncertainty.at(pose.t).ravel()
        if body is not ORIGIN:  # The twist is in the robot's own axes.
            twist = message.twist.covariance.reshape(6, 6)
            if np.isfinite(twist).all() and (twist.diagonal() >= 0).all():  # Others are flags.
                message.twist.covariance = turned(body.R, twist).ravel()
            for v in (message.twist.twist.linear, message.twist.twist.angular):
                v.x, v.y, v.z = body.apply(np.array([v.x, v.y, v.z])).tolist()
        self._odometry.publish(message)
