"""Write edges as a rosbag2."""

import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.atomic import replacing
from rotavg_ros.formats.odometry import odometry_covariance

TOPIC = "/edges"
_ODOMETRY = "nav_msgs/msg/Odometry"
# Humble reads the QoS profiles as text, which they are up to this version. Later ones read both.
_METADATA_VERSION: Final = 8


def check_bag_path(path: str | Path) -> None:
    if Path(path).exists():
        raise RotavgError(f"cannot write the bag {path}: it exists, and bags are not overwritten")


def write_bag(path: str | Path, edges: Iterable[Edge], storage: str = "sqlite3") -> None:
    """Write stamped edges to a new folder. They play in the order given, whatever their stamps."""
    from rosbags.rosbag2 import StoragePlugin, Writer, WriterError

    check_bag_path(path)
    if storage == "sqlite3" and set("#?%") & set(str(Path(path).resolve())):
        # rosbags puts the path into a URI as it is, and SQLite would write somewhere else.
        raise RotavgError(f"cannot write the bag {path}: its path must not hold #, ? or %")
    plugin, time_ns = StoragePlugin[storage.upper()], 0
    try:
        with (
            replacing(path) as draft,
            Writer(draft, version=_METADATA_VERSION, storage_plugin=plugin) as writer,
        ):
            connection = writer.add_connection(TOPIC, _ODOMETRY, typestore=rosbag.typestore())
            for edge in edges:
                time_ns = max(time_ns + 1, edge.stamp_ns or 0)
                writer.write(connection, time_ns, serialize(edge))
    except (WriterError, sqlite3.Error) as error:
        raise RotavgError(f"cannot write the bag {path}: {error}") from None


def serialize(edge: Edge) -> bytes:
    """An edge as the CDR bytes of a `nav_msgs/Odometry`."""
    store = rosbag.typestore()

    def geometry(name: str, *values: object) -> Any:
        return store.types[f"geometry_msgs/msg/{name}"](*values)

    seconds, nanoseconds = divmod(edge.stamp_ns or 0, 10**9)
    if not -(2**31) <= seconds < 2**31:
        raise RotavgError(f"a ROS stamp cannot hold the time {seconds} s")
    stamp = store.types["builtin_interfaces/msg/Time"](seconds, nanoseconds)
    position = geometry("Point", *(edge.translation or (0.0, 0.0, 0.0)))
    pose = geometry("Pose", position, geometry("Quaternion", *edge.quat_xyzw))
    still = geometry("Vector3", 0.0, 0.0, 0.0)
    message = store.types[_ODOMETRY](
        store.types["std_msgs/msg/Header"](stamp, str(edge.source)),
        str(edge.target),
        geometry("PoseWithCovariance", pose, odometry_covariance(edge)),
        geometry("TwistWithCovariance", geometry("Twist", still, still), np.zeros(36)),
    )
    return bytes(store.serialize_cdr(message, _ODOMETRY))
