"""What every source of images gives."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rotavg_ros.formats.images.camera import Camera

Images = tuple[np.ndarray, np.ndarray | None]  # left and right, 8-bit grey


class Frame(NamedTuple):
    """`read` raises `RotavgError` if an image is missing or damaged. Later frames may be fine."""

    number: int
    stamp_ns: int
    read: Callable[[], Images]


class Footage(NamedTuple):
    """Frames have a right image if the camera has a baseline. `frames` starts anew on each call."""

    camera: Camera
    length: int
    frames: Callable[[], Iterator[Frame]]
