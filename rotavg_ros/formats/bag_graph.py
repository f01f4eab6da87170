"""The graph in a bag: what the node would make of its messages."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import bag_sensors, rosbag
from rotavg_ros.formats.bag_topics import ODOMETRY, PRIORS, TF, Topics, loops_by_time, robot_frame
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.odometry import (
    checked_pose,
    edge_from_odometry,
    prior_from_odometry,
    static_link,
)
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.intake.drive_assignment import DriveAssigner
from rotavg_ros.intake.odom_pose_lookup import OdomPoseLookup
from rotavg_ros.intake.odometry_input import OdometryInput
from rotavg_ros.intake.sensors.priors import SensorPriors
from rotavg_ros.intake.settings import Keyframing, SensorSettings
from rotavg_ros.intake.stamps import nanoseconds

_log = logging.getLogger(__name__)


def is_odometry_input(path: Path, topics: Topics) -> bool:
    return bool(topics.odometry) and (not topics.edges or loops_by_time(path, topics.edges))


def read_bag(
    path: Path,
    topics: Topics,
    keyframing: Keyframing,
    sensors: dict[str, str],
    settings: SensorSettings,
) -> GraphFile:
    """`sensors` are from `bag_sensors.choose`. A message that is not valid is counted."""
    graph = _Collected(path, sensors, settings)
    graph.sensors.set_odometry_frame(robot_frame(path, topics))
    if is_odometry_input(path, topics):
        found = _from_odometry(graph, topics, keyframing)
    else:
        found = _from_edges(graph, topics)
    graph.sensors.flush()
    _log.info("%s: read %s", path, ", ".join([*topics.all, *sensors]))
    for topic, role in sensors.items():
        if role in graph.by_role:
            bag_sensors.log_usage(path, topic, graph.by_role[role].usage)
    if refused := graph.refused:
        _log.warning("%s: left out %d messages; the first is %s", path, len(refused), refused[0])
    return replace(found, priors=graph.priors, datum=graph.sensors.receiver.datum)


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
    def __init__(self, path: Path, roles: dict[str, str], settings: SensorSettings) -> None:
        self.path, self.edges, self.refused = path, dict[Edge, None](), list[str]()
        self.stated: dict[Key, tuple[Poses, int | None]] = {}
        self.priors: list[Prior] = []
        self._roles, self.sensors = roles, SensorPriors(self, settings)
        self.by_role = {f"/{sensor.usage.topic}": sensor for sensor in self.sensors.all}
        self.on_keyframe = [self.sensors.add_keyframe]
        self.drives, self.reckoning = DriveAssigner(self.warn), DeadReckoning()
        self._keys, self._warned = set[Key](), set[str]()

    def add(self, edge: Edge) -> None:
        self.edges[edge] = None
        self.reckoning.add(edge)
        if new := [key for key in (edge.source, edge.target) if key not in self._keys]:
            self._keys.update(new)
            for listener in self.on_keyframe:
                listener(new[-1], edge)

    def set_odom_pose(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        self.stated[key] = odom_T_key, stamp_ns
        self.reckoning.set_odom_pose(key, odom_T_key)

    def add_prior(self, prior: Prior) -> None:
        self.priors.append(prior)

    def withdraw_priors(self, priors: list[Prior]) -> None:
        withdrawn = set(priors)
        self.priors = [prior for prior in self.priors if prior not in withdrawn]

    def warn(self, text: str) -> None:
        if (cause := text.partition(".")[0]) not in self._warned:
            self._warned.add(cause)
            _log.warning("%s: %s", self.path, text)

    def messages(self, topics: Topics) -> Iterator[tuple[int, rosbag.Message]]:
        """Those of edges and odometry. It takes in the others itself."""
        wanted = [*topics.all, *self._roles]
        for number, message in enumerate(rosbag.messages(self.path, wanted), 1):
            if message.topic in self._roles:
                with self.refusing(f"message {number}"):
                    self._take(self._roles[message.topic], message.raw)
            else:
                yield number, message

    def _take(self, role: str, raw: bytes) -> None:
        message = rosbag.decode(raw, bag_sensors.KINDS[role])
        if role == PRIORS:
            self.add_prior(prior_from_odometry(message, self.drives.graph_key))
        elif role == bag_sensors.TF_STATIC:
            for link in message.transforms:
                with self.refusing(f"the link to {link.child_frame_id!r}"):
                    self.sensors.add_static_link(*static_link(link))
        else:
            self.by_role[role].add_message(message)

    @contextmanager
    def refusing(self, what: str) -> Iterator[None]:
        try:
            yield
        except RotavgError as error:
            self.refused.append(f"{what}: {error}")


def _from_edges(graph: _Collected, topics: Topics) -> GraphFile:
    lookup = OdomPoseLookup(graph)
    graph.sensors.robot.odom_pose_at = lookup.pose_at
    graph.on_keyframe.insert(0, lookup.add_keyframe)
    for number, message in graph.messages(topics):
        with graph.refusing(f"message {number}"):
            if message.topic == topics.edges:
                for edge in graph.drives.assign(
                    edge_from_odometry(rosbag.decode(message.raw, ODOMETRY))
                ):
                    graph.add(edge)
            else:
                for sample in odometry_in(message.raw, topics):
                    lookup.add_odometry(*sample)
    for edge in graph.drives.flush():
        graph.add(edge)
    origin = next(iter(graph.reckoning.origins.items())) if graph.stated else None
    return GraphFile(list(graph.edges), origin=origin)


def _from_odometry(graph: _Collected, topics: Topics, keyframing: Keyframing) -> GraphFile:
    odometry = OdometryInput(graph)
    graph.sensors.robot.odom_pose_at = odometry.keyframes.pose_at

    def retry(most: int) -> None:
        for _ in range(min(most, len(odometry.waiting_loops))):
            with graph.refusing("a loop"):
                odometry.retry_oldest_loop()

    for number, message in graph.messages(topics):
        with graph.refusing(f"message {number}"):
            if message.topic == topics.edges:
                odometry.add_loop(edge_from_odometry(rosbag.decode(message.raw, ODOMETRY)))
                continue
            for stamp_ns, pose in odometry_in(message.raw, topics):
                odometry.keyframes.add(stamp_ns or message.time_ns, pose, keyframing)
                retry(4)
    retry(len(odometry.waiting_loops))
    if odometry.waiting_loops:
        graph.warn(
            f"left out {len(odometry.waiting_loops)} loops whose times the odometry does not cover"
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
