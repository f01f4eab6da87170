"""Edges in a rosbag2."""

import logging
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.odometry import edge_from_odometry, odometry_covariance

TOPIC = "/edges"
_ODOMETRY = "nav_msgs/msg/Odometry"

_log = logging.getLogger(__name__)


def read_messages(path: str | Path, topic: str | None = None) -> Iterator[tuple[int, bytes]]:
    """The bag time in nanoseconds and the CDR bytes of each edge."""
    found, wanted = rosbag.topics(Path(path)), rosbag.absolute(topic or TOPIC)
    namespaced = [name for name in found if name.endswith(TOPIC)]
    if not topic and len(namespaced) == 1:
        wanted = namespaced[0]
    if found.get(wanted) != _ODOMETRY:
        listed = rosbag.listed(found)
        raise RotavgError(f"{path} has no topic {wanted} of {_ODOMETRY}. Its topics: {listed}")
    return ((time_ns, raw) for _, time_ns, raw in rosbag.messages(Path(path), [wanted]))


def read_bag(path: Path, topic: str | None = None) -> list[Edge]:
    """The edges. As in the node, a message that is no valid edge is left out and counted."""
    edges, refused = [], []
    for number, (_, raw) in enumerate(read_messages(path, topic), 1):
        try:
            edges.append(edge_from_odometry(rosbag.decode(raw, _ODOMETRY)))
        except RotavgError as error:
            refused.append(f"message {number}: {error}")
    if refused:
        _log.warning("%s: left out %d messages; the first is %s", path, len(refused), refused[0])
    if len(edges) > 10 and len({(edge.source, edge.target) for edge in edges}) == 1:
        _log.warning("%s: all messages join the same two frames: is it absolute odometry?", path)
    return edges


def check_bag_path(path: str | Path) -> None:
    if Path(path).exists():
        raise RotavgError(f"cannot write the bag {path}: it exists, and bags are not overwritten")


def write_bag(path: str | Path, edges: Iterable[Edge], storage: str = "sqlite3") -> None:
    """Write stamped edges to a new folder. They play in the order given, whatever their stamps."""

    def messages() -> Iterator[rosbag.Message]:
        time_ns = 0
        for edge in edges:
            time_ns = max(time_ns + 1, edge.stamp_ns or 0)
            yield rosbag.Message(TOPIC, time_ns, serialize(edge))

    check_bag_path(path)
    rosbag.write(path, {TOPIC: _ODOMETRY}, messages(), storage)


def serialize(edge: Edge) -> bytes:
    """An edge as the CDR bytes of a `nav_msgs/Odometry`, made with no library."""
    seconds, nanoseconds = divmod(edge.stamp_ns or 0, 10**9)
    if not -(2**31) <= seconds < 2**31:
        raise RotavgError(f"a ROS stamp cannot hold the time {seconds} s")
    body = struct.pack("<iI", seconds, nanoseconds)
    for key in edge.source, edge.target:
        name = f"{key}\0".encode()
        body += bytes(-len(body) % 4) + struct.pack("<I", len(name)) + name
    pose = *(edge.translation or (0, 0, 0)), *edge.quat_xyzw, *odometry_covariance(edge)
    # Little-endian CDR aligns each number to its size. The twist and its covariance are zeros.
    return b"\0\1\0\0" + body + bytes(-len(body) % 8) + struct.pack("<43d336x", *pose)
