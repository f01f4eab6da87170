"""The axes that poses are published in."""

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses

# For each value of the parameter `axes`: the input's axes in the published ones.
TURNS = {
    "unchanged": ORIGIN,
    "camera_to_body": Poses(np.array([-0.5, 0.5, -0.5, 0.5]), np.zeros(3)),
}


def in_axes(turn: Poses, poses: Poses) -> Poses:
    """The same motion, with the axes of both the world and the robot renamed."""
    if turn is ORIGIN:
        return poses
    if poses.R.ndim > 1:
        turn = Poses(turn.R[:, None], turn.t[:, None])
    return turn @ poses @ turn.inverse()
