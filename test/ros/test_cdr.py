"""Hand-written CDR against ROS's own."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message, serialize_message

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.formats.odometry import edge_from_odometry, numbers
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.wire.cdr import odometry_view, path_bytes, path_poses, stamped_bytes

from .harness import odometry_message


def test_edges_and_poses_agree_with_rclpy_at_every_alignment():
    pose = Poses(so3.exp(np.array([0.1, 0.2, 0.3])), np.array([1.0, 2.0, 3.0]))
    for parent, child in [("ü" + "p" * a, "c" * b) for a in range(9) for b in range(1, 9)]:
        message = odometry_message(parent, child, pose, 3.5)
        message.pose.covariance = (np.eye(6) + 0.1).ravel()
        ours = edge_from_odometry(odometry_view(serialize_message(message)))
        theirs = edge_from_odometry(message)
        for name in ("source", "target", "quat_xyzw", "translation", "stamp_ns", "covariance"):
            np.testing.assert_equal(getattr(ours, name), getattr(theirs, name))
        stamped = deserialize_message(stamped_bytes(ours.stamp_ns, [parent], pose), PoseStamped)
        assert (stamped.header, stamped.pose) == (message.header, message.pose.pose)
        raw = stamped_bytes(ours.stamp_ns, [parent, child], pose)
        moved = deserialize_message(raw, TransformStamped)
        assert (moved.header, moved.child_frame_id) == (message.header, child)
        assert numbers(moved.transform) == numbers(message.pose.pose)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_path_reads_back_with_frame_names_of_every_alignment(count):
    random = np.random.default_rng(0)
    poses = Poses(so3.exp(random.normal(size=(3, count))), random.normal(size=(3, count)))
    stamps = random.integers(-(10**9), 2 * 10**18, count)
    for frame in ["ü" + "m" * length for length in range(9)]:
        raw = path_bytes(frame, stamps, poses)
        path = deserialize_message(raw, Path)
        assert {part.header.frame_id for part in (path, *path.poses)} == {frame}
        assert [nanoseconds(pose.header.stamp) for pose in path.poses] == stamps.tolist()
        rows = [[*q, *t] for q, t in (numbers(pose.pose) for pose in path.poses)]
        assert rows == np.concatenate(poses).T.tolist()
        read_stamps, read_poses = path_poses(raw + bytes(3))  # DDS may pad the end.
        assert read_stamps.tolist() == stamps.tolist()
        assert np.concatenate(read_poses).T.tolist() == rows
