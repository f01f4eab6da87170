"""What the player plays: a bag's messages as they are, or a graph file's edges as messages."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import bags
from rotavg_ros.formats.graphs import file_format, read_graph
from rotavg_ros.formats.odometry import with_stamps
from rotavg_ros.formats.outputs import write_result


class Recording:
    def __init__(self, path: Path, topic: str | None) -> None:
        self._path, self._topic = path, topic
        self.edges = read_graph(path, topic).edges
        if not self.edges:
            raise RotavgError(f"{path} has no edges to play")
        self._is_bag = file_format(path) == "bag"
        if not self._is_bag:
            self.edges = with_stamps(self.edges)

    def messages(self) -> Iterator[tuple[int, bytes]]:
        """Each message's time in nanoseconds, and its CDR bytes."""
        if self._is_bag:
            return bags.read_messages(self._path, self._topic)
        return ((edge.stamp_ns or 0, bags.serialize(edge)) for edge in self.edges)

    def write(self, output: Path, stamps_ns: np.ndarray, poses: Poses) -> None:
        """Write the node's path under the input's keys.

        A Path has no keys, but its order depends on the edges alone. Nothing is solved here.
        """
        graph = Backend(Config(max_keyframes=2**31 - 1, max_edges=2**31 - 1))
        graph.add_edges(self.edges)
        unsolved = graph.trajectory()
        if len(unsolved) != poses.size:
            raise RotavgError(
                f"the node's path has {poses.size} keyframes, but {self._path} has "
                f"{len(unsolved)}: the node refused edges or has others as well (see its log)"
            )
        stamps = None if unsolved.stamps_ns is None else stamps_ns
        result = replace(unsolved, positions=poses.t.T, quats_xyzw=poses.R.T, stamps_ns=stamps)
        write_result(output, result, graph.edges())
