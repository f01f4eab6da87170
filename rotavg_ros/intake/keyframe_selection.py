"""Selects keyframes from absolute odometry, and makes the steps between them.

A keyframe's key is its stamp in nanoseconds. A break in the odometry begins a new segment, with no
step leading to it. If the drive has used those stamps already, it begins a new drive too.
A replay of a stored segment adds nothing.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.intake.drive_keys import FIRST_DRIVE, key_in_drive, split_drive
from rotavg_ros.intake.graph_sink import GraphSink
from rotavg_ros.intake.odometry_breaks import CLOCK_WENT_BACK, BreakDetector
from rotavg_ros.intake.odometry_segment import OdometrySegment
from rotavg_ros.intake.pose_distance import equal_within_rounding, pose_distance
from rotavg_ros.intake.settings import Keyframing
from rotavg_ros.intake.stamps import MAX_LATENESS_NS, STAMP_TOLERANCE_NS

_MAX_STAMP_NS = 2**62  # as in `Edge`; a larger key cannot be a stamp


class PoseInKeyframe(NamedTuple):
    key: Key
    key_T_robot: Poses


class KeyframeSelector:
    def __init__(self, sink: GraphSink) -> None:
        self._sink = sink
        self._odom_poses: dict[Key, Poses] = {}
        self._segments: list[OdometrySegment] = []
        self._current: OdometrySegment | None = None  # the segment of the last message
        self._detector: BreakDetector | None = None
        self._forgotten: dict[int, range] = {}  # stamps, by drive
        self._replayed = OdometrySegment()  # the messages in a row that repeated a stored segment
        self._replay_candidates: list[OdometrySegment] = []  # the segments that all of those fit

    def resume(self, edges: Iterable[Edge], reckoning: DeadReckoning) -> None:
        """Rebuild the segments from the keyframes of a state file."""
        for edge in edges:
            for key in (edge.source, edge.target):
                if key not in self._odom_poses:
                    self._resume_keyframe(key, edge, reckoning)
        if self._detector:
            self._detector.just_resumed = True

    def add(self, stamp_ns: int, pose: Poses, settings: Keyframing) -> None:
        """Take one message of the odometry."""
        break_cause = None
        continuous = False
        if self._detector:
            elapsed_ns = stamp_ns - self._detector.last_ns
            if -MAX_LATENESS_NS < elapsed_ns <= 0:
                return
            break_cause = self._detector.break_cause(stamp_ns, pose, settings)
            continuous = break_cause is None and elapsed_ns > 0

        repeated = self._find_repeated_segment(stamp_ns, pose, settings, continuous)
        if repeated:
            self._follow_replay(repeated, stamp_ns, pose, continuous)
        else:
            self._end_replay(stamp_ns, settings, continuous)
            self._add_new_pose(stamp_ns, pose, settings, break_cause)

        if break_cause:
            self._detector = None
        self._update_detector(stamp_ns, pose)

    def locate(self, stamp_ns: int, drive: int | None = None) -> PoseInKeyframe | None:
        """The robot's pose at a time, in the frame of the last keyframe up to that time."""
        segment = self._segment_covering(stamp_ns, drive)
        if segment is None:
            if stamp_ns in self._forgotten.get(drive or self._present_drive, ()):
                raise RotavgError(f"a loop's keyframe is no longer kept: at {stamp_ns / 1e9:.3f} s")
            return None
        key = segment.key_at_or_before(stamp_ns + STAMP_TOLERANCE_NS)
        return PoseInKeyframe(key, self._odom_poses[key].inverse() @ segment.pose_at(stamp_ns))

    def forget(self, keys: set[Key]) -> None:
        """They follow each other, and the newest keyframe is none of them."""
        for key in keys:
            self._odom_poses.pop(key, None)
        segments, self._segments = self._segments, []
        for segment in segments:
            parts, gone = segment.without(keys)
            self._segments += parts
            if gone:
                before = self._forgotten.get(segment.drive, gone)
                self._forgotten[segment.drive] = range(min(before.start, gone.start), gone.stop)

    def pose_at(self, stamp_ns: int) -> Poses | None:
        """The robot's odom pose, if the current segment covers that time."""
        if self._current and self._current.covers(stamp_ns):
            return self._current.pose_at(stamp_ns)
        return None

    @property
    def _present_drive(self) -> int:
        return self._current.drive if self._current else FIRST_DRIVE

    def _segment_covering(self, stamp_ns: int, drive: int | None) -> OdometrySegment | None:
        """Without a `drive`, the time is one of the present drive, unless it lies before that."""
        covering = [segment for segment in self._segments if segment.covers(stamp_ns)]
        wanted_drive = drive or self._present_drive
        in_drive = [segment for segment in covering if segment.drive == wanted_drive]
        if in_drive:
            return in_drive[-1]
        still_to_come = self._current is not None and stamp_ns > self._current.end_ns
        if drive is not None or still_to_come:
            return None
        return covering[-1] if covering else None

    def _resume_keyframe(self, key: Key, edge: Edge, reckoning: DeadReckoning) -> None:
        drive, stamp_ns = split_drive(key)
        if not isinstance(stamp_ns, int) or abs(stamp_ns) >= _MAX_STAMP_NS:
            return
        pose = reckoning.odom_pose(key)
        self._odom_poses[key] = pose
        segment = self._current
        if not segment or not _is_next_step(segment, edge, stamp_ns):
            segment = self._begin_segment(drive or FIRST_DRIVE)
            self._detector = None
        segment.append(stamp_ns, pose, key)
        self._update_detector(stamp_ns, pose)
        self._sink.set_odom_pose(key, pose, stamp_ns)

    def _update_detector(self, stamp_ns: int, pose: Poses) -> None:
        if self._detector:
            self._detector.add(stamp_ns, pose)
        else:
            self._detector = BreakDetector(stamp_ns, pose)

    def _find_repeated_segment(
        self, stamp_ns: int, pose: Poses, settings: Keyframing, continuous: bool
    ) -> OdometrySegment | None:
        """The stored segment that had this pose at this time, as when a bag is played again."""
        if continuous:
            # Without a break, a replay can only run on into a segment that begins just now.
            beginning = [segment for segment in self._segments if segment.start_ns == stamp_ns]
            candidates = self._replay_candidates + beginning
        else:
            candidates = self._segments
        self._replay_candidates = [
            segment for segment in candidates if self._had_pose(segment, stamp_ns, pose, settings)
        ]
        return self._replay_candidates[-1] if self._replay_candidates else None

    def _had_pose(
        self, segment: OdometrySegment, stamp_ns: int, pose: Poses, settings: Keyframing
    ) -> bool:
        if not segment.start_ns <= stamp_ns <= segment.end_ns:
            return False
        key = segment.key_at(stamp_ns)
        if key is not None:
            return equal_within_rounding(self._odom_poses[key], pose)
        # Between keyframes the stored pose may be interpolated, so it need only be close.
        return not _is_keyframe_motion(segment.pose_at(stamp_ns), pose, settings)

    def _follow_replay(
        self, repeated: OdometrySegment, stamp_ns: int, pose: Poses, continuous: bool
    ) -> None:
        if not continuous:
            self._replayed = OdometrySegment()
        elif self._current and not self._replayed:
            self._join_if_earlier(self._current, repeated)
        self._current = repeated
        self._replayed.append(stamp_ns, pose)

    def _join_if_earlier(self, segment: OdometrySegment, repeated: OdometrySegment) -> None:
        """A looping bag that was first heard midway has now run into the part already stored."""
        if segment.end_ns < repeated.start_ns:
            target = repeated.first_key
            self._add_step(segment.last_key, target, self._odom_poses[target], repeated.start_ns)

    def _end_replay(self, stamp_ns: int, settings: Keyframing, continuous: bool) -> None:
        """If the odometry leaves a stored segment midway, it was no replay, but a new drive that
        began as an old one did. Its poses so far are then added after all."""
        if not self._replayed:
            return
        replayed = self._replayed
        self._replayed = OdometrySegment()
        midway = self._current is not None and stamp_ns <= self._current.end_ns
        if continuous and midway:
            for index, earlier in enumerate(replayed):
                break_cause = CLOCK_WENT_BACK if index == 0 else None
                self._add_new_pose(earlier.stamp_ns, earlier.pose, settings, break_cause)

    def _add_new_pose(
        self, stamp_ns: int, pose: Poses, settings: Keyframing, break_cause: str | None
    ) -> None:
        segment = self._current
        if break_cause:
            drive = self._drive_after_break(stamp_ns)
            self._sink.warn(
                f"the odometry has started again: {break_cause}. This is a new component of drive "
                f"{drive}, until a loop joins it to the map"
            )
            self._add_first_pose(drive, stamp_ns, pose, previous=None)
        elif not segment:
            self._add_first_pose(FIRST_DRIVE, stamp_ns, pose, previous=None)
        elif stamp_ns <= segment.end_ns:
            # Only the clock was set back: a step joins the two segments.
            self._add_first_pose(segment.drive, stamp_ns, pose, previous=segment.last_key)
        elif _is_keyframe_motion(self._odom_poses[segment.last_key], pose, settings):
            key = self._add_keyframe(segment.drive, stamp_ns, pose, previous=segment.last_key)
            segment.append(stamp_ns, pose, key)
        else:
            segment.append(stamp_ns, pose)

    def _drive_after_break(self, stamp_ns: int) -> int:
        """The present drive, unless its stamps have passed this one already."""
        drive = self._present_drive
        drive_end_ns = max(segment.end_ns for segment in self._segments if segment.drive == drive)
        if stamp_ns > drive_end_ns:
            return drive
        return max(segment.drive for segment in self._segments) + 1

    def _add_first_pose(self, drive: int, stamp_ns: int, pose: Poses, previous: Key | None) -> None:
        """Begin a segment with a keyframe."""
        # The keyframe comes first: if the graph refuses it, no empty segment is left behind.
        key = self._add_keyframe(drive, stamp_ns, pose, previous)
        self._begin_segment(drive).append(stamp_ns, pose, key)

    def _begin_segment(self, drive: int) -> OdometrySegment:
        self._current = OdometrySegment(drive)
        self._segments.append(self._current)
        return self._current

    def _add_keyframe(self, drive: int, stamp_ns: int, pose: Poses, previous: Key | None) -> Key:
        key = self._unused_key(drive, stamp_ns)
        if previous is not None:
            self._add_step(previous, key, pose, stamp_ns)
        self._odom_poses[key] = pose
        self._sink.set_odom_pose(key, pose, stamp_ns)
        return key

    def _unused_key(self, drive: int, stamp_ns: int) -> Key:
        number = stamp_ns
        while key_in_drive(drive, number) in self._odom_poses:  # The clock has been here before.
            number += 1
        return key_in_drive(drive, number)

    def _add_step(self, source: Key, target: Key, odom_T_target: Poses, stamp_ns: int) -> None:
        step = self._odom_poses[source].inverse() @ odom_T_target
        self._sink.add(Edge(source, target, step.R, step.t, stamp_ns=stamp_ns))


def _is_next_step(segment: OdometrySegment, edge: Edge, stamp_ns: int) -> bool:
    return edge.source == segment.last_key and stamp_ns > segment.end_ns


def _is_keyframe_motion(a: Poses, b: Poses, settings: Keyframing) -> bool:
    """Whether the motion from `a` to `b` is enough for a new keyframe."""
    distance = pose_distance(a, b)
    moved = distance.metres >= settings.keyframe_distance
    turned = math.degrees(distance.radians) >= settings.keyframe_angle_deg
    return moved or turned
