"""What the player plays: a bag's messages as they are, or a graph's edges as messages."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.formats import bag_graph, bag_topics, bags, rosbag
from rotavg_ros.formats.graphs import file_format, read_graph
from rotavg_ros.formats.odometry import with_stamps
from rotavg_ros.formats.outputs import write_result
from rotavg_ros.formats.rosbag import Message
from rotavg_ros.intake.settings import Keyframing

EDGES, ODOM = "edges", "odom"


class Recording:
    def __init__(self, path: Path, topic: str | None, quaternion_order: str | None) -> None:
        self._path, self._keyframing = path, Keyframing()
        self._topics = bag_topics.choose(path, topic) if file_format(path) == "bag" else None
        if self._topics:
            self._graph = bag_graph.read_bag(path, self._topics, self._keyframing)
        else:
            self._graph = read_graph(path, quaternion_order=quaternion_order)
            self._graph = replace(self._graph, edges=with_stamps(self._graph.edges))
        if not self._graph.edges:
            raise RotavgError(f"{path} has no edges to play")
        self._absolute = bool(self._topics and bag_graph.is_odometry_input(path, self._topics))
        self._input, self._odom_frame = "edges", "odom"

    def fit(self, input_: str, odom_frame: str, keyframing: Keyframing) -> None:
        """Suit the node's settings."""
        if input_ != "edges" and not (input_ == "odometry" and self._absolute):
            holds = "edges or odometry" if self._absolute else "edges"
            raise RotavgError(f"the node's input is {input_}, but {self._path} plays as {holds}")
        if self._topics and self._absolute and keyframing != self._keyframing:
            self._graph = bag_graph.read_bag(self._path, self._topics, keyframing)
        self._input, self._odom_frame, self._keyframing = input_, odom_frame, keyframing

    @property
    def count(self) -> int | None:
        """Of the messages on `edges`, where those are the most."""
        return len(self._graph.edges) if self._input == "edges" else None

    def messages(self) -> Iterator[Message]:
        """On the topics EDGES and ODOM."""
        if self._topics and not (self._absolute and self._input == "edges"):
            return self._as_recorded(self._topics)
        return self._as_edges()

    def _as_recorded(self, topics: bag_topics.Topics) -> Iterator[Message]:
        for message in rosbag.messages(self._path, [t for t in topics[:2] if t]):
            if message.topic == topics.edges:
                yield message._replace(topic=EDGES)
            elif topics.frames is None:
                yield message._replace(topic=ODOM)
            else:
                with suppress(RotavgError):  # Reading has warned of it.
                    for stamp_ns, pose in bag_graph.odometry_in(message.raw, topics):
                        yield self._odometry(stamp_ns, pose)._replace(time_ns=message.time_ns)

    def _as_edges(self) -> Iterator[Message]:
        own = self._graph.vertices if self._absolute else None
        rows = {key: row for row, key in enumerate(own.keys)} if own else {}
        for edge in self._graph.edges:
            for key in (edge.source, edge.target):
                if own and own.stamps_ns is not None and (row := rows.pop(key, None)) is not None:
                    pose = Poses(own.quats_xyzw[row], own.positions[row])
                    yield self._odometry(int(own.stamps_ns[row]), pose)
            yield Message(EDGES, edge.stamp_ns or 0, bags.serialize(edge))

    def _odometry(self, stamp_ns: int, pose: Poses) -> Message:
        message = Edge(self._odom_frame, "base_link", *pose, stamp_ns=stamp_ns)
        return Message(ODOM, stamp_ns, bags.serialize(message))

    def write(self, output: Path, stamps_ns: np.ndarray, poses: Poses) -> None:
        """Write the node's path under the input's keys.

        A Path has no keys, but its order depends on the edges alone. Nothing is solved here.
        """
        graph = Backend(Config(max_keyframes=2**31 - 1, max_edges=2**31 - 1))
        graph.add_edges(self._graph.edges)
        unsolved = graph.trajectory()
        if len(unsolved) != poses.size:
            raise RotavgError(
                f"the node's path has {poses.size} keyframes, but {self._path} has "
                f"{len(unsolved)}: the node refused edges or has others as well (see its log)"
            )
        stamps = None if unsolved.stamps_ns is None else stamps_ns
        result = replace(unsolved, positions=poses.t.T, quats_xyzw=poses.R.T, stamps_ns=stamps)
        write_result(output, self._graph.restamped(result), graph.edges())
