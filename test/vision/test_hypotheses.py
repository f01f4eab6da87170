"""Simulated corners on a wall, whose two views fit two motions."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.vision.hypotheses import measure
from rotavg_ros.vision.patches import Matches
from rotavg_ros.vision.two_view import Depths, pose_matrix, refine

CAMERA = Camera(500.0, 500.0, 320.0, 240.0)
SIGMA = 0.2  # pixels
OLD_T_NEW = pose_matrix(Rotation.from_rotvec((0, -0.1, 0.02)).as_matrix(), np.array([0.5, 0, 0.5]))
OLDER_T_NEW = pose_matrix(np.eye(3), np.array([0.2, 0.6, 0.3]))


class Wall:
    def __init__(self, seed, relief=0.0):
        self.rng = np.random.default_rng(seed)
        self.rays = CAMERA.rays(self.rng.uniform((170, 90), (470, 390), (200, 2)))
        self.inverse = self.rays @ (0.05, 0.02, 0.4) + relief * self.rng.standard_normal(200)

    def seen_from(self, other_T_new):
        points = self.rays / self.inverse[:, None] @ other_T_new[:3, :3].T + other_T_new[:3, 3]
        pixels = CAMERA.pixels(points) + SIGMA * self.rng.standard_normal((200, 2))
        return Matches(np.arange(200), pixels, np.tile(SIGMA**2 * np.eye(2), (200, 1, 1)))

    def measure(self, **options):
        """The error of the turn, and its stated sigma, in degrees."""
        motion = measure(CAMERA, self.rays, self.seen_from(OLD_T_NEW), **options)
        error = Rotation.from_matrix(motion.old_T_new[:3, :3].T @ OLD_T_NEW[:3, :3]).magnitude()
        return np.degrees([error, np.sqrt(motion.covariance[3:, 3:].trace())])


def test_two_views_of_a_wall_state_their_doubt():
    errors, sigmas = np.transpose([Wall(seed).measure() for seed in range(10)])
    assert errors.max() > 5 and (errors < 2 * sigmas).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_third_view_or_relief_or_depths_settle_it(seed):
    wall = Wall(seed)
    assert wall.measure(third_view=lambda: wall.seen_from(OLDER_T_NEW)).max() < 1
    assert wall.measure(depths=Depths(wall.inverse, np.full(200, 0.004**-2))).max() < 1
    assert Wall(seed, relief=0.02).measure().max() < 1


def test_a_wall_is_not_seen_from_behind_the_camera():
    wall, normal = Wall(0), np.array([0.05, 0.02, 0.4])
    depths, distance = Depths(wall.inverse, np.full(200, 0.004**-2)), 1 / np.linalg.norm(normal)
    # Mirrored in the wall, and then through the old camera, each corner stays on its old ray.
    unit = normal * distance
    mirror = pose_matrix(np.eye(3) - 2 * np.outer(unit, unit), 2 * distance * unit)
    behind = np.diag([-1, -1, -1, 1]) @ OLD_T_NEW @ mirror
    assert refine(CAMERA, wall.rays, wall.seen_from(OLD_T_NEW), behind, depths) is None
    assert wall.measure(depths=depths, guess=behind).max() < 1
