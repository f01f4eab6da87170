"""Absolute odometry without a break: its poses by stamp, and the keyframes selected along it."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.intake.drive_keys import FIRST_DRIVE
from rotavg_ros.intake.stamps import SECOND_NS, STAMP_TOLERANCE_NS

# Odometry faster than 50 Hz is thinned out to save memory, and interpolated when asked for.
_MIN_PERIOD_NS = SECOND_NS // 50

# A pose is stored as a row of numbers: a quaternion, then a position.
_ROW_SIZE = 7
_QUAT = slice(0, 4)
_POSITION = slice(4, 7)


class StampedPose(NamedTuple):
    stamp_ns: int
    pose: Poses


class OdometrySegment:
    """Stamps must rise. A segment without poses is false."""

    def __init__(self, drive: int = FIRST_DRIVE) -> None:
        self.drive = drive
        # Flat arrays, because hours of odometry are kept.
        self._stamps = array("q")
        self._rows = array("d")
        self._keyframe_stamps = array("q")
        self._keys: list[Key] = []

    def __len__(self) -> int:
        return len(self._stamps)

    def __iter__(self) -> Iterator[StampedPose]:
        return (StampedPose(stamp_ns, self.pose_at(stamp_ns)) for stamp_ns in self._stamps)

    @property
    def start_ns(self) -> int:
        return self._stamps[0]

    @property
    def end_ns(self) -> int:
        return self._stamps[-1]

    @property
    def first_key(self) -> Key:
        return self.key_at_or_before(self.start_ns)

    @property
    def last_key(self) -> Key:
        return self.key_at_or_before(self.end_ns)

    def covers(self, stamp_ns: int) -> bool:
        if not self._stamps:
            return False
        return self.start_ns - STAMP_TOLERANCE_NS <= stamp_ns <= self.end_ns + STAMP_TOLERANCE_NS

    def append(self, stamp_ns: int, pose: Poses, key: Key | None = None) -> None:
        """With a `key`, the pose is a keyframe."""
        stamps = self._stamps
        if len(stamps) > 1 and stamps[-1] - stamps[-2] < _MIN_PERIOD_NS:
            del stamps[-1]
            del self._rows[-_ROW_SIZE:]
        stamps.append(stamp_ns)
        self._rows.extend([*pose.R.tolist(), *pose.t.tolist()])
        if key is not None:
            self._keyframe_stamps.append(stamp_ns)
            self._keys.append(key)

    def drop_oldest(self, count: int) -> None:
        del self._stamps[:count]
        del self._rows[: _ROW_SIZE * count]

    def without(self, keys: set[Key]) -> tuple[list["OdometrySegment"], range]:
        """What is left on either side of a run of its keyframes, and the stamps that have gone.

        The later part is this same segment.
        """
        rows = [row for row, key in enumerate(self._keys) if key in keys]
        if not rows:
            return [self], range(0)
        first, end = rows[0], rows[-1] + 1
        end_ns = self._keyframe_stamps[end] if end < len(self._keys) else self.end_ns + 1
        gone = range(self._keyframe_stamps[first], end_ns)
        earlier, poses = OdometrySegment(self.drive), bisect_left(self._stamps, gone.start)
        earlier._stamps, earlier._rows = self._stamps[:poses], self._rows[: _ROW_SIZE * poses]
        earlier._keyframe_stamps, earlier._keys = self._keyframe_stamps[:first], self._keys[:first]
        self.drop_oldest(bisect_left(self._stamps, gone.stop))
        del self._keyframe_stamps[:end], self._keys[:end]
        return [part for part in (earlier, self) if part._keys], gone

    def pose_at(self, stamp_ns: int) -> Poses:
        """Interpolated linearly (nlerp for the rotation), and constant beyond the ends."""
        index = bisect_left(self._stamps, stamp_ns)
        before = max(index - 1, 0)
        after = min(index, len(self._stamps) - 1)
        row = self._row(before)
        if after > before:
            next_row = self._row(after)
            if row[_QUAT] @ next_row[_QUAT] < 0:  # q and -q are one rotation: take the short arc.
                next_row[_QUAT] *= -1
            interval_ns = self._stamps[after] - self._stamps[before]
            fraction = (stamp_ns - self._stamps[before]) / interval_ns
            row += (next_row - row) * fraction
        quat = row[_QUAT]
        return Poses(quat / np.linalg.norm(quat), row[_POSITION])

    def key_at_or_before(self, stamp_ns: int) -> Key:
        """Or else the first. The nearest keyframe would change when the next one comes."""
        index = bisect_right(self._keyframe_stamps, stamp_ns) - 1
        return self._keys[max(index, 0)]

    def key_at(self, stamp_ns: int) -> Key | None:
        index = bisect_right(self._keyframe_stamps, stamp_ns) - 1
        if index >= 0 and self._keyframe_stamps[index] == stamp_ns:
            return self._keys[index]
        return None

    def _row(self, index: int) -> np.ndarray:
        start = _ROW_SIZE * index
        return np.array(self._rows[start : start + _ROW_SIZE])
