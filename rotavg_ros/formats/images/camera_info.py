"""One camera's calibration, as ROS's `CameraInfo` states it, wherever it came from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.images.camera import NO_TURN, Camera
from rotavg_ros.formats.images.rectification import Lens

# Of the image's size. Rectifying keeps the middle of the view within a few hundredths of the
# middle of the image. With K of KITTI's sensor and the size of its rectified images, it is 0.18.
_OFF_MIDDLE = 0.12
_ROUNDING = 1e-3  # of the entries of a rotation matrix that was written as text


@dataclass(frozen=True, eq=False)
class CameraInfo:
    """K and D describe the raw image, R turns the camera, and P describes the rectified image.

    They and `size` are of the whole sensor, of which the region `roi` is sent, binned (REP 104).
    Whatever is not known is zero.
    """

    P: np.ndarray  # (3, 4)
    K: np.ndarray = field(default_factory=lambda: np.zeros((3, 3)))
    R: np.ndarray = field(default_factory=lambda: np.zeros((3, 3)))
    D: tuple[float, ...] = ()
    model: str = ""
    size: tuple[int, int] = (0, 0)  # columns and rows
    roi: tuple[int, int, int, int] = (0, 0, 0, 0)  # left, top, columns and rows
    binning: tuple[int, int] = (1, 1)

    @staticmethod
    def from_message(message: Any) -> "CameraInfo":
        roi = message.roi
        return CameraInfo(
            P=np.reshape(message.p, (3, 4)),
            K=np.reshape(message.k, (3, 3)),
            R=np.reshape(message.r, (3, 3)),
            D=tuple(map(float, message.d)),
            model=message.distortion_model,
            size=(message.width, message.height),
            roi=(roi.x_offset, roi.y_offset, roi.width, roi.height),
            binning=(message.binning_x or 1, message.binning_y or 1),
        )

    def rectified(self) -> Camera:
        """The camera of the rectified images as they are sent."""
        return self._as_sent(self._rectified_matrix())

    def lens(self) -> Lens | None:
        """None if the raw image is as good as rectified, or if nothing is known of it."""
        if not _is_pinhole(self.K):
            return None
        is_distorted = any(self.D) or self.model == "equidistant"
        if not is_distorted and np.allclose(self.K, self._rectified_matrix()):
            return None
        model = self.model if self.model and is_distorted else "plumb_bob"
        return Lens(self._as_sent(self.K), model, self.D)

    def is_of_another_sensor(self) -> bool:
        """Whether K cannot be of these images: the rectified view would lie beside them.

        KITTI's converters give the calibration of the sensor with images that were rectified
        and cropped long before, and may even call them raw.
        """
        if not _is_pinhole(self.K):
            return False
        rectified = self._rectified_matrix()
        size = np.array(self.size) if all(self.size) else 2 * rectified[:2, 2]
        ray = np.linalg.solve(rectified, [*size / 2, 1]) @ np.reshape(self._turn(), (3, 3))
        middle = (self.K @ ray)[:2] / ray[2]  # Distortion hardly moves it.
        return bool(np.abs(middle / size - 0.5).max() > _OFF_MIDDLE)

    def _rectified_matrix(self) -> np.ndarray:
        for matrix in (self.P[:, :3], self.K):  # Some drivers fill in K alone.
            if _is_pinhole(matrix):
                return matrix
        raise RotavgError("no calibration: the projection matrix is not filled in; set --calib")

    def _turn(self) -> tuple[float, ...]:
        is_rotation = np.allclose(self.R @ self.R.T, np.eye(3), atol=_ROUNDING)
        return tuple(self.R.ravel().tolist()) if is_rotation else NO_TURN

    def _as_sent(self, matrix: np.ndarray) -> Camera:
        fx, fy = (matrix.diagonal()[:2] / self.binning).tolist()
        cx, cy = ((matrix[:2, 2] - self.roi[:2]) / self.binning).tolist()
        region = self.roi[2:] if all(self.roi[2:]) else self.size
        columns, rows = np.floor_divide(region, self.binning).tolist()
        size = (columns, rows) if columns and rows else None
        return Camera(fx, fy, cx, cy, size=size, turn=self._turn())


def _is_pinhole(matrix: np.ndarray) -> bool:
    focal_lengths, centre = matrix.diagonal()[:2], matrix[:2, 2]
    is_filled_in = (focal_lengths > 0).all() and centre.any() and matrix[1, 0] == 0
    return bool(is_filled_in and np.isfinite(matrix).all())
