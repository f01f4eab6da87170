"""Hand-written CDR against ROS's own."""

import numpy as np
import pytest
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message

from rotavg_ros.core import so3
from rotavg_ros.core.poses import Poses
from rotavg_ros.ros.cdr import path_bytes, path_poses
from rotavg_ros.ros.conversions import nanoseconds, numbers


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
