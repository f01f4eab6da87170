"""Images as ROS's camera drivers and image_proc publish them, and bags of such messages."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from rotavg_ros.formats.images.camera_info import CameraInfo
from rotavg_ros.formats.images.opencv import cv2

Published = Iterator[tuple[str, int, Any]]  # topic, time in nanoseconds, message

STORE = get_typestore(Stores.ROS2_HUMBLE)


def image(pixels: np.ndarray, encoding: str, stamp_ns: int) -> Any:
    """Of grey pixels or depths. The encoding `png` makes a `CompressedImage`."""
    if encoding == "png":
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "PNG")
        return compressed(file.getvalue(), "png", stamp_ns)
    channels = 3 if encoding in ("rgb8", "bgr8", "8UC3") else 1
    data = pixels.repeat(channels, axis=1).view(np.uint8)
    layout = *pixels.shape, encoding, 0, data.shape[1]
    return _message("sensor_msgs/msg/Image", _header(stamp_ns), *layout, data.ravel())


def compressed(data: bytes, kind: str, stamp_ns: int) -> Any:
    payload = np.frombuffer(data, np.uint8)
    return _message("sensor_msgs/msg/CompressedImage", _header(stamp_ns), kind, payload)


def camera_info(info: CameraInfo, stamp_ns: int) -> Any:
    left, top, columns, rows = info.roi
    roi = _message("sensor_msgs/msg/RegionOfInterest", left, top, rows, columns, False)
    matrices = (np.array(matrix, float).ravel() for matrix in (info.D, info.K, info.R, info.P))
    fields = *info.size[::-1], info.model, *matrices, *info.binning, roi
    return _message("sensor_msgs/msg/CameraInfo", _header(stamp_ns), *fields)


def driver(
    namespace: str, info: CameraInfo, pixels: np.ndarray, stamp_ns: int, encoding: str = "mono8"
) -> Published:
    yield f"{namespace}/camera_info", stamp_ns, camera_info(info, stamp_ns)
    yield f"{namespace}/image_raw", stamp_ns, image(pixels, encoding, stamp_ns)


def image_proc(namespace: str, info: CameraInfo, raw: np.ndarray, stamp_ns: int) -> Published:
    """The driver's topics, and those that image_proc adds for a grey camera of plumb_bob."""
    yield from driver(namespace, info, raw, stamp_ns)
    maps = cv2.initUndistortRectifyMap(
        info.K, np.array(info.D), info.R, info.P, info.size, cv2.CV_16SC2
    )
    rectified = cv2.remap(raw, *maps, cv2.INTER_LINEAR)
    yield f"{namespace}/image_mono", stamp_ns, image(raw, "mono8", stamp_ns)
    yield f"{namespace}/image_rect", stamp_ns, image(rectified, "mono8", stamp_ns)


def realsense(info: CameraInfo, grey: np.ndarray, metres: np.ndarray, stamp_ns: int) -> Published:
    """With `align_depth`."""
    millimetres = np.round(1000 * metres).astype(np.uint16)
    yield from driver("/camera/color", info, grey, stamp_ns, "rgb8")
    yield from driver("/camera/aligned_depth_to_color", info, millimetres, stamp_ns, "16UC1")


def write_bag(path: Path, published: Iterable[tuple[str, int, Any]]) -> Path:
    connections = {}
    with Writer(path, version=8) as writer:
        for topic, time_ns, message in published:
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            writer.write(connections[topic], time_ns, STORE.serialize_cdr(message, kind))
    return path


def _message(kind: str, *values: Any) -> Any:
    return STORE.types[kind](*values)


def _header(stamp_ns: int) -> Any:
    time = _message("builtin_interfaces/msg/Time", *divmod(stamp_ns, 10**9))
    return _message("std_msgs/msg/Header", time, "camera")
