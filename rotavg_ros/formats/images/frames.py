"""What every source of images gives."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rotavg_ros.formats.images.camera import Camera

# The left image in 8-bit grey, and its partner: the right one likewise, or depths in metres.
Images = tuple[np.ndarray, np.ndarray | None]


class Frame(NamedTuple):
    """`read` raises `RotavgError` if an image is missing or damaged. Later frames may be fine."""

    number: int
    stamp_ns: int
    read: Callable[[], Images]


class Footage(NamedTuple):
    """`frames` starts anew on each call. `description` tells the user what was chosen."""

    camera: Camera
    length: int
    frames: Callable[[], Iterator[Frame]]
    description: str
