"""Loops from one stretch to different earlier drives are one revisit, once those are joined.

The odometry says nothing across the gap between two drives, but a solved map does. Through it, a
loop to one drive becomes a loop from the other loop's older end, and the two make a short cycle.
"""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.cycle_errors import CycleErrors
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.measurements.edge_table import LOOP
from rotavg_ros.core.model import hyperparameters as hyper

_NEIGHBOURS = 8  # later loops that each is paired with; enough to bridge a false run


def pairs_across_drives(tree: OdometryTree) -> np.ndarray:
    """(2, k): rows of loops whose newer ends are neighbours, and older ends on different drives."""
    edges, rows, drive = tree.edges, tree.closing_rows, tree.drive_of
    is_whole_loop = (edges.kinds[rows] == LOOP) & edges.measured_parts[rows].all(axis=1)
    rows = rows[is_whole_loop & (drive[edges.i[rows]] != drive[edges.j[rows]])]
    rows = rows[np.argsort(edges.j[rows], kind="stable")]
    pairs = np.hstack([[rows[:-k], rows[k:]] for k in range(1, _NEIGHBOURS + 1)])
    older, newer = edges.i[pairs], edges.j[pairs]
    are_neighbours = newer[1] - newer[0] <= hyper.REVISIT_KEYFRAMES
    are_neighbours &= drive[newer[0]] == drive[newer[1]]
    return pairs[:, are_neighbours & (drive[older[0]] != drive[older[1]])]


def cycles_through_the_map(tree: OdometryTree, pairs: np.ndarray, poses: Poses) -> CycleErrors:
    """The map's own error between the two older ends is about a loop's, which the tail covers."""
    first, second = tree.edges[pairs[0]], tree.edges[pairs[1]]
    i_R_j, i_t_j = poses.take(second.i).inverse() @ poses.take(first.i) @ first.table.i_T_j
    carried_over = replace(first.table, i=second.i, i_R_j=i_R_j, i_t_j=i_t_j)
    return tree.odometry.pair_cycles(replace(first, table=carried_over), second)
