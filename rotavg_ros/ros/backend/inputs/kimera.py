"""pose_graph_tools_msgs/PoseGraph, as Kimera and Hydra send it: increments or whole graphs."""

from pose_graph_tools_msgs.msg import PoseGraph

from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.wire.conversions import checked_pose, nanoseconds, numbers

# Odometry, loops, and loops that the sender rejected: the engine judges those for itself.
_KEYFRAME_EDGES = (0, 1, 3)
_MAX_DEPTH = 1000  # A message may be a whole graph.


def connect(inputs: Subscriptions, intake: Intake, *_: object) -> None:
    inputs.add(PoseGraph, "pose_graph", lambda message: _take(message, intake), _MAX_DEPTH)


def _take(message: PoseGraph, intake: Intake) -> None:
    nodes = {_key(node.robot_id, node.key): node for node in message.nodes}
    links = [link for link in message.edges if link.type in _KEYFRAME_EDGES]
    for link in sorted(links, key=lambda link: (max(link.key_from, link.key_to), link.type)):
        with intake.health.refusing():
            source, target = _key(link.robot_from, link.key_from), _key(link.robot_to, link.key_to)
            older, newer = (source, target) if link.key_from < link.key_to else (target, source)
            stamps = (nanoseconds(part.header.stamp) for part in (nodes.get(newer, link), link))
            stamp_ns = next(filter(None, stamps), nanoseconds(message.header.stamp))
            edge = Edge(
                source, target, *numbers(link.pose), covariance=link.covariance, stamp_ns=stamp_ns
            )
            # Later nodes may carry the sender's own corrections; a first one is pure odometry.
            backend = intake.session.backend
            if older in nodes and older not in backend and newer not in backend:
                with intake.health.refusing():
                    first = nodes[older]
                    first_ns = nanoseconds(first.header.stamp) or None
                    intake.session.state(older, checked_pose(first.pose), first_ns)
            intake.add(edge)


def _key(robot: int, key: int) -> Key:
    return f"robot{robot}_{key}" if robot else key
