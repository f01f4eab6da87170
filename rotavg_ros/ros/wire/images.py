"""What the front-end node and those who feed it agree on. Images need no cv_bridge."""

from array import array

import numpy as np
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header

from rotavg_ros.formats.images.camera import Camera

QUEUE_DEPTH = 100  # DDS cannot tell what it overwrites, so frames wait and are dropped after it.


def image_message(header: Header, pixels: np.ndarray) -> Image:
    """Of 8-bit grey or BGR pixels, or of depths in metres."""
    picture = "mono8" if pixels.ndim == 2 else "bgr8"
    message = Image(header=header, encoding="32FC1" if pixels.dtype == np.float32 else picture)
    (message.height, message.width), message.step = pixels.shape[:2], pixels[0].nbytes
    message.data = array("B", pixels.tobytes())  # Any other type is checked byte by byte.
    return message


def info_messages(header: Header, camera: Camera) -> list[CameraInfo]:
    """Of the left camera and of the right one. Without K, nothing rectifies their images again."""
    width, height = camera.size or (0, 0)
    return [
        CameraInfo(header=header, width=width, height=height, r=camera.turn, p=projection)
        for projection in camera.projections
    ]


def counts_text(counts: dict[str, int]) -> str:
    """The reply of ~/flush."""
    return ", ".join(f"{name} {count}" for name, count in counts.items())


def read_counts(text: str) -> dict[str, int]:
    return {name: int(count) for name, count in map(str.split, text.split(", "))}
