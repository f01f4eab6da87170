"""What the back-end is sent: a bag's messages as they are, or a graph's edges as messages."""

import heapq
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.formats import bag_graph, bag_sensors, bag_topics, bags, rosbag
from rotavg_ros.formats.bag_sensors import TF_STATIC, SensorTopics
from rotavg_ros.formats.bag_topics import EDGES, TF, Topics
from rotavg_ros.formats.graphs import file_format, read_graph
from rotavg_ros.formats.odometry import static_link, with_stamps
from rotavg_ros.formats.rosbag import Message
from rotavg_ros.intake.settings import Keyframing, SensorSettings
from rotavg_ros.ros.wire.cdr import stamped_bytes

ODOM = "/odom"


class Recording:
    def __init__(
        self, path: Path, topic: str | None, quaternion_order: str | None, wanted: SensorTopics
    ) -> None:
        self._path, self._wanted, self._sensors = path, wanted, dict[str, str]()
        self._topics = bag_topics.choose(path, topic) if file_format(path) == "bag" else None
        if self._topics:  # Its sensors wait for the node's settings.
            self.graph = bag_graph.read_bag(path, self._topics, Keyframing(), {}, SensorSettings())
            self._robot_frame = bag_topics.robot_frame(path, self._topics)
        else:
            self.graph = read_graph(path, quaternion_order=quaternion_order)
            self.graph = self.graph.with_copies(self.graph.edges, with_stamps(self.graph.edges))
        if not self.graph.edges:
            raise RotavgError(f"{path} has no edges to play")
        self._absolute = bool(self._topics and bag_graph.is_odometry_input(path, self._topics))
        self._input, self._odom_frame = "edges", "odom"

    def fit(
        self, input_: str, odom_frame: str, keyframing: Keyframing, settings: SensorSettings
    ) -> None:
        """Suit the node's settings."""
        if input_ != "edges" and not (input_ == "odometry" and self._absolute):
            holds = "edges or odometry" if self._absolute else "edges"
            raise RotavgError(f"the node's input is {input_}, but {self._path} plays as {holds}")
        self._input, self._odom_frame = input_, odom_frame
        if topics := self._topics:
            path = self._path
            self._sensors = bag_sensors.choose(path, topics.all[0], self._wanted, settings)
            if self._sensors or (self._absolute and keyframing != Keyframing()):
                self.graph = bag_graph.read_bag(path, topics, keyframing, self._sensors, settings)

    @property
    def count(self) -> int | None:
        """Of the messages on `edges`, where those are the most."""
        return len(self.graph.edges) if self._input == "edges" else None

    def messages(self) -> Iterator[Message]:
        """Under the names of the node's topics."""
        if not (topics := self._topics):
            return bags.graph_messages(self.graph.edges, self.graph.priors)
        if not (self._absolute and self._input == "edges"):
            return self._as_recorded(topics)
        # The edges play at their stamps. A sensor's own stamps may be on any clock.
        ahead_ns = self._odometry_clock_ahead_ns(topics)
        others = (m._replace(time_ns=m.time_ns + ahead_ns) for m in self._as_recorded(Topics()))
        return heapq.merge(self._as_edges(), others, key=lambda message: message.time_ns)

    def static_links(self) -> Iterator[bytes]:
        """Each as a TransformStamped."""
        topics = [topic for topic, role in self._sensors.items() if role == TF_STATIC]
        for message in rosbag.messages(self._path, topics) if topics else ():
            links = []
            with suppress(RotavgError):  # Reading has warned of it.
                links = rosbag.decode(message.raw, TF).transforms
            for link in links:
                with suppress(RotavgError):
                    parent, child, pose = static_link(link)
                    yield stamped_bytes(0, [parent, child], pose)

    def overrules(self) -> Iterator[str]:
        """As the node takes them."""
        for edge, verdict in self.graph.overrules.items():
            ends = {edge.source, edge.target}
            on_pair = [other for other in self.graph.edges if {other.source, other.target} == ends]
            yield shlex.join(map(str, (verdict, edge.source, edge.target, on_pair.index(edge) + 1)))

    def _odometry_clock_ahead_ns(self, topics: Topics) -> int:
        """Of the recorder's."""
        for message in rosbag.messages(self._path, [topics.odometry or ""]):
            with suppress(RotavgError):
                for stamp_ns, _ in bag_graph.odometry_in(message.raw, topics):
                    return stamp_ns - message.time_ns if stamp_ns else 0
        return 0

    def _as_recorded(self, topics: Topics) -> Iterator[Message]:
        """With the sensors."""
        sensors = {topic: role for topic, role in self._sensors.items() if role != TF_STATIC}
        for message in rosbag.messages(self._path, [*topics.all, *sensors]):
            if message.topic == topics.edges:
                yield message._replace(topic=EDGES)
            elif message.topic in sensors:
                yield message._replace(topic=sensors[message.topic])
            elif topics.frames is None:
                yield message._replace(topic=ODOM)
            else:
                with suppress(RotavgError):  # Reading has warned of it.
                    for stamp_ns, pose in bag_graph.odometry_in(message.raw, topics):
                        yield self._odometry(stamp_ns, pose)._replace(time_ns=message.time_ns)

    def _as_edges(self) -> Iterator[Message]:
        own = self.graph.vertices
        rows = {key: row for row, key in enumerate(own.keys)} if own else {}
        for edge in self.graph.edges:
            for key in (edge.source, edge.target):
                if own and own.stamps_ns is not None and (row := rows.pop(key, None)) is not None:
                    pose = Poses(own.quats_xyzw[row], own.positions[row])
                    yield self._odometry(int(own.stamps_ns[row]), pose)
            yield Message(EDGES, edge.stamp_ns or 0, bags.serialize(edge))

    def _odometry(self, stamp_ns: int, pose: Poses) -> Message:
        message = Edge(self._odom_frame, self._robot_frame or "base_link", *pose, stamp_ns=stamp_ns)
        return Message(ODOM, stamp_ns, bags.serialize(message))
