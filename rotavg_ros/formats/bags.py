"""Write edges as a rosbag2."""

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bag_topics import EDGES, ODOMETRY
from rotavg_ros.formats.odometry import odometry_covariance


def check_bag_path(path: str | Path) -> None:
    if Path(path).exists():
        raise RotavgError(f"cannot write the bag {path}: it exists, and bags are not overwritten")


def write_bag(path: str | Path, edges: Iterable[Edge], storage: str = "sqlite3") -> None:
    """Write stamped edges to a new folder. They play in the order given, whatever their stamps."""

    def messages() -> Iterator[rosbag.Message]:
        time_ns = 0
        for edge in edges:
            time_ns = max(time_ns + 1, edge.stamp_ns or 0)
            yield rosbag.Message(EDGES, time_ns, serialize(edge))

    rosbag.write(path, {EDGES: ODOMETRY}, messages(), storage)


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
