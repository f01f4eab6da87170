"""A rectified camera: alone, with a right one, or with depth images."""

from dataclasses import dataclass, replace

import numpy as np

from rotavg_ros.core.errors import RotavgError

NO_TURN = 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0
_OFF_CENTRE = 0.4  # of the image's size: no principal point is farther from the middle
_OFF_SIZE = 0.02  # Binning rounds sizes, and KITTI's differ by this much from day to day.


@dataclass(frozen=True)
class Camera:
    """In pixels. The right camera is `baseline` metres along x; 0 means that there is none.

    `turn` is rectified_R_real, row by row: rectifying a pair turns both cameras a little.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    baseline: float = 0.0
    has_depth: bool = False
    size: tuple[int, int] | None = None  # columns and rows, if the calibration states them
    turn: tuple[float, ...] = NO_TURN

    @property
    def partner(self) -> str | None:
        """Which image comes with each left one."""
        if self.baseline:
            return "right"
        return "depth" if self.has_depth else None

    @property
    def matrix(self) -> np.ndarray:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    @property
    def projections(self) -> list[list[float]]:
        """`CameraInfo`'s P, of the left camera and of the right one."""
        shifts = 0.0, -self.fx * self.baseline
        return [np.c_[self.matrix, (shift, 0, 0)].ravel().tolist() for shift in shifts]

    def check_size(self, columns: int, rows: int) -> None:
        if self.size:
            fits = np.allclose((columns, rows), self.size, rtol=_OFF_SIZE)
        else:
            fits = np.allclose((self.cx / columns, self.cy / rows), 0.5, atol=_OFF_CENTRE)
        if not fits:
            stated = "{}x{}, ".format(*self.size) if self.size else ""
            raise RotavgError(
                f"the calibration is for another image size: {stated}not {columns}x{rows}"
            )

    def halved(self) -> "Camera":
        """Of an image that keeps every second row and column."""
        fx, fy, cx, cy = (value / 2 for value in (self.fx, self.fy, self.cx, self.cy))
        return replace(self, fx=fx, fy=fy, cx=cx, cy=cy, size=None)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """The points at depth 1, (n, 3), that pixels (n, 2) show."""
        return np.c_[(pixels - (self.cx, self.cy)) / (self.fx, self.fy), np.ones(len(pixels))]

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """Where points appear. One behind the camera appears far outside the image."""
        depths = np.maximum(points[..., 2:], 1e-6)
        return points[..., :2] / depths * (self.fx, self.fy) + (self.cx, self.cy)
