"""Absolute nav_msgs/Odometry on `odom`, with loops on `edges` whose keys are times in seconds."""

from nav_msgs.msg import Odometry

from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.formats.odometry import checked_pose, edge_from_odometry
from rotavg_ros.intake.odometry_input import OdometryInput
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.outputs.poses import PoseOutputs
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.wire.cdr import odometry_view

_RETRIES = 4  # waiting loops, with each odometry message


def connect(
    inputs: Subscriptions, intake: Intake, parameters: Parameters, outputs: PoseOutputs
) -> None:
    adapter = _Adapter(intake, parameters, outputs)
    inputs.add(Odometry, "odom", adapter.take_odometry, decode=bytes)
    inputs.add(Odometry, "edges", adapter.take_loop, decode=odometry_view)
    inputs.after_drain.append(adapter.retry)
    intake.on_start_over.append(adapter.start)
    intake.on_forget.append(adapter.forget)


class _Adapter:
    def __init__(self, intake: Intake, parameters: Parameters, outputs: PoseOutputs) -> None:
        self._intake, self._parameters, self._outputs = intake, parameters, outputs
        self.start()

    def start(self) -> None:
        session, self._input = self._intake.session, OdometryInput(self._intake)
        self._input.resume(session.backend.edges(), session.reckoning)
        self._intake.sensors.robot.odom_pose_at = self._input.keyframes.pose_at
        self._intake.health.loops_waiting = 0

    def forget(self, keys: set[Key]) -> None:
        self._input.forget(keys)

    def take_odometry(self, raw: bytes) -> None:
        message, frame = odometry_view(raw), self._parameters.wiring.odom_frame
        pose = checked_pose(message.pose.pose)
        if message.header.frame_id != frame:
            self._intake.warn(
                f"odom_frame is {frame!r}, but the odometry is in another frame: "
                f"{message.header.frame_id!r}"
            )
        with self._intake.health.refusing():  # At a limit, the odometry is still republished.
            stamp_ns = nanoseconds(message.header.stamp)
            self._input.keyframes.add(stamp_ns, pose, self._parameters.tuning)
        self._intake.note_odometry(message.child_frame_id, pose)
        self._outputs.publish_odometry(raw, pose)
        self.retry(_RETRIES)

    def take_loop(self, message: object) -> None:
        try:
            self._input.add_loop(edge_from_odometry(message))
        finally:
            self._intake.health.loops_waiting = len(self._input.waiting_loops)

    def retry(self, most: int = 2**31) -> None:
        for _ in range(min(most, len(self._input.waiting_loops))):
            with self._intake.health.refusing():
                self._input.retry_oldest_loop()
        self._intake.health.loops_waiting = len(self._input.waiting_loops)
