"""A rectified camera, or a rectified pair."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Camera:
    """In pixels. The right camera is `baseline` metres along x; 0 means that there is none."""

    fx: float
    fy: float
    cx: float
    cy: float
    baseline: float = 0.0

    @property
    def matrix(self) -> np.ndarray:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    @property
    def projections(self) -> list[list[float]]:
        """`CameraInfo`'s P, of the left camera and of the right one."""
        shifts = 0.0, -self.fx * self.baseline
        return [np.c_[self.matrix, (shift, 0, 0)].ravel().tolist() for shift in shifts]

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """The points at depth 1, (n, 3), that pixels (n, 2) show."""
        return np.c_[(pixels - (self.cx, self.cy)) / (self.fx, self.fy), np.ones(len(pixels))]

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """Where points appear. One behind the camera appears far outside the image."""
        depths = np.maximum(points[..., 2:], 1e-6)
        return points[..., :2] / depths * (self.fx, self.fy) + (self.cx, self.cy)
