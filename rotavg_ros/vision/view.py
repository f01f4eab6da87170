"""The newest image, and the search for its corners in other images.

Corners are found anew in each image and followed backwards. So no track drifts, every corner has
a depth at once, and when driving forward all of them are in the older images.
"""

import numpy as np
from scipy.spatial import cKDTree

from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.opencv import cv2
from rotavg_ros.vision.features import Features
from rotavg_ros.vision.patches import Matches, Patches, smoothed, warps_to
from rotavg_ros.vision.two_view import Depths

_NEIGHBOURS = 7  # descriptor matches whose median flow starts the search for a corner
_WINDOWS = 8, 24  # pixels; the large one reaches farther, and is slow
_PLENTY = 0.3  # the share of corners found that spares the large window
_LEVELS = 2  # of the pyramid, above the image itself
_ROUND_TRIP = 2.0  # pixels by which the flow there and back may miss
_MAX_DISPARITY = 0.2  # of the focal length: nothing is nearer than five baselines
_OFF_ROW = 1.5  # pixels by which rectification may miss
_DEPTH_RADIUS = 2  # pixels around a corner: depth images have holes, and their edges are ragged
_DEPTH_SIGMA = 0.01  # of a depth
_INVERSE_DEPTH_SIGMA = 0.002  # 1/m: a depth camera's error grows with the square, to 3 cm at 4 m


class View:
    def __init__(self, camera: Camera, image: np.ndarray, features: Features) -> None:
        self.camera, self.image, self.features = camera, image, features
        self.smooth, self.rays = smoothed(image), camera.rays(features.pixels)
        self._patches = Patches(self.smooth, features.pixels)

    def search(self, other: "View") -> Matches:
        """Find the corners with nothing known of the motion, which may be large or sudden."""
        pixels, (here, there) = self.features.pixels, self.features.pairs(other.features)
        start = pixels.copy()
        if len(here) >= _NEIGHBOURS:
            flows = other.features.pixels[there] - pixels[here]
            start += np.median(flows[cKDTree(pixels[here]).query(pixels, _NEIGHBOURS)[1]], axis=1)
        # The flow takes brightness to be constant, and exposure is not.
        lit = cv2.convertScaleAbs(other.image, alpha=_light(self.image) / _light(other.image))
        for window in _WINDOWS:
            ends = _flowed(self.image, lit, pixels, start, window)
            back = _flowed(lit, self.image, ends, ends - (start - pixels), window)
            index = np.flatnonzero(np.linalg.norm(back - pixels, axis=1) < _ROUND_TRIP)
            if len(index) > _PLENTY * len(pixels):
                break
        return self._patches.find(other.smooth, index, warps_to(ends[index]))

    def follow(self, other: "View", other_T_view: np.ndarray, depths: Depths) -> Matches:
        """Find the corners that have a depth, near where a rough pose puts them."""
        index = np.flatnonzero(depths.known)
        points = self.rays[index] @ other_T_view[:3, :3].T
        points += depths.inverse[index, None] * other_T_view[:3, 3]
        index, points = index[points[:, 2] > 0], points[points[:, 2] > 0]
        warps = warps_to(self.camera.pixels(points), 1 / points[:, 2])
        return self._patches.find(other.smooth, index, warps)

    def stereo_depths(self, right: np.ndarray) -> Depths:
        """Block matching at half the size starts each patch."""
        reach = 16 * int(np.ceil(_MAX_DISPARITY * self.camera.fx / 2 / 16))
        halves = [  # The matcher leaves out as many columns as it searches.
            cv2.copyMakeBorder(cv2.pyrDown(image), 0, 0, reach, 0, cv2.BORDER_CONSTANT)
            for image in (self.image, right)
        ]
        pixels = self.features.pixels
        x, y = (pixels // 2).astype(int).T
        sixteenths = cv2.StereoBM_create(reach, 9).compute(*halves)[y, x + reach]
        index = np.flatnonzero(sixteenths >= 0)
        start = pixels[index] - np.outer(sixteenths[index] / 8, (1, 0))
        found = self._patches.find(smoothed(right), index, warps_to(start))
        found = found.where(np.abs(found.pixels - pixels[found.rows])[:, 1] < _OFF_ROW)
        depths, unit = Depths.unknown(len(pixels)), self.camera.fx * self.camera.baseline
        depths.inverse[found.rows] = (pixels[found.rows] - found.pixels)[:, 0] / unit
        depths.weight[found.rows] = unit**2 / found.covariances[:, 0, 0]
        return depths

    def measured_depths(self, metres: np.ndarray) -> Depths:
        """From a depth image. Corners often lie on an outline, where the depth is less sure."""
        dy, dx = np.mgrid[-_DEPTH_RADIUS : _DEPTH_RADIUS + 1, -_DEPTH_RADIUS : _DEPTH_RADIUS + 1]
        x, y = self.features.pixels.astype(int).T[:, :, None]
        around = metres[y + dy.ravel(), x + dx.ravel()].astype(float)
        measured = np.isfinite(around) & (around > 0)
        rows = np.flatnonzero(measured.any(axis=1))
        inverse = np.ma.masked_invalid(1 / np.where(measured, around, np.nan)[rows])
        middle = np.ma.median(inverse, axis=1)
        variance = inverse.var(axis=1) + (_DEPTH_SIGMA * middle) ** 2 + _INVERSE_DEPTH_SIGMA**2
        depths = Depths.unknown(len(self.rays))
        depths.inverse[rows], depths.weight[rows] = middle, 1 / variance
        return depths


def _flowed(
    image: np.ndarray, to: np.ndarray, pixels: np.ndarray, start: np.ndarray, window: int
) -> np.ndarray:
    """Lucas-Kanade. A point that it loses ends far outside the image."""
    options = {"maxLevel": _LEVELS, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}
    ends, found, _ = cv2.calcOpticalFlowPyrLK(
        image, to, pixels, start.copy(), winSize=(window, window), **options
    )
    return np.where(found, ends, np.float32(-image.size))


def _light(image: np.ndarray) -> float:
    return cv2.mean(image)[0] + 1
