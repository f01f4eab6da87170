"""The engine's poses and stamps as ROS messages."""

from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion
from std_msgs.msg import Header

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.intake.stamps import SECOND_NS


def header(stamp_ns: int, frame: str) -> Header:
    sec, nanosec = divmod(stamp_ns, SECOND_NS)
    return Header(
        stamp=Time(sec=min(max(sec, -(2**31)), 2**31 - 1), nanosec=nanosec), frame_id=frame
    )


def pose_message(pose: Poses) -> Pose:
    (x, y, z), (qx, qy, qz, qw) = pose.t.tolist(), pose.R.tolist()
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))
