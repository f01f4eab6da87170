"""An image's corners, with a binary descriptor each."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.formats.images.opencv import cv2
from rotavg_ros.vision.patches import RADIUS

_QUALITY = 1e-4  # of the best corner's: low, so that shadows and the road get corners too
_SPACING = 0.55  # of the distance between corners that fill the image evenly
_ORB_SIZE = 31  # pixels; OpenCV's pattern is made for this one
_RATIO = 0.8  # Lowe's: a match is this much nearer than the runner-up


class Features(NamedTuple):
    pixels: np.ndarray
    descriptors: np.ndarray

    @staticmethod
    def of(image: np.ndarray, count: int) -> "Features":
        """The strongest come first. Descriptors are upright: a vehicle's camera hardly rolls."""
        margin = RADIUS + 1
        inner, found = image[margin:-margin, margin:-margin], None
        if inner.size:
            spacing = _SPACING * np.sqrt(image.size / count)
            found = cv2.goodFeaturesToTrack(inner, count, _QUALITY, spacing)
        if found is None:
            return Features(np.empty((0, 2), np.float32), np.empty((0, 32), np.uint8))
        points = [cv2.KeyPoint(x, y, _ORB_SIZE, 0) for x, y in (found[:, 0] + margin).tolist()]
        points, descriptors = cv2.ORB_create(edgeThreshold=0).compute(image, points)
        return Features(cv2.KeyPoint_convert(points), descriptors)

    def pairs(self, other: "Features") -> tuple[np.ndarray, np.ndarray]:
        """The rows, here and there, of corners that look alike and like no other."""
        distances, nearest = cv2.batchDistance(
            self.descriptors, other.descriptors, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2
        )
        clear = np.flatnonzero(distances[:, 0] < _RATIO * distances[:, 1])
        clear = clear[np.argsort(distances[clear, 0], kind="stable")]
        there, best = np.unique(nearest[clear, 0], return_index=True)
        return clear[best], there
