"""rtabmap_msgs/MapGraph, in which RTAB-Map sends its whole graph again and again."""

import numpy as np
from rtabmap_msgs.msg import MapGraph

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.formats.odometry import checked_pose, numbers
from rotavg_ros.intake.drive_keys import split_drive
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake

_NEIGHBOURS, _CLOSURES = (0, 6), (1, 2, 3, 4)
_GRAVITY = 9
_MAX_DEPTH = 10  # A later message repeats an earlier one.


def connect(inputs: Subscriptions, intake: Intake, *_: object) -> None:
    inputs.add(MapGraph, "mapGraph", lambda message: _take(message, intake), _MAX_DEPTH)


def _take(message: MapGraph, intake: Intake) -> None:
    poses = dict(zip(message.poses_id, message.poses, strict=False))
    stamp_ns, steps, closures = nanoseconds(message.header.stamp), list[Edge](), list[Edge]()
    for link in message.links:
        # While the robot stands, links are left over from nodes that RTAB-Map has dropped again.
        nodes = all(end >= 0 and end in poses for end in (link.from_id, link.to_id))
        if nodes and link.type in _NEIGHBOURS + _CLOSURES:
            with intake.health.refusing():
                ends, covariance = (link.from_id, link.to_id), _covariance(link.information)
                edge = Edge(
                    *ends, *numbers(link.transform), covariance=covariance, stamp_ns=stamp_ns
                )
                (steps if link.type in _NEIGHBOURS else closures).append(edge)
    steps.sort(key=_newer)
    intake.add_all(sorted(intake.drives.assign_graph(steps, closures), key=_newer))
    session, reckoning = intake.session, intake.session.reckoning
    for link in message.links:
        if link.type == _GRAVITY and (key := intake.drives.graph_key(link.from_id)) in session:
            with intake.health.refusing():  # Its information is a placeholder.
                up = checked_pose(link.transform).inverse().R
                intake.add_prior(Prior.gravity(key, so3.rotate(up, np.array([0.0, 0.0, 1.0]))))
    # RTAB-Map holds its first node where the odometry had it.
    for root in list(filter(reckoning.origin_is_guessed, reckoning.origins)):
        own = split_drive(root).front_end_key
        if own in poses and intake.drives.graph_key(own) == root:
            intake.set_odom_pose(root, checked_pose(poses[own]))
    # Its own correction holds for its latest node, and so gives that node's odometry.
    newest, last = session.newest(), _newer(steps[-1]) if steps else -1
    if newest and newest.key == intake.drives.graph_key(last):
        odom_T_map = checked_pose(message.map_to_odom).inverse()
        intake.set_odom_pose(newest.key, odom_T_map @ checked_pose(poses[last]))


def _newer(edge: Edge) -> int:
    return max(int(split_drive(key).front_end_key) for key in (edge.source, edge.target))


def _covariance(information: np.ndarray) -> np.ndarray | None:
    matrix = information.reshape(6, 6).copy()
    if not matrix.any():
        return None
    unmeasured = np.flatnonzero(matrix.diagonal() == 0)
    matrix[unmeasured, unmeasured] = 1e-9
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full((6, 6), np.nan)  # Edge warns of it, and uses the default.
