"""What the front-end node and those who feed it agree on. Images need no cv_bridge."""

from array import array

import numpy as np
from sensor_msgs.msg import Image
from std_msgs.msg import Header

SIDES = "left", "right"
DEPTH = 100  # DDS cannot tell what it overwrites, so frames wait and are dropped after it.


def image_message(header: Header, pixels: np.ndarray) -> Image:
    """Of 8-bit grey or BGR pixels."""
    message = Image(header=header, encoding="mono8" if pixels.ndim == 2 else "bgr8")
    (message.height, message.width), message.step = pixels.shape[:2], pixels[0].size
    message.data = array("B", pixels.tobytes())  # Any other type is checked byte by byte.
    return message


def counts_text(counts: dict[str, int]) -> str:
    """The reply of ~/flush."""
    return ", ".join(f"{name} {count}" for name, count in counts.items())


def read_counts(text: str) -> dict[str, int]:
    return {name: int(count) for name, count in map(str.split, text.split(", "))}
