"""8-bit grey images from files and messages. Unlike OpenCV, Pillow notices a file that is cut."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from rotavg_ros.core.errors import RotavgError

# For each ROS encoding, Pillow's mode and the layout of the bytes. Untyped channels are OpenCV's.
_ENCODINGS = {
    "mono8": ("L", "L"),
    "8UC1": ("L", "L"),
    "rgb8": ("RGB", "RGB"),
    "bgr8": ("RGB", "BGR"),
    "8UC3": ("RGB", "BGR"),
    "rgba8": ("RGB", "RGBX"),
    "bgra8": ("RGB", "BGRX"),
    "8UC4": ("RGB", "BGRX"),
    "mono16": ("L", "L;16"),
}


def from_file(file: Path | io.BytesIO) -> np.ndarray:
    """A PNG or a JPEG."""
    try:
        with Image.open(file, formats=("PNG", "JPEG")) as image:
            if image.mode.startswith("I"):  # 16 bits, which `convert` would clip
                return (np.asarray(image) >> 8).astype(np.uint8)
            return np.asarray(image.convert("L"))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise RotavgError(f"unreadable image: {error}") from None


def from_message(message: Any) -> np.ndarray:
    """A `sensor_msgs/Image` or `CompressedImage`, whether rclpy's or rosbags'."""
    if not hasattr(message, "encoding"):
        return from_file(io.BytesIO(message.data))
    if message.encoding not in _ENCODINGS:
        raise RotavgError(f"unknown encoding: {message.encoding!r}; use {', '.join(_ENCODINGS)}")
    mode, layout = _ENCODINGS[message.encoding]
    if layout == "L;16" and message.is_bigendian:
        layout += "B"
    size, data = (message.width, message.height), bytes(message.data)
    try:
        if not 0 < message.width * message.height <= len(data):
            raise ValueError
        image = Image.frombytes(mode, size, data, "raw", layout, message.step)
    except (ValueError, OverflowError):
        shape = f"{message.width}x{message.height} {message.encoding} with step {message.step}"
        raise RotavgError(f"unreadable image: {len(data)} bytes are not {shape}") from None
    return np.asarray(image.convert("L"))
