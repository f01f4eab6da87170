"""Grey images and depths from files and messages. Unlike OpenCV, Pillow notices a cut file.

A message is a `sensor_msgs/Image` or `CompressedImage`, whether rclpy's or rosbags'.
"""

import io
import struct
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
_DEPTH_ENCODINGS = {"16UC1": "u2", "mono16": "u2", "32FC1": "f4"}  # and NumPy's types
_DEPTH_HEADER = struct.Struct("<iff")  # of compressedDepth: a format, and a and b of a / depth + b
MILLIMETRES = 1000.0  # a metre, in ROS's 16-bit depth images (REP 118)


def from_file(file: Path | io.BytesIO) -> np.ndarray:
    """A PNG or a JPEG."""
    image = _decoded(file)
    if image.mode.startswith("I"):  # 16 bits, which `convert` would clip
        return (np.asarray(image) >> 8).astype(np.uint8)
    return np.asarray(image.convert("L"))


def from_message(message: Any) -> np.ndarray:
    if not is_picture(message):
        known = f"{', '.join(_ENCODINGS)}, png or jpeg"
        raise RotavgError(f"unknown encoding: {_encoding(message)!r}; use {known}")
    if _is_compressed(message):
        return from_file(io.BytesIO(message.data))
    mode, layout = _ENCODINGS[message.encoding]
    if layout == "L;16" and message.is_bigendian:
        layout += "B"
    size, data = (message.width, message.height), bytes(message.data)
    try:
        if not 0 < message.width * message.height <= len(data):
            raise ValueError
        image = Image.frombytes(mode, size, data, "raw", layout, message.step)
    except (ValueError, OverflowError):
        raise _wrong_size(message) from None
    return np.asarray(image.convert("L"))


def depth_from_file(file: Path | io.BytesIO, per_metre: float) -> np.ndarray:
    """Metres, from a 16-bit PNG. What is not a positive number was not measured."""
    image = _decoded(file)
    if not image.mode.startswith("I"):
        raise RotavgError("not a depth image: expected a PNG with one channel of 16 bits")
    return np.asarray(image, np.float32) / np.float32(per_metre)


def depth_from_message(message: Any, per_metre: float) -> np.ndarray:
    """As `depth_from_file`. `per_metre` is for 16 bits, since floats are metres."""
    encoding = _encoding(message).partition(";")[0]
    if encoding not in _DEPTH_ENCODINGS:
        raise RotavgError(f"not a depth image: its encoding is {encoding!r}; use 16UC1 or 32FC1")
    if _is_compressed(message):
        return _decompressed_depth(message, per_metre)
    kind = np.dtype((">" if message.is_bigendian else "<") + _DEPTH_ENCODINGS[encoding])
    shape, strides = (message.height, message.width), (message.step, kind.itemsize)
    if not 0 < message.width * kind.itemsize <= message.step:
        raise _wrong_size(message)
    try:
        values = np.ndarray(shape, kind, bytes(message.data), strides=strides).astype(np.float32)
    except (TypeError, ValueError):
        raise _wrong_size(message) from None
    return values if encoding == "32FC1" else values / np.float32(per_metre)


def is_picture(message: Any) -> bool:
    """Whether `from_message` knows its encoding."""
    if _is_compressed(message):
        return not is_depth(message) and "zstd" not in message.format
    return message.encoding in _ENCODINGS


def is_depth(message: Any) -> bool:
    return _encoding(message).startswith(("16UC1", "32FC1"))


def _is_compressed(message: Any) -> bool:
    return not hasattr(message, "encoding")


def _encoding(message: Any) -> str:
    return message.format if _is_compressed(message) else message.encoding


def _decompressed_depth(message: Any, per_metre: float) -> np.ndarray:
    """image_transport's compressedDepth puts a header before the PNG, and inverts floats."""
    if "rvl" in message.format:
        raise RotavgError(f"unknown encoding: {message.format!r}; use compressedDepth png")
    data = bytes(message.data)
    if "compressedDepth" not in message.format:
        return depth_from_file(io.BytesIO(data), per_metre)
    png = io.BytesIO(data[_DEPTH_HEADER.size :])
    if not message.format.startswith("32FC1"):
        return depth_from_file(png, per_metre)
    inverted = depth_from_file(png, 1.0)
    _, a, b = _DEPTH_HEADER.unpack_from(data)
    return np.divide(a, inverted - b, out=np.zeros_like(inverted), where=inverted > max(b, 0))


def _decoded(file: Path | io.BytesIO) -> Image.Image:
    try:
        with Image.open(file, formats=("PNG", "JPEG")) as image:
            image.load()
            return image
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise RotavgError(f"unreadable image: {error}") from None


def _wrong_size(message: Any) -> RotavgError:
    shape = f"{message.width}x{message.height} {message.encoding} with step {message.step}"
    return RotavgError(f"unreadable image: {len(message.data)} bytes are not {shape}")
