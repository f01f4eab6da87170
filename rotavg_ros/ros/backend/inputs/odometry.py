"""Absolute nav_msgs/Odometry on `odom`, with loops on `edges` whose keys are times in seconds."""

import re
from collections import deque
from decimal import Decimal

import numpy as np
from nav_msgs.msg import Odometry

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Edge, Key
from rotavg_ros.formats.odometry import edge_from_odometry
from rotavg_ros.ros.backend.inputs.keyframes import Keyframes
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.outputs.poses import PoseOutputs
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.wire.conversions import SECOND, checked_pose, nanoseconds, pose_of_edge

_SECONDS = re.compile(r"[0-9]{1,10}(\.[0-9]*)?")
_MAX_WAITING = 10_000  # loops whose odometry has not come
_RETRIES = 4  # of them, with each odometry message


def connect(
    inputs: Subscriptions, intake: Intake, parameters: Parameters, outputs: PoseOutputs
) -> None:
    adapter = _Adapter(intake, parameters, outputs)
    inputs.add(Odometry, "odom", adapter.take_odometry)
    inputs.add(Odometry, "edges", adapter.take_loop)
    inputs.after_drain = adapter.retry_all


class _Adapter:
    def __init__(self, intake: Intake, parameters: Parameters, outputs: PoseOutputs) -> None:
        self._intake, self._parameters, self._outputs = intake, parameters, outputs
        self._keyframes = Keyframes(intake)
        self._waiting: deque[Edge] = deque()
        # A repeated loop may be moved a little differently, so the engine would not know it again.
        self._attached: set[tuple[object, ...]] = set()
        self._resumed = {(e.source, e.target, e.stamp_ns) for e in intake.session.backend.edges()}

    def take_odometry(self, message: Odometry) -> None:
        self._follow_reset()
        pose, frame = checked_pose(message.pose.pose), self._parameters.wiring.odom_frame
        if message.header.frame_id != frame:
            self._intake.health.warn(
                f"odom_frame is {frame!r}, but the odometry is in another frame: "
                f"{message.header.frame_id!r}"
            )
        with self._intake.health.refusing():  # At a limit, the odometry is still republished.
            self._keyframes.add(nanoseconds(message.header.stamp), pose, self._parameters.tuning)
        self._outputs.publish_odometry(message, pose)
        self._retry(_RETRIES)

    def take_loop(self, message: Odometry) -> None:
        self._follow_reset()
        loop = edge_from_odometry(message)
        if self._attach(loop):
            return
        self._waiting.append(loop)
        self._intake.health.loops_waiting = min(len(self._waiting), _MAX_WAITING)
        if len(self._waiting) > _MAX_WAITING:
            oldest = self._waiting.popleft()
            raise RotavgError(f"no odometry for a loop: {oldest.source} -> {oldest.target}")

    def retry_all(self) -> None:
        self._follow_reset()
        self._retry(len(self._waiting))

    def _retry(self, count: int) -> None:
        for _ in range(min(count, len(self._waiting))):
            loop = self._waiting.popleft()
            with self._intake.health.refusing():
                if not self._attach(loop):
                    self._waiting.append(loop)
        self._intake.health.loops_waiting = len(self._waiting)

    def _follow_reset(self) -> None:
        if self._keyframes.session is not self._intake.session:
            self._keyframes = Keyframes(self._intake)
            self._waiting, self._attached, self._resumed = deque(), set(), set()
            self._intake.health.loops_waiting = 0

    def _attach(self, loop: Edge) -> bool:
        """Move a loop's ends to the keyframes before them. False if the odometry is missing."""
        stamps = _stamp_ns(loop.source), _stamp_ns(loop.target)
        first, second = map(self._keyframes.locate, stamps)
        if first is None or second is None:
            return False
        (source, source_T_a), (target, target_T_b) = first, second
        if source == target:
            raise RotavgError(f"both ends of a loop are one keyframe: {loop.source}, {loop.target}")
        identity = *stamps, loop.quat_xyzw, loop.translation
        if identity in self._attached or (source, target, max(stamps)) in self._resumed:
            self._intake.health.repeats += 1
            return True
        pose = source_T_a @ pose_of_edge(loop) @ target_T_b.inverse()
        if loop.warning:
            self._intake.health.warn(f"{loop.warning}: loop {loop.source} -> {loop.target}")
        edge = Edge(
            source,
            target,
            pose.R,
            None if loop.translation is None else pose.t,
            covariance=_moved(loop.covariance, target_T_b),
            stamp_ns=max(stamps),
        )
        self._intake.add(edge)
        self._attached.add(identity)
        return True


def _stamp_ns(key: Key) -> int:
    if not _SECONDS.fullmatch(str(key)):
        raise RotavgError(f"with odometry input, a loop's keys must be times in seconds: {key!r}")
    return int(Decimal(key) * SECOND)


def _moved(covariance: np.ndarray | None, target_T_b: Poses) -> np.ndarray | None:
    """A covariance in the keyframe's axes. The short lever arm between the two is neglected."""
    if covariance is None or covariance.max() >= UNMEASURED_VARIANCE:
        return covariance
    if not np.count_nonzero(covariance - np.diag(np.repeat(covariance.diagonal()[::3], 3))):
        return covariance  # The same in any axes, and a placeholder must stay recognisable.
    turn = np.kron(np.eye(2), so3.matrices(target_T_b.R[:, None])[0])
    return turn @ covariance @ turn.T
