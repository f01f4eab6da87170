"""Between ROS messages and the engine's poses. One pose is a `Poses` of flat arrays."""

from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion
from std_msgs.msg import Header

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge

SECOND = 10**9
ORIGIN = Poses(so3.IDENTITY, np.zeros(3))


def nanoseconds(stamp: Time) -> int:
    return stamp.sec * SECOND + stamp.nanosec


def header(stamp_ns: int, frame: str) -> Header:
    sec, nanosec = divmod(stamp_ns, SECOND)
    return Header(
        stamp=Time(sec=min(max(sec, -(2**31)), 2**31 - 1), nanosec=nanosec), frame_id=frame
    )


def numbers(message: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The quaternion and translation of a Pose or a Transform, unchecked."""
    if isinstance(message, Pose):
        q, t = message.orientation, message.position
    else:
        q, t = message.rotation, message.translation
    return (q.x, q.y, q.z, q.w), (t.x, t.y, t.z)


def pose_of_edge(edge: Edge) -> Poses:
    return Poses(np.array(edge.quat_xyzw), np.array(edge.translation or (0.0, 0.0, 0.0)))


def checked_pose(message: Any) -> Poses:
    """A Pose or a Transform, held to the same rules as an edge."""
    return pose_of_edge(Edge(0, 1, *numbers(message)))


def pose_message(pose: Poses) -> Pose:
    (x, y, z), (qx, qy, qz, qw) = pose.t.tolist(), pose.R.tolist()
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))
