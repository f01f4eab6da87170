"""Open any input of images."""

from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bag_topics import has_edges
from rotavg_ros.formats.graphs import file_format
from rotavg_ros.formats.images.bag import open_bag
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.frames import Footage
from rotavg_ros.formats.images.kitti import is_sequence, open_sequence
from rotavg_ros.formats.images.topics import IMAGE_TYPES, Topics
from rotavg_ros.formats.rosbag.survey import storage_files


def has_images(path: Path) -> bool:
    """Whether it is a KITTI sequence, or a bag with images. No image is read."""
    if is_sequence(path):
        return True
    if path.is_dir() and not (storage_files(path) or (path / "metadata.yaml").exists()):
        return False
    return file_format(path) == "bag" and bool(set(rosbag.topics(path).values()) & {*IMAGE_TYPES})


def plays_as_images(path: Path, topic: str | None, left_topic: str) -> bool:
    """In a bag, edges come before images, and images before odometry, which may be the truth.

    A topic that is named decides.
    """
    if is_sequence(path):
        return True
    return not topic and has_images(path) and bool(left_topic or not has_edges(path))


def open_images(path: Path, calibration: Calibration, topics: Topics) -> Footage:
    if not has_images(path):
        raise RotavgError(
            f"{path} has no images: expected a folder with image_0 or image_2, "
            "or a rosbag2 with a topic of sensor_msgs/Image"
        )
    if is_sequence(path):
        return open_sequence(path, calibration)
    return open_bag(path, calibration, topics)
