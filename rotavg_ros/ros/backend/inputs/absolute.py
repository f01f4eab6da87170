"""The sensors and their mountings, and priors on named keyframes."""

from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, NavSatFix

from rotavg_ros.formats.odometry import prior_from_odometry, static_link
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.wire.tf import TFMessage


def connect(inputs: Subscriptions, intake: Intake, wiring: Wiring) -> None:
    sensors = intake.sensors  # Each of them is made anew by a reset.

    def take_links(links: list[Any]) -> None:
        for link in links:
            with intake.health.refusing():
                sensors.add_static_link(*static_link(link))
        intake.place_standing_robot()

    def take_fix(message: NavSatFix) -> None:
        sensors.receiver.add_message(message)
        intake.place_standing_robot()

    def take_prior(message: Odometry) -> None:
        intake.add_prior(prior_from_odometry(message, intake.drives.graph_key))

    def take_imu(message: Imu) -> None:
        sensors.imu.add_message(message)

    def take_pose(message: PoseWithCovarianceStamped) -> None:
        sensors.absolute_poses.add_message(message)

    if TFMessage:
        inputs.add_latched(TFMessage, "/tf_static", lambda message: take_links(message.transforms))
    inputs.add_latched(TransformStamped, "~/static_transform", lambda link: take_links([link]))
    if wiring.use_imu:
        inputs.add(Imu, "imu", take_imu, optional=True)
    if wiring.use_fix:
        inputs.add(NavSatFix, "fix", take_fix, optional=True)
    inputs.add(PoseWithCovarianceStamped, "absolute_pose", take_pose, optional=True)
    inputs.add(Odometry, "priors", take_prior, optional=True)
