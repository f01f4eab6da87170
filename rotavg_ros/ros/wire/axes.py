"""The axes that poses are published in."""

import numpy as np

from rotavg_ros.core.algebra.poses import Poses

# For each value of the parameter `axes`: published vector = matrix @ input vector.
AXES = {
    "unchanged": np.eye(3),
    "camera_to_body": np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]]),
}


def in_axes(matrix: np.ndarray, poses: Poses) -> Poses:
    """The same motion, with the axes of both the world and the robot renamed."""
    return Poses(np.concatenate([matrix @ poses.R[:3], poses.R[3:]]), matrix @ poses.t)
