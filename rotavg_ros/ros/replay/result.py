"""Write the node's path under the input's keys."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import UNLIMITED
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.outputs import write_result


def write_path(output: Path, played: GraphFile, stamps_ns: np.ndarray, poses: Poses) -> None:
    """A Path has no keys, but its order depends on the edges alone. Nothing is solved here."""
    graph = Backend(UNLIMITED)
    graph.add_edges(played.edges)
    unsolved = graph.trajectory()
    if len(unsolved) != poses.size:
        raise RotavgError(
            f"the node's path has {poses.size} keyframes, but the input has "
            f"{len(unsolved)}: the node refused edges or has others as well (see its log)"
        )
    stamps = None if unsolved.stamps_ns is None else stamps_ns
    result = replace(unsolved, positions=poses.t.T, quats_xyzw=poses.R.T, stamps_ns=stamps)
    write_result(output, played.restamped(result), graph.edges(), played)
