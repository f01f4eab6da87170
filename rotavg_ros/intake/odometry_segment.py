"""An unbroken stretch of absolute odometry, and the keyframes chosen along it."""

import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Key

SECOND = 10**9
ROUNDED_NS = SECOND // 1000  # Stamps written as decimal seconds may be off by this.
_SAMPLE_NS = 20_000_000  # Faster odometry is thinned out, and interpolated when asked for.
_ROUNDED = 1e-5  # radians, and metres for each metre


def apart(a: Poses, b: Poses) -> tuple[float, float]:
    """Metres and radians between two single poses."""
    chord = min(math.dist(a.R, b.R), math.dist(a.R, -b.R))
    return math.dist(a.t, b.t), 4 * math.asin(min(chord / 2, 1))


def same(a: Poses, b: Poses) -> bool:
    """But for single precision, or the digits of a file."""
    metres, rad = apart(a, b)
    return rad < _ROUNDED and metres < _ROUNDED * (1 + min(math.hypot(*a.t), 100))


class Track:
    """Poses in the odom frame, by rising stamp."""

    def __init__(self, drive: int = 1) -> None:
        self.drive = drive
        self._stamps, self._rows = array("q"), array("d")
        self._key_stamps, self._keys = array("q"), list[Key]()

    def __len__(self) -> int:
        return len(self._stamps)

    def __iter__(self) -> Iterator[tuple[int, Poses]]:
        return ((stamp_ns, self.pose_at(stamp_ns)) for stamp_ns in self._stamps)

    @property
    def start_ns(self) -> int:
        return self._stamps[0]

    @property
    def end_ns(self) -> int:
        return self._stamps[-1]

    def covers(self, stamp_ns: int) -> bool:
        return bool(self) and self.start_ns - ROUNDED_NS <= stamp_ns <= self.end_ns + ROUNDED_NS

    def append(self, stamp_ns: int, pose: Poses, key: Key | None = None) -> None:
        stamps = self._stamps
        if len(stamps) > 1 and stamps[-1] - stamps[-2] < _SAMPLE_NS:
            del stamps[-1], self._rows[-7:]
        stamps.append(stamp_ns)
        self._rows.extend([*pose.R.tolist(), *pose.t.tolist()])
        if key is not None:
            self._key_stamps.append(stamp_ns)
            self._keys.append(key)

    def forget(self, count: int) -> None:
        """Drop the oldest poses."""
        del self._stamps[:count], self._rows[: 7 * count]

    def pose_at(self, stamp_ns: int) -> Poses:
        """Interpolated, and held constant beyond the ends."""
        index = bisect_left(self._stamps, stamp_ns)
        before, after = max(index - 1, 0), min(index, len(self._stamps) - 1)
        a, b = (np.array(self._rows[7 * k : 7 * k + 7]) for k in (before, after))
        if after > before:
            if a[:4] @ b[:4] < 0:
                b[:4] *= -1
            start, end = self._stamps[before], self._stamps[after]
            a += (b - a) * ((stamp_ns - start) / (end - start))
        return Poses(a[:4] / np.linalg.norm(a[:4]), a[4:])

    def key_before(self, stamp_ns: int) -> Key:
        """Not the nearest, which changes when the next keyframe comes."""
        return self._keys[max(bisect_right(self._key_stamps, stamp_ns) - 1, 0)]

    def key_at(self, stamp_ns: int) -> Key | None:
        index = bisect_right(self._key_stamps, stamp_ns) - 1
        return self._keys[index] if index >= 0 and self._key_stamps[index] == stamp_ns else None
