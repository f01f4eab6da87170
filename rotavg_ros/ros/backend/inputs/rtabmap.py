"""rtabmap_msgs/MapGraph, in which RTAB-Map sends its whole graph again and again."""

import numpy as np
from rtabmap_msgs.msg import MapGraph

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.wire.conversions import checked_pose, nanoseconds, numbers

_NEIGHBOURS, _CLOSURES = (0, 6), (1, 2, 3, 4)
_MAX_DEPTH = 10  # A later message repeats an earlier one.


def connect(inputs: Subscriptions, intake: Intake, *_: object) -> None:
    inputs.add(MapGraph, "mapGraph", lambda message: _take(message, intake), _MAX_DEPTH)


def _take(message: MapGraph, intake: Intake) -> None:
    links = [
        link
        for link in message.links
        if link.type in _NEIGHBOURS + _CLOSURES and min(link.from_id, link.to_id) >= 0
    ]
    links.sort(key=lambda link: (max(link.from_id, link.to_id), link.type in _CLOSURES))
    for link in links:
        with intake.health.refusing():
            edge = Edge(
                link.from_id,
                link.to_id,
                *numbers(link.transform),
                covariance=_covariance(link.information),
                stamp_ns=nanoseconds(message.header.stamp),
            )
            intake.add(edge)
    # RTAB-Map's own correction holds for its latest node, and so gives that node's odometry.
    poses = dict(zip(message.poses_id, message.poses, strict=False))
    newest = intake.session.backend.newest()
    if newest and poses and newest.key == max(poses):
        odom_T_map = checked_pose(message.map_to_odom).inverse()
        intake.session.state(newest.key, odom_T_map @ checked_pose(poses[newest.key]))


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
