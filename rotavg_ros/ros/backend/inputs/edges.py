"""Relative edges, one in each nav_msgs/Odometry."""

from nav_msgs.msg import Odometry

from rotavg_ros.formats.odometry import edge_from_odometry
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.wire.cdr import odometry_view


def connect(inputs: Subscriptions, intake: Intake, *_: object) -> None:
    def take(message: object) -> None:
        intake.add(edge_from_odometry(message))

    inputs.add(Odometry, "edges", take, decode=odometry_view)
