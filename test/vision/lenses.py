"""The rendered drive through real lenses, on a pair of cameras that are not parallel."""

from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import rendering
from rotavg_ros.formats.images.camera_info import CameraInfo

from .scene import POSES

K = np.array([[330.0, 0, 250], [0, 328, 83], [0, 0, 1]])
DISTORTIONS = {
    "plumb_bob": (-0.28, 0.07, 0.001, -0.002, 0.0),
    "rational_polynomial": (0.3, 0.05, 0.001, 0.0, 0.0, 0.55, 0.08, 0.0),
    "equidistant": (0.02, -0.01, 0.0, 0.0),
}
SIZE = rendering.SHAPE[::-1]
LEFT_T_RIGHT = np.eye(4)
LEFT_T_RIGHT[:3, :3] = Rotation.from_euler("xyz", (1, -2, 1), degrees=True).as_matrix()
LEFT_T_RIGHT[:3, 3] = 0.5, 0.02, 0.03


def pair(model):
    """As ROS's camera calibration describes it. Rectifying turns the left camera by 4°."""
    right_T_left, none = np.linalg.inv(LEFT_T_RIGHT), np.zeros(4)
    between = right_T_left[:3, :3].copy(), right_T_left[:3, 3:].copy()
    R1, R2, P1, P2, *_ = cv2.stereoRectify(K, none, K, none, SIZE, *between)
    return [CameraInfo(P, K, R, DISTORTIONS[model], model, SIZE) for P, R in ((P1, R1), (P2, R2))]


@cache
def shoot(model, frame, side):
    """The raw image and its depths."""
    pose = POSES[frame] @ LEFT_T_RIGHT if side else POSES[frame]
    return rendering.shoot(pose, np.random.default_rng(2 * frame + side), _rays(model))


@cache
def _rays(model):
    library = cv2.fisheye if model == "equidistant" else cv2
    pixels = np.ascontiguousarray(rendering.fine_pixels()[:, None])
    points = library.undistortPoints(pixels, K, np.array(DISTORTIONS[model])).reshape(-1, 2)
    return np.c_[points, np.ones(len(points))]
