"""A rosbag2 as topics and messages, whatever they hold. `rosbags` loads slowly, and so late."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rotavg_ros.core.errors import RotavgError


class Message(NamedTuple):
    topic: str
    time_ns: int  # when it was recorded
    raw: bytes  # CDR


def topics(path: Path) -> dict[str, str]:
    """The type of each topic that has messages. Names begin with a slash."""
    with _opened(path) as reader:
        return {absolute(c.topic): c.msgtype for c in reader.connections if c.msgcount}


def messages(path: Path, wanted: Collection[str]) -> Iterator[Message]:
    """The messages on some topics, in the order of recording."""
    with _opened(path) as reader:
        if connections := [c for c in reader.connections if absolute(c.topic) in wanted]:
            for connection, time_ns, raw in reader.messages(connections):
                yield Message(absolute(connection.topic), time_ns, bytes(raw))


def decode(raw: bytes, kind: str) -> Any:
    """A message of a standard type, such as nav_msgs/msg/Odometry."""
    from rosbags.serde import SerdeError

    try:
        return typestore().deserialize_cdr(raw, kind)
    except (SerdeError, ValueError) as error:
        raise RotavgError(f"unreadable message: {error}") from None


def absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


def listed(found: dict[str, str]) -> str:
    """Topics, for an error message."""
    return ", ".join(f"{name} ({kind})" for name, kind in sorted(found.items())) or "none"


@cache
def typestore() -> Any:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_HUMBLE)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from rosbags.rosbag2 import Reader

    try:
        with Reader(path.parent if path.name == "metadata.yaml" else path) as reader:
            yield reader
    except Exception as error:  # Damage surfaces as whatever SQLite, zstd or struct raise.
        raise RotavgError(f"cannot read the bag {path}: {error or type(error).__name__}") from None
