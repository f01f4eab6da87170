"""Relative edges, one in each nav_msgs/Odometry; and the front-end's own pose, if it sends that."""

from nav_msgs.msg import Odometry

from rotavg_ros.formats.odometry import checked_pose, edge_from_odometry
from rotavg_ros.intake.odom_pose_lookup import OdomPoseLookup
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.outputs.poses import PoseOutputs
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.cdr import odometry_view


def connect(
    inputs: Subscriptions, intake: Intake, parameters: Parameters, outputs: PoseOutputs
) -> None:
    wiring = parameters.wiring
    body_T_key = TURNS[wiring.axes]
    lookup = OdomPoseLookup(intake, body_T_key)

    def take_odometry(raw: bytes) -> None:
        message = odometry_view(raw)
        if message.header.frame_id == wiring.odom_frame:  # Any other is not this front-end's.
            pose = checked_pose(message.pose.pose)
            lookup.add_odometry(nanoseconds(message.header.stamp), pose)
            odom_T_key = pose @ body_T_key if lookup.in_body_axes else pose
            intake.note_odometry(message.child_frame_id, odom_T_key, lookup.in_body_axes)
            outputs.publish_odometry(raw, pose, lookup.in_body_axes)

    inputs.add(
        Odometry, "edges", lambda m: intake.take(edge_from_odometry(m)), decode=odometry_view
    )
    inputs.add(Odometry, "odom", take_odometry, decode=bytes, optional=True)
    intake.sensors.robot.odom_pose_at = lookup.pose_at
    intake.on_keyframe.insert(0, lookup.add_keyframe)
    intake.on_start_over.append(lookup.forget_keyframes)
