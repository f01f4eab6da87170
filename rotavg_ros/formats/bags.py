"""Write edges as a rosbag2."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bag_topics import EDGES, ODOMETRY, PRIORS
from rotavg_ros.formats.odometry import odometry_covariance


def check_bag_path(path: str | Path) -> None:
    if Path(path).exists():
        raise RotavgError(f"cannot write the bag {path}: it exists, and bags are not overwritten")


def write_bag(
    path: str | Path, edges: Iterable[Edge], storage: str = "sqlite3", priors: Sequence[Prior] = ()
) -> None:
    """Write stamped edges to a new folder. They play in the order given, whatever their stamps."""

    def messages() -> Iterator[rosbag.Message]:
        time_ns = 0
        for topic, stamp_ns, raw in graph_messages(edges, priors):
            yield rosbag.Message(topic, time_ns := max(time_ns + 1, stamp_ns), raw)

    rosbag.write(
        path, dict.fromkeys([EDGES, PRIORS][: 1 + bool(priors)], ODOMETRY), messages(), storage
    )


def graph_messages(edges: Iterable[Edge], priors: Sequence[Prior]) -> Iterator[rosbag.Message]:
    """Each prior follows the edge that brings its keyframe."""
    waiting, stamp_ns = defaultdict(list), 0
    for prior in priors:
        waiting[prior.key].append(prior)
    for edge in edges:
        yield rosbag.Message(EDGES, stamp_ns := edge.stamp_ns or 0, serialize(edge))
        for prior in (*waiting.pop(edge.source, ()), *waiting.pop(edge.target, ())):
            pose = *(prior.position or (0, 0, 0)), *(prior.quat_xyzw or (0, 0, 0, 1))
            values = *pose, *prior.covariance.ravel(), *prior.offset
            yield rosbag.Message(PRIORS, stamp_ns, _odometry(stamp_ns, ("map", prior.key), values))


def serialize(edge: Edge) -> bytes:
    """An edge as the CDR bytes of a `nav_msgs/Odometry`, made with no library."""
    values = *(edge.translation or (0, 0, 0)), *edge.quat_xyzw, *odometry_covariance(edge), 0, 0, 0
    return _odometry(edge.stamp_ns or 0, (edge.source, edge.target), values)


def _odometry(stamp_ns: int, frames: tuple[Key, Key], values: tuple[float, ...]) -> bytes:
    """`values` are the pose, its covariance and the linear twist."""
    seconds, nanoseconds = divmod(stamp_ns, 10**9)
    if not -(2**31) <= seconds < 2**31:
        raise RotavgError(f"a ROS stamp cannot hold the time {seconds} s")
    body = struct.pack("<iI", seconds, nanoseconds)
    for key in frames:
        name = f"{key}\0".encode()
        body += bytes(-len(body) % 4) + struct.pack("<I", len(name)) + name
    # Little-endian CDR aligns each number to its size. The rest of the twist is zeros.
    return b"\0\1\0\0" + body + bytes(-len(body) % 8) + struct.pack("<46d312x", *values)
