"""Absolute odometry, with loops whose keys are times in seconds."""

import re
from collections import deque
from decimal import Decimal

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import turned
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Edge, Key, pose_of_edge
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.intake.drive_keys import split_drive
from rotavg_ros.intake.graph_sink import Sink
from rotavg_ros.intake.keyframe_selection import Keyframes
from rotavg_ros.intake.odometry_segment import SECOND

_SECONDS = re.compile(r"[0-9]{1,10}(\.[0-9]*)?")
_MAX_WAITING = 10_000  # loops whose odometry has not come


class OdometryInput:
    def __init__(self, sink: Sink) -> None:
        self._sink, self.keyframes = sink, Keyframes(sink)
        self.waiting: deque[Edge] = deque()
        # A repeated loop may be moved a little differently, so the engine would not know it again.
        self._attached: dict[tuple[object, ...], Edge] = {}
        self._resumed: dict[tuple[object, ...], Edge] = {}

    def resume(self, edges: list[Edge], reckoning: DeadReckoning) -> None:
        self.keyframes.resume(edges, reckoning)
        self._resumed = {(edge.source, edge.target, edge.stamp_ns): edge for edge in edges}

    def take_loop(self, loop: Edge) -> None:
        if not self._attach(loop):
            self.waiting.append(loop)
        if len(self.waiting) > _MAX_WAITING:
            oldest = self.waiting.popleft()
            raise RotavgError(f"no odometry for a loop: {oldest.source} -> {oldest.target}")

    def retry(self) -> None:
        """Try again with the loop that has waited longest."""
        self.take_loop(self.waiting.popleft())

    def _attach(self, loop: Edge) -> bool:
        """Move a loop's ends to the keyframes before them. False if the odometry is missing."""
        ends = [time_of(key) for key in (loop.source, loop.target)]
        if not (ends[0] and ends[1]):
            key = loop.target if ends[0] else loop.source
            raise RotavgError(
                f"with odometry input, a loop's keys must be times in seconds: {key!r}"
            )
        first, second = self.keyframes.locate(*ends[0]), self.keyframes.locate(*ends[1])
        if first is None or second is None:
            return False
        (source, source_T_a), (target, target_T_b) = first, second
        if source == target:
            raise RotavgError(f"both ends of a loop are one keyframe: {loop.source}, {loop.target}")
        stamp_ns = max(ends[0][0], ends[1][0])
        identity = *ends, loop.quat_xyzw, loop.translation
        edge = self._attached.get(identity) or self._resumed.get((source, target, stamp_ns))
        if edge is None:
            if loop.warning:
                self._sink.warn(f"{loop.warning}: loop {loop.source} -> {loop.target}")
            R, t = source_T_a @ pose_of_edge(loop) @ target_T_b.inverse()
            covariance, shift = _moved(loop.covariance, target_T_b), loop.translation and t
            edge = Edge(source, target, R, shift, covariance=covariance, stamp_ns=stamp_ns)
        self._sink.add(edge)
        self._attached[identity] = edge
        return True


def time_of(key: Key) -> tuple[int, int | None] | None:
    """A key such as "12.5" or "drive1/12.5" as nanoseconds, and the drive if it names one."""
    drive, own = split_drive(key)
    return (int(Decimal(own) * SECOND), drive) if _SECONDS.fullmatch(str(own)) else None


def _moved(covariance: np.ndarray | None, target_T_b: Poses) -> np.ndarray | None:
    """A covariance in the keyframe's axes. The short lever arm between the two is neglected."""
    if covariance is None or covariance.max() >= UNMEASURED_VARIANCE:
        return covariance
    if not np.count_nonzero(covariance - np.diag(np.repeat(covariance.diagonal()[::3], 3))):
        return covariance  # The same in any axes, and a placeholder must stay recognisable.
    return turned(target_T_b.R, covariance)
