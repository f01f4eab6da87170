"""An unbroken stretch of absolute odometry, and the keyframes chosen along it."""

from array import array
from bisect import bisect_left, bisect_right

import numpy as np

from rotavg_ros.core.algebra.poses import Poses

_SAMPLE_NS = 20_000_000  # Faster odometry is thinned out, and interpolated when asked for.


class Track:
    """Poses in the odom frame, by rising stamp."""

    def __init__(self) -> None:
        self._stamps, self._rows = array("q"), array("d")
        self._key_stamps, self._keys = array("q"), array("q")

    @property
    def start_ns(self) -> int:
        return self._stamps[0]

    @property
    def end_ns(self) -> int:
        return self._stamps[-1]

    def append(self, stamp_ns: int, pose: Poses, key: int | None = None) -> None:
        stamps = self._stamps
        if len(stamps) > 1 and stamps[-1] - stamps[-2] < _SAMPLE_NS:
            del stamps[-1], self._rows[-7:]
        stamps.append(stamp_ns)
        self._rows.extend([*pose.R.tolist(), *pose.t.tolist()])
        if key is not None:
            self._key_stamps.append(stamp_ns)
            self._keys.append(key)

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

    def key_before(self, stamp_ns: int) -> int:
        """Not the nearest, which changes when the next keyframe comes."""
        return self._keys[max(bisect_right(self._key_stamps, stamp_ns) - 1, 0)]
