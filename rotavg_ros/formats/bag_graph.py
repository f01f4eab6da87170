"""The graph in a bag: what the node would make of its messages."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bag_topics import ODOMETRY, TF, Topics, loops_by_time
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.odometry import checked_pose, edge_from_odometry, nanoseconds
from rotavg_ros.intake.drives import Drives
from rotavg_ros.intake.odometry import OdometryInput
from rotavg_ros.intake.own_poses import OwnPoses
from rotavg_ros.intake.reckoning import DeadReckoning
from rotavg_ros.intake.settings import Keyframing

_log = logging.getLogger(__name__)


def is_odometry_input(path: Path, topics: Topics) -> bool:
    return bool(topics.odometry) and (not topics.edges or loops_by_time(path, topics.edges))


def read_bag(path: Path, topics: Topics, keyframing: Keyframing) -> GraphFile:
    """As in the node, a message that is not valid is left out and counted."""
    graph = _Collected(path)
    if is_odometry_input(path, topics):
        found = _from_odometry(graph, topics, keyframing)
    else:
        found = _from_edges(graph, topics)
    if refused := graph.refused:
        _log.warning("%s: left out %d messages; the first is %s", path, len(refused), refused[0])
    return found


def odometry_in(raw: bytes, topics: Topics) -> Iterator[tuple[int, Poses]]:
    """The stamp and pose in a message of the odometry's topic; TF may have none, or several."""
    if topics.frames is None:
        message = rosbag.decode(raw, ODOMETRY)
        yield nanoseconds(message.header.stamp), checked_pose(message.pose.pose)
    elif topics.frames[1].encode() in raw:
        for link in rosbag.decode(raw, TF).transforms:
            if (link.header.frame_id.lstrip("/"), link.child_frame_id.lstrip("/")) == topics.frames:
                yield nanoseconds(link.header.stamp), checked_pose(link.transform)


class _Collected:
    def __init__(self, path: Path) -> None:
        self.path, self.edges, self.refused = path, dict[Edge, None](), list[str]()
        self.stated: dict[Key, tuple[Poses, int | None]] = {}
        self._warned: set[str] = set()

    def add(self, edge: Edge) -> None:
        self.edges[edge] = None

    def state(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        self.stated[key] = odom_T_key, stamp_ns

    def warn(self, text: str) -> None:
        if (cause := text.partition(".")[0]) not in self._warned:
            self._warned.add(cause)
            _log.warning("%s: %s", self.path, text)

    def messages(self, topics: Topics) -> Iterator[tuple[int, Any]]:
        wanted = [topic for topic in (topics.edges, topics.odometry) if topic]
        return enumerate(rosbag.messages(self.path, wanted), 1)

    @contextmanager
    def refusing(self, what: str) -> Iterator[None]:
        try:
            yield
        except RotavgError as error:
            self.refused.append(f"{what}: {error}")


def _from_edges(graph: _Collected, topics: Topics) -> GraphFile:
    drives, own, edges, keys = Drives(graph.warn), OwnPoses(graph), list[Edge](), set[Key]()
    reckoning = DeadReckoning()
    for number, message in graph.messages(topics):
        with graph.refusing(f"message {number}"):
            if message.topic != topics.edges:
                for sample in () if graph.stated else odometry_in(message.raw, topics):
                    own.add(*sample)
                continue
            for edge in drives.take(edge_from_odometry(rosbag.decode(message.raw, ODOMETRY))):
                edges.append(edge)
                if topics.odometry and not graph.stated:  # The first pose fixes the frame.
                    reckoning.add(edge)
                    if new := [key for key in (edge.source, edge.target) if key not in keys]:
                        keys.update(new)
                        own.keyframe(new[-1], edge)
    origin = None
    for key, (pose, _) in graph.stated.items():
        reckoning.state(key, pose)
        origin = next(iter(reckoning.origins.items()))
    return GraphFile(edges + drives.flush(), origin=origin)


def _from_odometry(graph: _Collected, topics: Topics, keyframing: Keyframing) -> GraphFile:
    odometry = OdometryInput(graph)

    def retry(most: int) -> None:
        for _ in range(min(most, len(odometry.waiting))):
            with graph.refusing("a loop"):
                odometry.retry()

    for number, message in graph.messages(topics):
        with graph.refusing(f"message {number}"):
            if message.topic == topics.edges:
                odometry.take_loop(edge_from_odometry(rosbag.decode(message.raw, ODOMETRY)))
                continue
            for stamp_ns, pose in odometry_in(message.raw, topics):
                odometry.keyframes.add(stamp_ns or message.time_ns, pose, keyframing)
                retry(4)
    retry(len(odometry.waiting))
    if odometry.waiting:
        graph.warn(
            f"left out {len(odometry.waiting)} loops whose times the odometry does not cover"
        )
    if not graph.edges:
        raise RotavgError(
            f"{graph.path}: the odometry on {topics.odometry} gives no second keyframe: it never "
            f"moves by keyframe_distance, {keyframing.keyframe_distance:g} m, with rising stamps"
        )
    joined = {key for edge in graph.edges for key in (edge.source, edge.target)}
    keys = [key for key in graph.stated if key in joined]
    poses, stamps = zip(*map(graph.stated.get, keys), strict=True)
    quats, positions = map(np.array, zip(*poses, strict=True))
    return GraphFile(list(graph.edges), Trajectory(keys, positions, quats, np.array(stamps)))
