"""Relative edges, one in each nav_msgs/Odometry."""

from nav_msgs.msg import Odometry

from rotavg_ros.formats.odometry import edge_from_odometry
from rotavg_ros.ros.cdr import odometry_view
from rotavg_ros.ros.intake import Intake
from rotavg_ros.ros.subscriptions import Subscriptions


def connect(inputs: Subscriptions, intake: Intake, *_: object) -> None:
    def take(message: object) -> None:
        intake.add(edge_from_odometry(message))

    inputs.add(Odometry, "edges", take, decode=odometry_view)
