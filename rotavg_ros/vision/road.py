"""The camera's height above the road, in the units of a motion: one camera's only ruler.

Lengths here are in camera heights, so that they suit a small robot as well as a car.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.vision.patches import RADIUS, Patches
from rotavg_ros.vision.two_view import Fit
from rotavg_ros.vision.view import View

_HALF_WIDTH = 1.0  # of the strip ahead that is taken to be road: a lane, for a car
_FARTHEST = 9.0  # Beyond it, the road bends away from a plane.
_PATCHES = 150
_STEPS = np.geomspace(0.03, 4, 80)  # tried first; neighbours differ by what a patch can bridge
_SCOUTS = 4  # One patch in so many tries them.
_PEAKS = 2  # of their votes are examined, since the best may be a vehicle ahead
_PEAK_WIDTH = 9  # steps
_MIN_PATCHES = 8
_WIDTH, _AGREE = 2.0, 3.0  # sigmas from the plane: of the robust weights, and of a road point
_MAX_PITCH = np.radians(5.0)  # of a road against the way travelled
_ROUGHNESS = 0.01  # of a point on the road
_PITCH_SIGMA = np.radians(0.5)  # between the road ahead and the way travelled: springs and crests
_ROLL_SIGMA = np.radians(2.0)  # camber, and the mounting
_UNEVENNESS = 0.02  # of the plane ahead against that under the wheels
_MIN_AHEAD = 0.7  # cosine of the angle up to which the camera looks along the way
_ITERATIONS = 8


def road_height(view: View, old: View, old_T_new: np.ndarray) -> tuple[float, float] | None:
    """The height and the variance of its logarithm, if a road is seen."""
    way = old_T_new[:3, 3] @ old_T_new[:3, :3]
    length = float(np.linalg.norm(way))
    if abs(way[2]) <= _MIN_AHEAD * length:
        return None
    # A vehicle moves in the plane of the road, which tells the camera's pitch.
    down = np.array([0, 1, -way[1] / way[2]])
    down /= np.linalg.norm(down)
    axes = np.array([(1, 0, 0), down, np.cross((1, 0, 0), down)])
    pixels = _strip(view, axes)
    if len(pixels) < _MIN_PATCHES:
        return None
    rays, patches = view.camera.rays(pixels), Patches(view.smooth, pixels)
    # The plane's homography, for each step tried.
    maps = old_T_new[:3, :3] + _STEPS[:, None, None] * np.outer(old_T_new[:3, 3] / length, down)
    every, scouts = np.arange(len(pixels)), np.arange(0, len(pixels), _SCOUTS)
    fits = patches.correlations(old.smooth, scouts, _warps(view.camera, pixels[scouts], maps))
    votes = (np.maximum(fits, 0) ** 4).sum(axis=1)  # A few good fits beat many poor ones.
    peaks = np.flatnonzero(votes == maximum_filter1d(votes, _PEAK_WIDTH))
    for best in peaks[np.argsort(-votes[peaks])][:_PEAKS]:
        matches = patches.find(old.smooth, every, _warps(view.camera, pixels, maps[best, None])[0])
        if len(matches.rows) < _MIN_PATCHES:
            continue
        depths, errors, _ = Fit(view.camera, rays, matches).at(old_T_new)
        height = length / _STEPS[best]
        if plane := _plane(rays[matches.rows] @ axes.T, *depths.scaled(1 / height), errors):
            # In a bend the strip leaves the way, for ground that slopes as a road does sideways.
            aside = abs(old_T_new[0, 2]) / _STEPS[best] * (_FARTHEST / 2) ** 2 / 2
            return height * plane[0], plane[1] + _UNEVENNESS**2 + (aside * _ROLL_SIGMA) ** 2
    return None


def _warps(camera: Camera, pixels: np.ndarray, homographies: np.ndarray) -> np.ndarray:
    around = pixels[:, None] + [(1, 0), (0, 1), (0, 0)]
    seen = camera.pixels(camera.rays(around.reshape(-1, 2)) @ homographies.swapaxes(1, 2))
    seen = seen.reshape(len(homographies), -1, 3, 2)
    seen[:, :, :2] -= seen[:, :, 2:]
    return seen.swapaxes(2, 3).astype(np.float32)


def _strip(view: View, axes: np.ndarray) -> np.ndarray:
    """Pixels on an even grid that show the strip ahead."""
    rows, columns = view.image.shape
    grid = np.mgrid[
        RADIUS + 1 : columns - RADIUS - 1 : RADIUS, rows - RADIUS - 2 : RADIUS : -RADIUS
    ]
    pixels = grid.reshape(2, -1).T.astype(float)
    right, down, ahead = axes @ view.camera.rays(pixels).T
    pixels = pixels[(np.abs(right) < _HALF_WIDTH * down) & (ahead < _FARTHEST * down)]
    return pixels[np.linspace(0, len(pixels) - 1, min(len(pixels), _PATCHES)).astype(int)]


def _plane(
    rays: np.ndarray, inverse: np.ndarray, weight: np.ndarray, errors: np.ndarray
) -> tuple[float, float] | None:
    """A plane's inverse depths are linear in the rays. It starts level, at height 1."""
    variances = 1 / weight + (_ROUGHNESS * rays[:, 1]) ** 2
    prior = np.diag([_ROLL_SIGMA**-2, 0, _PITCH_SIGMA**-2])
    plane, off_line = np.array([0, np.median(inverse / rays[:, 1]), 0]), (errors**2).sum(axis=1)
    for _ in range(_ITERATIONS):
        squares = (inverse - rays @ plane) ** 2 / variances + off_line
        weighted = rays.T / variances / (1 + squares / _WIDTH**2) ** 2
        covariance = np.linalg.inv(weighted @ rays + prior)
        plane = covariance @ (weighted @ inverse)
    # The prior makes a road of any one row of a vehicle's back. So the points must show the pitch.
    prior[2, 2] = 1
    free = np.linalg.inv(weighted @ rays + prior)
    _, level, pitch = free @ (weighted @ inverse)
    doubt = abs(pitch) + 2 * np.sqrt(free[2, 2])
    if (squares < _AGREE**2).sum() < _MIN_PATCHES or doubt >= _MAX_PITCH * min(level, plane[1]):
        return None
    return float(1 / np.linalg.norm(plane)), float(covariance[1, 1] / plane[1] ** 2)
