"""Which of a bag's topics hold the edges, and which the absolute odometry."""

from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.intake.drive_keys import key_from_text
from rotavg_ros.intake.odometry_input import time_from_key

EDGES, PRIORS = "/edges", "/priors"
ODOMETRY, TF = "nav_msgs/msg/Odometry", "tf2_msgs/msg/TFMessage"
TOPIC_HELP = (
    "a bag's topic of edges or of absolute odometry, if there are several; /tf:FRAME follows the "
    "transform to that child frame"
)
_SAMPLE, _LOOP_SAMPLE, _TF_SAMPLE = 11, 100, 5000  # messages that tell what a topic holds
OUR_NODE = "/rotavg/"  # Its topics are results, and no input.


class Topics(NamedTuple):
    edges: str | None = None
    odometry: str | None = None
    frames: tuple[str, str] | None = None  # the transform to follow, if the odometry is on TF

    @property
    def all(self) -> list[str]:
        return [topic for topic in (self.edges, self.odometry) if topic]


def robot_frame(path: Path, topics: Topics) -> str:
    """The child frame of the odometry, if there is any."""
    if topics.frames or not topics.odometry:
        return topics.frames[1] if topics.frames else ""
    return next((m.child_frame_id for m in _first(path, topics.odometry, _SAMPLE)), "")


def has_edges(path: Path) -> bool:
    return not all(_is_absolute(path, name) for name in _odometries(rosbag.topics(path)))


def _odometries(found: dict[str, str]) -> list[str]:
    return [name for name, kind in found.items() if kind == ODOMETRY and not name.endswith(PRIORS)]


def choose(path: Path, wanted: str | None) -> Topics:
    """`wanted` is a topic, or for TF also topic:child_frame. Without it, there must be no doubt."""
    found = rosbag.topics(path)
    odometries = _odometries(found)
    absolute = [name for name in odometries if _is_absolute(path, name)]
    named = [name for name in odometries if name.endswith(EDGES) and name not in absolute]
    edges = EDGES if EDGES in named else _only(named)
    poses = [name for name in absolute if OUR_NODE not in name]
    if wanted:
        topic, _, child = rosbag.absolute(wanted).partition(":")
        if found.get(topic) == TF:
            return Topics(edges, topic, _transform(path, topic, child.lstrip("/")))
        if topic not in odometries:
            raise _no_topic(path, f"no topic {topic} of {ODOMETRY} or {TF}", found)
        return Topics(edges, topic) if topic in absolute else Topics(topic, _only(poses))
    edges = edges or _only([name for name in odometries if name not in absolute])
    if edges and not loops_by_time(path, edges):
        return Topics(edges, _only(poses))
    if len(poses) > 1 or (named and not edges):
        raise _no_topic(path, "several topics that would do: choose one with --topic", found)
    if poses:
        return Topics(edges, poses[0])
    if tf := _only([name for name, kind in found.items() if kind == TF and name.endswith("/tf")]):
        return Topics(edges, tf, _transform(path, tf, ""))
    if edges:
        return Topics(edges)
    raise _no_topic(path, "neither edges nor odometry; --topic names a topic", found)


def loops_by_time(path: Path, topic: str) -> bool:
    """Whether the keys are seconds. Odometry edges would form a chain, whatever their keys."""
    pairs = {(m.header.frame_id, m.child_frame_id) for m in _first(path, topic, _LOOP_SAMPLE)}
    times = [time_from_key(key_from_text(key)) for pair in pairs for key in pair]
    if 2 * times.count(None) >= len(times):
        return False
    # In a chain, most edges' older ends are other edges' newer ones.
    ends = [
        (a.stamp_ns, b.stamp_ns) for a, b in zip(times[::2], times[1::2], strict=True) if a and b
    ]
    newer = set(map(max, ends))
    chained = 2 * sum(min(pair) in newer for pair in ends) >= len(ends) - 1
    return not chained or (len(ends) < _SAMPLE and any("." in pair[0] for pair in pairs))


def _is_absolute(path: Path, topic: str) -> bool:
    """Its messages all join the same two frames, which are not keyframes' numbers."""
    pairs = [(m.header.frame_id, m.child_frame_id) for m in _first(path, topic, _SAMPLE)]
    if len(set(pairs)) != 1 or isinstance(key_from_text(pairs[0][0]), int):
        return False
    return len(pairs) == _SAMPLE or (len(pairs) > 1 and not topic.endswith(EDGES))


def _transform(path: Path, topic: str, child: str) -> tuple[str, str]:
    """The one that hangs on an odom frame, as REP-105 has it, or else the only one."""
    links = sorted(
        {
            (link.header.frame_id.lstrip("/"), link.child_frame_id.lstrip("/"))
            for message in _first(path, topic, _TF_SAMPLE, TF)
            for link in message.transforms
        }
    )
    on_odom = [link for link in links if "odom" in link[0].rpartition("/")[2].split("_")]
    if chosen := _only([link for link in links if link[1] == child] if child else on_odom or links):
        return chosen
    listed = ", ".join(" -> ".join(link) for link in links) or "nothing"
    raise RotavgError(
        f"{path}: cannot tell which transform is the odometry; name its child frame, as in "
        f"--topic {topic}:base_link. {topic} has {listed}"
    )


def _first(path: Path, topic: str, count: int, kind: str = ODOMETRY) -> Iterator[Any]:
    messages: Any = rosbag.messages(path, [topic])
    with closing(messages):
        for message in islice(messages, count):
            with suppress(RotavgError):  # The reader counts those.
                yield rosbag.decode(message.raw, kind)


def _only(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else None


def _no_topic(path: Path, cause: str, found: dict[str, str]) -> RotavgError:
    return RotavgError(f"{path} has {cause}. Its topics: {rosbag.listed(found)}")
