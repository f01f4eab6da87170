"""The axes that poses are published in."""

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses

# For each value of the parameter `axes`: the input's axes in the published ones.
TURNS = {
    "unchanged": ORIGIN,
    "camera_to_body": Poses(np.array([-0.5, 0.5, -0.5, 0.5]), np.zeros(3)),
}
