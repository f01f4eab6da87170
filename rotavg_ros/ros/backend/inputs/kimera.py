"""pose_graph_tools_msgs/PoseGraph, as Kimera and Hydra send it: increments or whole graphs."""

import numpy as np
from pose_graph_tools_msgs.msg import PoseGraph, PoseGraphNode

from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.formats.odometry import checked_pose, numbers
from rotavg_ros.intake.drive_keys import split_drive
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake

# Odometry, loops, and loops that the sender rejected: the engine judges those for itself.
_KEYFRAME_EDGES = (0, 1, 3)
_MAX_DEPTH = 1000  # A message may be a whole graph.
_TRANSLATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])  # They send GTSAM's order.


def connect(inputs: Subscriptions, intake: Intake, *_: object) -> None:
    firsts: dict[Key, PoseGraphNode] = {}  # of the edges that are held back, too

    def take(message: PoseGraph) -> None:
        _take(message, intake, firsts)

    def begin(key: Key, edge: Edge) -> None:
        """Later nodes may carry the sender's own corrections; a first one is pure odometry."""
        root = edge.source if key == edge.target else edge.target
        first = firsts.pop(split_drive(root).front_end_key, None)
        if first and intake.session.reckoning.origin_is_guessed(root):
            with intake.health.refusing():
                intake.set_odom_pose(
                    root, checked_pose(first.pose), nanoseconds(first.header.stamp) or None
                )

    intake.on_keyframe.insert(0, begin)
    inputs.add(PoseGraph, "pose_graph", take, _MAX_DEPTH)


def _take(message: PoseGraph, intake: Intake, firsts: dict[Key, PoseGraphNode]) -> None:
    nodes = {_key(node.robot_id, node.key): node for node in message.nodes}
    links = [link for link in message.edges if link.type in _KEYFRAME_EDGES]
    for link in sorted(links, key=lambda link: (max(link.key_from, link.key_to), link.type)):
        with intake.health.refusing():
            source, target = _key(link.robot_from, link.key_from), _key(link.robot_to, link.key_to)
            older, newer = (source, target) if link.key_from < link.key_to else (target, source)
            stamps = (nanoseconds(part.header.stamp) for part in (nodes.get(newer, link), link))
            stamp_ns = next(filter(None, stamps), nanoseconds(message.header.stamp))
            covariance = link.covariance.reshape(6, 6)[_TRANSLATION_FIRST]
            edge = Edge(
                source, target, *numbers(link.pose), covariance=covariance, stamp_ns=stamp_ns
            )
            if older in nodes:
                firsts[older] = nodes[older]
            intake.take(edge)


def _key(robot: int, key: int) -> Key:
    return f"robot{robot}_{key}" if robot else key
