"""The small, prompt outputs: the newest pose, map -> odom and the corrected odometry."""

import threading

import numpy as np
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.wire.axes import AXES, in_axes
from rotavg_ros.ros.wire.cdr import stamped_bytes
from rotavg_ros.ros.wire.conversions import SECOND, pose_message
from rotavg_ros.ros.wire.worker import Worker

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_DEPTH = 100
# A large path can crowd a sample out of the transport. With a deeper queue, all later samples
# would wait for it to be sent again.
_LATEST = 1


class PoseOutputs:
    def __init__(self, node: Node, parameters: Parameters, intake: Intake) -> None:
        self._node, self._parameters, self._intake = node, parameters, intake
        self._wiring, self._axes = parameters.wiring, AXES[parameters.wiring.axes]
        self._pose = node.create_publisher(PoseStamped, "~/pose", _DEPTH)
        self._correction = node.create_publisher(TransformStamped, "~/map_to_odom", _LATEST)
        self._tf = node.create_publisher(TFMessage, "/tf", _LATEST) if TFMessage else None
        if self._wiring.input == "odometry":
            self._odometry = node.create_publisher(Odometry, "~/odometry", _DEPTH)
        self._in_order, self._tf_missed = threading.Lock(), False
        self._worker = Worker(
            "map -> odom",
            self._publish_correction,
            lambda: 1 / parameters.tuning.tf_rate,
            intake.health.warn,
        )

    def stop(self) -> None:
        self._worker.stop()

    def publish_newest(self) -> None:
        with self._in_order:  # Or an older pose from another thread might be the last word.
            if newest := self._intake.session.backend.newest():
                pose = Poses(np.array(newest.quat_xyzw), np.array(newest.position))
                frames, pose = [self._wiring.map_frame], in_axes(self._axes, pose)
                self._pose.publish(stamped_bytes(newest.stamp_ns or 0, frames, pose))

    def publish_odometry(self, message: Odometry, odom_T_robot: Poses) -> None:
        """Republish the front-end's message in the map frame."""
        map_T_odom = self._intake.session.map_T_odom()
        message.header.frame_id = self._wiring.map_frame
        message.pose.pose = pose_message(in_axes(self._axes, map_T_odom @ odom_T_robot))
        turn = self._axes @ so3.matrices(map_T_odom.R[:, None])[0]
        message.pose.covariance = _turned(turn, message.pose.covariance)
        if self._wiring.axes != "unchanged":  # The twist is in the robot's own axes.
            message.twist.covariance = _turned(self._axes, message.twist.covariance)
            for v in (message.twist.twist.linear, message.twist.twist.angular):
                v.x, v.y, v.z = (self._axes @ (v.x, v.y, v.z)).tolist()
        self._odometry.publish(message)

    def _publish_correction(self) -> None:
        tuning = self._parameters.tuning
        stamp_ns = self._node.get_clock().now().nanoseconds + round(tuning.tf_lead * SECOND)
        frames = [self._wiring.map_frame, self._wiring.odom_frame]
        pose = in_axes(self._axes, self._intake.session.map_T_odom(wait=False))
        self._correction.publish(stamped_bytes(stamp_ns, frames, pose))
        if tuning.publish_tf and self._tf:
            self._tf.publish(stamped_bytes(stamp_ns, frames, pose, in_list=True))
        elif tuning.publish_tf and not self._tf_missed:
            self._tf_missed = True
            self._node.get_logger().warning(
                "tf2_msgs is not installed: map -> odom is on ~/map_to_odom only, not on /tf"
            )


def _turned(rotation: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    matrix = covariance.reshape(6, 6)
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        return covariance  # Such entries are flags, not variances.
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = rotation
    return (both @ matrix @ both.T).ravel()
