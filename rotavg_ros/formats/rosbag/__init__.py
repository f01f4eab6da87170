"""A rosbag2 as topics and messages, whatever they hold.

A whole bag goes through `rosbags` or, without it, ROS's own `rosbag2_py`. Both load slowly, and so
late. Neither reads all that a crash leaves behind, so `salvage` does.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.atomic import replacing
from rotavg_ros.formats.rosbag.compression import plain_message
from rotavg_ros.formats.rosbag.salvage import salvage
from rotavg_ros.formats.rosbag.survey import survey

_OLDEST_ROSBAGS = 0, 11, 7  # as in setup.py, which colcon does not enforce


class Message(NamedTuple):
    topic: str
    time_ns: int  # when it was recorded
    raw: bytes  # CDR


def topics(path: Path) -> dict[str, str]:
    """The type of each topic that has messages. Names begin with a slash."""
    with _failing(f"cannot read the bag {path}"):
        library, bag = _library(), survey(path)
        found = salvage(bag).topics if bag.damage else library.topics(bag)
    return {absolute(name): kind for name, kind in found.items()}


def messages(path: Path, wanted: Collection[str]) -> Iterator[Message]:
    """The messages on some topics, in the order of recording."""
    names = {name for topic in wanted for name in (topic, topic.lstrip("/"))}
    with _failing(f"cannot read the bag {path}"):
        library, bag = _library(), survey(path)
        found = salvage(bag).messages(names) if bag.damage else library.messages(bag, names)
        for topic, time_ns, raw in found:
            yield Message(absolute(topic), time_ns, plain_message(raw))


def decode(raw: bytes, kind: str) -> Any:
    """A message of a standard type, such as nav_msgs/msg/Odometry."""
    with _failing("unreadable message"):
        return _codec().decode(raw, kind)


def write(
    path: str | Path,
    topics: Mapping[str, str],
    messages: Iterable[Message],
    storage: str = "sqlite3",
) -> None:
    """Make a new bag, whole or not at all. `topics` gives each one's type, a standard one."""
    if Path(path).exists():
        raise RotavgError(f"{path} exists, and bags are not overwritten")
    with replacing(path) as draft, _failing(f"cannot write the bag {path}"):
        _library().write(draft, topics, messages, storage)


def absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


def listed(found: dict[str, str]) -> str:
    """Topics, for an error message."""
    return ", ".join(f"{name} ({kind})" for name, kind in sorted(found.items())) or "none"


def _library() -> ModuleType:
    if not (_has_rosbags() or find_spec("rosbag2_py")):
        raise RotavgError(
            "bags need ROS's rosbag2_py (`sudo apt install ros-$ROS_DISTRO-rosbag2`, and source "
            f"ROS) or rosbags {'.'.join(map(str, _OLDEST_ROSBAGS))} or later (`pip install rosbags "
            "--upgrade`)"
        )
    return _codec()


@cache
def _has_rosbags() -> bool:
    try:
        version = metadata.version("rosbags")
    except metadata.PackageNotFoundError:
        return False
    is_recent = tuple(map(int, re.findall(r"[0-9]+", version))) >= _OLDEST_ROSBAGS
    return is_recent and bool(find_spec("rosbags"))


@cache
def _codec() -> ModuleType:
    if _has_rosbags():
        from rotavg_ros.formats.rosbag import with_rosbags

        return with_rosbags
    from rotavg_ros.formats.rosbag import with_ros

    return with_ros


@contextmanager
def _failing(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Damage surfaces as whatever SQLite, zstd or struct raise.
        raise RotavgError(f"{what}: {str(error) or type(error).__name__}") from None
