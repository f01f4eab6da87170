"""Which of a bag's topics are the cameras."""

import re
from dataclasses import dataclass

from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import rosbag

IMAGE_TYPES = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
INFO_TYPE = "sensor_msgs/msg/CameraInfo"
_PREFERRED = "left", "gr[ae]y|mono", "rect", "(?<!/compressed)$"  # each narrows the choice down


@dataclass(frozen=True, kw_only=True)
class Topics:
    left_topic: str = setting("", "A bag's topic of left images, if its name does not tell.")
    right_topic: str = setting("", "A bag's topic of right images, if its name does not tell.")

    def __post_init__(self) -> None:
        check_settings(self)

    def choose(self, found: dict[str, str], stereo: bool) -> list[str]:
        """The left topic, and the right one if there is one."""
        images = {name: kind for name, kind in found.items() if kind in IMAGE_TYPES}
        lefts = list(images)
        for word in _PREFERRED:
            lefts = [name for name in lefts if re.search(word, name)] or lefts
        left = _one(self.left_topic, lefts, "left", images)
        # Some tools number their cameras too: /camera2/left, /camera3/right.
        mirrored = re.sub(r"\d+", r"\\d+", re.escape(left.replace("left", "right")))
        rights = [name for name in images if "left" in left and re.fullmatch(mirrored, name)]
        if stereo and (rights or self.right_topic):
            return [left, _one(self.right_topic, rights, "right", images)]
        return [left]


def _one(given: str, candidates: list[str], side: str, images: dict[str, str]) -> str:
    names = [rosbag.absolute(given)] if given else candidates
    if len(names) != 1 or names[0] not in images:
        raise RotavgError(f"set --{side}-topic to one of the bag's images: {rosbag.listed(images)}")
    return names[0]


def info_topic(image_topic: str, found: dict[str, str]) -> str | None:
    """The `camera_info` below or beside an image topic."""
    name = image_topic.removesuffix("/compressed")
    names = (f"{parent}/camera_info" for parent in (name, name.rpartition("/")[0]))
    return next((name for name in names if found.get(name) == INFO_TYPE), None)


def is_colour(topic: str) -> bool:
    """Whether the name is that of KITTI's colour pair, which has a baseline of its own."""
    return bool(re.search(r"colou?r|(cam|camera|image)_?0?2", topic))
