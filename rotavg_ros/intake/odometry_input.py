"""The input `odometry`: absolute odometry, and loops whose keys are times in seconds.

A loop measures a_T_b between the robot's poses at two times. Each end is moved along the odometry
to the keyframe before it:

    source_T_target = source_T_a  a_T_b  target_T_b^-1
"""

import re
from collections import deque
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import turned
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Edge, Key, pose_of_edge
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.intake.drive_keys import split_drive
from rotavg_ros.intake.graph_sink import GraphSink
from rotavg_ros.intake.keyframe_selection import KeyframeSelector, PoseInKeyframe
from rotavg_ros.intake.stamps import SECOND_NS

_DECIMAL_SECONDS = re.compile(r"[0-9]{1,10}(\.[0-9]*)?")  # Unix time has ten digits.
_MAX_WAITING_LOOPS = 10_000  # It bounds the memory, should their odometry never come.


class LoopTime(NamedTuple):
    """One end of a loop."""

    stamp_ns: int
    drive: int | None  # None unless the key names one


class _SentLoop(NamedTuple):
    """What identifies a loop as the front-end sends it."""

    source: LoopTime
    target: LoopTime
    quat_xyzw: tuple[float, ...]
    translation: tuple[float, ...] | None


class _StoredLoop(NamedTuple):
    """What is left to identify it in a state file."""

    source: Key
    target: Key
    stamp_ns: int | None


class OdometryInput:
    def __init__(self, sink: GraphSink) -> None:
        self._sink = sink
        self.keyframes = KeyframeSelector(sink)
        self.waiting_loops: deque[Edge] = deque()
        # A repeated loop may be moved a little differently, so the engine would not know it again.
        self._attached: dict[_SentLoop, Edge] = {}
        self._resumed: dict[_StoredLoop, Edge] = {}

    def resume(self, edges: list[Edge], reckoning: DeadReckoning) -> None:
        self.keyframes.resume(edges, reckoning)
        self._resumed = {_StoredLoop(e.source, e.target, e.stamp_ns): e for e in edges}

    def forget(self, keys: set[Key]) -> None:
        self.keyframes.forget(keys)
        attached = self._attached.items()
        self._attached = {sent: e for sent, e in attached if keys.isdisjoint((e.source, e.target))}

    def add_loop(self, loop: Edge) -> None:
        if not self._try_to_attach(loop):
            self.waiting_loops.append(loop)
        if len(self.waiting_loops) > _MAX_WAITING_LOOPS:
            oldest = self.waiting_loops.popleft()
            raise RotavgError(f"no odometry for a loop: {oldest.source} -> {oldest.target}")

    def retry_oldest_loop(self) -> None:
        self.add_loop(self.waiting_loops.popleft())

    def _try_to_attach(self, loop: Edge) -> bool:
        """Add the loop as an edge between keyframes. False if its odometry is missing."""
        source_time = _checked_time(loop.source)
        target_time = _checked_time(loop.target)
        source = self.keyframes.locate(source_time.stamp_ns, source_time.drive)
        target = self.keyframes.locate(target_time.stamp_ns, target_time.drive)
        if source is None or target is None:
            return False
        if source.key == target.key:
            raise RotavgError(f"both ends of a loop are one keyframe: {loop.source}, {loop.target}")
        stamp_ns = max(source_time.stamp_ns, target_time.stamp_ns)
        as_sent = _SentLoop(source_time, target_time, loop.quat_xyzw, loop.translation)
        as_stored = _StoredLoop(source.key, target.key, stamp_ns)
        edge = self._attached.get(as_sent) or self._resumed.get(as_stored)
        if edge is None:
            if loop.warning:
                self._sink.warn(f"{loop.warning}: loop {loop.source} -> {loop.target}")
            edge = _moved_to_keyframes(loop, source, target, stamp_ns)
        self._sink.add(edge)
        self._attached[as_sent] = edge
        return True


def time_from_key(key: Key) -> LoopTime | None:
    """Parse a key such as "12.5" or "drive1/12.5". None if it is no time."""
    drive, seconds = split_drive(key)
    if not _DECIMAL_SECONDS.fullmatch(str(seconds)):
        return None
    return LoopTime(int(Decimal(seconds) * SECOND_NS), drive)


def _checked_time(key: Key) -> LoopTime:
    time = time_from_key(key)
    if time is None:
        raise RotavgError(f"with odometry input, a loop's keys must be times in seconds: {key!r}")
    return time


def _moved_to_keyframes(
    loop: Edge, source: PoseInKeyframe, target: PoseInKeyframe, stamp_ns: int
) -> Edge:
    source_T_target = source.key_T_robot @ pose_of_edge(loop) @ target.key_T_robot.inverse()
    return Edge(
        source.key,
        target.key,
        source_T_target.R,
        None if loop.translation is None else source_T_target.t,
        covariance=_covariance_in_keyframe(loop.covariance, target.key_T_robot),
        stamp_ns=stamp_ns,
    )


def _covariance_in_keyframe(covariance: np.ndarray | None, key_T_robot: Poses) -> np.ndarray | None:
    """In the keyframe's axes. The short lever arm between robot and keyframe is neglected."""
    if covariance is None or covariance.max() >= UNMEASURED_VARIANCE:
        return covariance
    if _is_isotropic(covariance):
        return covariance  # The same in any axes, and a placeholder must stay recognisable.
    return turned(key_T_robot.R, covariance)


def _is_isotropic(covariance: np.ndarray) -> bool:
    """Whether a 6x6 covariance has just one variance for translation, and one for rotation."""
    translation_variance = covariance[0, 0]
    rotation_variance = covariance[3, 3]
    isotropic = np.diag(np.repeat([translation_variance, rotation_variance], 3))
    return np.array_equal(covariance, isotropic)
