"""Take the distortion out of raw images, and put the rows of a pair in line."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.frames import Images

# How many coefficients OpenCV takes for each of ROS's models. It tells the first two apart by that.
_COEFFICIENTS = {"plumb_bob": 14, "rational_polynomial": 14, "equidistant": 4}


@dataclass(frozen=True)
class Lens:
    """What made a raw image: a pinhole camera, and distortion."""

    pinhole: Camera
    model: str
    distortion: tuple[float, ...]

    def __post_init__(self) -> None:
        if self.model not in _COEFFICIENTS:
            raise RotavgError(
                f"unknown distortion model: {self.model!r}; use {', '.join(_COEFFICIENTS)}, "
                "or rectified images with --rectify never"
            )
        if not np.isfinite(self.distortion).all() or any(self.distortion[self._count :]):
            raise RotavgError(f"wrong distortion: {self.distortion} are not of {self.model}")

    @property
    def coefficients(self) -> np.ndarray:
        """Drivers leave out zeros at the end, or add some."""
        return np.r_[self.distortion, np.zeros(self._count)][: self._count]

    @property
    def _count(self) -> int:
        return _COEFFICIENTS[self.model]


@dataclass(frozen=True)
class Rig:
    """The camera that the tracker sees, and the lens of each image that is not yet rectified."""

    camera: Camera
    left_lens: Lens | None = None
    partner_lens: Lens | None = None

    def __str__(self) -> str:
        kinds = {None: "one camera", "right": "a stereo pair", "depth": "one camera with depth"}
        state = "taken as rectified"
        if self.left_lens:
            state = f"raw, and rectified as {self.left_lens.model}"
        return f"{kinds[self.camera.partner]}, {state}"

    def rectified(self, left: np.ndarray, partner: np.ndarray | None) -> Images:
        if self.left_lens:
            left = _remapped(left, self.left_lens, self.camera)
        if self.partner_lens and partner is not None:
            partner = _remapped(partner, self.partner_lens, self.camera)
        return left, partner


def _remapped(image: np.ndarray, lens: Lens, camera: Camera) -> np.ndarray:
    from rotavg_ros.formats.images.opencv import cv2

    size = image.shape[::-1]
    lens.pinhole.check_size(*size)
    x, y = _maps(lens, camera, size)
    if image.dtype == np.uint8:  # A black border would have corners, which never move.
        return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return cv2.remap(image, x, y, cv2.INTER_NEAREST)  # Between two depths there may be nothing.


@lru_cache(maxsize=2)
def _maps(lens: Lens, camera: Camera, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For each rectified pixel, x and y in the raw image."""
    from rotavg_ros.formats.images.opencv import cv2

    library = cv2.fisheye if lens.model == "equidistant" else cv2
    turn = np.reshape(lens.pinhole.turn, (3, 3))
    return library.initUndistortRectifyMap(
        lens.pinhole.matrix, lens.coefficients, turn, camera.matrix, size, cv2.CV_32FC1
    )
