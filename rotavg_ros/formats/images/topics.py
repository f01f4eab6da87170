"""Which of a bag's topics are the cameras, and what their names tell."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.images import pixels
from rotavg_ros.formats.images.camera_info import CameraInfo

IMAGE_TYPES = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
INFO_TYPE = "sensor_msgs/msg/CameraInfo"

_RECTIFIED = "(?<![a-z])rect"
_REGISTERED = "aligned|registered"
_TRANSPORT = "/(compressed|compressedDepth|zstd)$"
_UNCOMPRESSED = f"^(?!.*{_TRANSPORT})"
# Each narrows the choice down, unless it would leave nothing.
_PREFERRED_LEFT = (
    "^(?!.*/(infra[12]?|ir)/)",  # An infrared image may show the dots of a projector.
    "left|infra1",
    _RECTIFIED,
    "gr[ae]y|mono",
    "^(?!.*_color(/compressed)?$)",  # image_proc's image_rect is grey, beside image_rect_color.
    _UNCOMPRESSED,
)
_PREFERRED_DEPTH = (
    "depth",  # Infrared images may have 16 bits too.
    "^(?!.*/(compressed|zstd)$)",  # Of the transports, compressedDepth is the one for depths.
    _REGISTERED,
    _RECTIFIED,
    _UNCOMPRESSED,
    "_raw",  # OpenNI publishes the same depths as `image` and as `image_raw`.
)

_log = logging.getLogger(__name__)


class Sample(NamedTuple):
    """The first image of a topic, and its calibration."""

    image: Any
    info: CameraInfo | None


class Chosen(NamedTuple):
    """Topics. There is a right one, or one of depths, or neither."""

    left: str
    right: str | None = None
    depth: str | None = None


@dataclass(frozen=True, kw_only=True)
class Topics:
    left_topic: str = setting("", "A bag's topic of left images, if its name does not tell.")
    right_topic: str = setting("", "A bag's topic of right images, if its name does not tell.")
    depth_topic: str = setting("", "A bag's topic of depth images, registered to the left ones.")

    def __post_init__(self) -> None:
        check_settings(self)
        if self.right_topic and self.depth_topic:
            raise RotavgError("set --right-topic or --depth-topic, not both")

    def choose(self, samples: Mapping[str, Sample], stereo: bool) -> Chosen:
        depths = [name for name, sample in samples.items() if _is_depth(name, sample)]
        pictures = [name for name in samples if name not in depths]
        readable = [name for name in pictures if pixels.is_picture(samples[name].image)]
        lefts = _narrowed(readable or pictures, _PREFERRED_LEFT)
        left = _one(self.left_topic, lefts, "left", samples)
        if not stereo:
            return Chosen(left)
        rights = _rights_of(left, pictures)
        if self.right_topic or (rights and not self.depth_topic):
            return Chosen(left, right=_one(self.right_topic, rights, "right", samples))
        registered = [name for name in depths if _is_registered(name, samples[name], samples[left])]
        if self.depth_topic or registered:
            preferred = _narrowed(registered, _PREFERRED_DEPTH)
            return Chosen(left, depth=_one(self.depth_topic, preferred, "depth", samples))
        if depths:
            _log.warning(
                "%s is not used: its depths are of another camera than %s. Record them "
                "registered or, if they are, set --depth-topic", depths[0], left,
            )  # fmt: skip
        return Chosen(left)


def _narrowed(names: list[str], preferences: Sequence[str]) -> list[str]:
    for pattern in preferences:
        names = [name for name in names if re.search(pattern, name)] or names
    return names


def _one(given: str, candidates: list[str], side: str, samples: Mapping[str, Sample]) -> str:
    names = [rosbag.absolute(given)] if given else candidates
    if len(names) != 1 or names[0] not in samples:
        listed = ", ".join(sorted(samples))
        raise RotavgError(f"set --{side}-topic to one of the bag's images: {listed}")
    return names[0]


def _rights_of(left: str, names: list[str]) -> list[str]:
    mirrored = left.replace("left", "right").replace("infra1", "infra2")
    if mirrored == left:
        return []
    if mirrored in names:
        return [mirrored]
    # Some tools number their cameras too: /camera2/left, /camera3/right.
    pattern = re.sub(r"\d+", r"\\d+", re.escape(mirrored))
    return [name for name in names if name != left and re.fullmatch(pattern, name)]


def _is_depth(name: str, sample: Sample) -> bool:
    """A depth camera's colour images may have the word in their name too."""
    may_be_depth = getattr(sample.image, "encoding", "") == "mono16" or name.endswith("/zstd")
    return pixels.is_depth(sample.image) or (may_be_depth and "depth" in name)


def _is_registered(name: str, depth: Sample, left: Sample) -> bool:
    """Whether each pixel of the depth image is that of the left image."""
    if depth.info and left.info:
        pairs = (depth.info.K, left.info.K), (depth.info.P, left.info.P)
        return any(ours.any() and np.allclose(ours, theirs) for ours, theirs in pairs)
    same_frame = depth.image.header.frame_id == left.image.header.frame_id
    return same_frame or bool(re.search(_REGISTERED, name))


def info_topic(image_topic: str, found: Mapping[str, str]) -> str | None:
    """The `camera_info` below or beside an image topic."""
    name = re.sub(_TRANSPORT, "", image_topic)
    names = (f"{parent}/camera_info" for parent in (name, name.rpartition("/")[0]))
    return next((name for name in names if found.get(name) == INFO_TYPE), None)


def is_named_rectified(topic: str) -> bool:
    return bool(re.search(_RECTIFIED, topic))


def is_colour(topic: str) -> bool:
    """Whether the name is that of KITTI's colour pair, which has a baseline of its own."""
    return bool(re.search(r"colou?r|(cam|camera|image)_?0?2", topic))
