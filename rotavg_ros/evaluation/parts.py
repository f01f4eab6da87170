"""The parts of a graph that no edge joins. Where each lies against the others is not measured."""

from collections.abc import Sequence

import numpy as np

from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Trajectory


def split_into_parts(
    poses: Trajectory, edges: Sequence[Edge], priors: Sequence[Prior] = ()
) -> list[Trajectory]:
    """The largest comes first. Position priors put their parts into one frame, and so join them.

    A pose without any edge is in no part.
    """
    row_of = {key: row for row, key in enumerate(poses.keys)}
    fixed = [prior.key for prior in priors if prior.position and prior.key in row_of]
    links = [(edge.source, edge.target) for edge in edges] + [(fixed[0], key) for key in fixed]
    rows = np.array([(row_of[a], row_of[b]) for a, b in links if a in row_of and b in row_of])
    if not len(rows):
        return []
    labels = components(len(poses), *rows.T)
    parts = [_rows(poses, np.flatnonzero(labels == label)) for label in np.unique(labels[rows])]
    return sorted(parts, key=len, reverse=True)


def _rows(poses: Trajectory, rows: np.ndarray) -> Trajectory:
    stamps_ns = None if poses.stamps_ns is None else poses.stamps_ns[rows]
    keys = [poses.keys[row] for row in rows]
    return Trajectory(keys, poses.positions[rows], poses.quats_xyzw[rows], stamps_ns)
