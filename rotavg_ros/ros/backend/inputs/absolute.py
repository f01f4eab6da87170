"""Gravity on `imu`, position fixes on `fix`, and priors on named keyframes on `priors`."""

from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, NavSatFix

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.odometry import nanoseconds, prior_from_odometry
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake


def connect(inputs: Subscriptions, intake: Intake) -> None:
    def stamp_ns(message: Imu | NavSatFix) -> int:
        if not (stamp := nanoseconds(message.header.stamp)):
            raise RotavgError(f"a sensor's message has no stamp: {type(message).__name__}")
        return stamp

    def take_prior(message: Odometry) -> None:
        intake.add_prior(prior_from_odometry(message, intake.drives.graph_key))

    inputs.add(Imu, "imu", lambda m: intake.sensors.add_imu(stamp_ns(m), m), optional=True)
    inputs.add(NavSatFix, "fix", lambda m: intake.sensors.add_fix(stamp_ns(m), m), optional=True)
    inputs.add(Odometry, "priors", take_prior, optional=True)
