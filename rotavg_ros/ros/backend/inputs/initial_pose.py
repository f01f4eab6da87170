"""The start that RViz's "2D Pose Estimate" gives a robot that is localising."""

from geometry_msgs.msg import PoseWithCovarianceStamped

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.odometry import checked_pose
from rotavg_ros.intake.sensors.static_frames import frame_name
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.settings import Wiring


def connect(inputs: Subscriptions, intake: Intake, wiring: Wiring) -> None:
    sources = inputs.topics

    def take(message: PoseWithCovarianceStamped) -> None:
        if frame_name(message.header.frame_id) not in ("", frame_name(wiring.map_frame)):
            raise RotavgError(
                f"an initial pose must be in map_frame: it is in {message.header.frame_id!r}, "
                f"not in {wiring.map_frame!r}"
            )
        inputs.catch_up(sources)  # It says where the robot is now.
        intake.start_at(checked_pose(message.pose.pose), message.pose.covariance)

    inputs.add(PoseWithCovarianceStamped, "initialpose", take, optional=True)
