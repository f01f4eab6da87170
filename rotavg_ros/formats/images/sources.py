"""Open any input of images."""

import shlex
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bag_topics import has_edges
from rotavg_ros.formats.graphs import file_format
from rotavg_ros.formats.images.bag import open_bag
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.folders import frame_stamps, open_folder
from rotavg_ros.formats.images.frames import Footage
from rotavg_ros.formats.images.layouts import Layout, find_reader
from rotavg_ros.formats.images.topics import IMAGE_TYPES, Topics
from rotavg_ros.formats.rosbag.survey import METADATA, storage_files

_VIDEOS = ".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".webm", ".wmv"
_FOLDERS = "a folder of PNG or JPEG images, or one of KITTI, EuRoC or TUM RGB-D"


def has_images(path: Path) -> bool:
    """Whether it is a folder or a bag with images. No image is read."""
    if path.suffix.lower() in _VIDEOS and path.is_file():
        raise RotavgError(
            f"{path} is a video. Turn it into images with `mkdir frames && ffmpeg -i "
            f"{shlex.quote(str(path))} -vf fps=10 -start_number 0 frames/%06d.png`, "
            "and give that folder with --calib"
        )
    if _is_plain_folder(path):
        return bool(find_reader(path))
    return file_format(path) == "bag" and bool(set(rosbag.topics(path).values()) & {*IMAGE_TYPES})


def plays_as_images(path: Path, topic: str | None, left_topic: str) -> bool:
    """In a bag, edges come before images, and images before odometry, which may be the truth.

    A topic that is named decides.
    """
    if _is_plain_folder(path):
        return has_images(path)
    return not topic and has_images(path) and bool(left_topic or not has_edges(path))


def open_images(path: Path, calibration: Calibration, topics: Topics) -> Footage:
    if _is_plain_folder(path):
        return open_folder(_layout(path), calibration)
    if not has_images(path):
        raise RotavgError(
            f"{path} has no images: expected a rosbag2 with sensor_msgs/Image, {_FOLDERS}"
        )
    return open_bag(path, calibration, topics)


def folder_stamps(path: Path) -> dict[int, int]:
    """The time of each frame of a folder, in nanoseconds, by its number."""
    layout = _layout(path)
    return frame_stamps(layout, sorted(layout.left.files))


def _is_plain_folder(path: Path) -> bool:
    """A folder, but neither a bag nor a 1DSfM scene, which may have its photos with it."""
    marks = path / METADATA, path / "EGs.txt"
    return path.is_dir() and not storage_files(path) and not any(map(Path.exists, marks))


def _layout(path: Path) -> Layout:
    read = find_reader(path)
    layout = read() if read else None
    if layout is None or not layout.left.files:
        raise RotavgError(f"{path} has no images: expected a rosbag2, {_FOLDERS}")
    return layout
