"""Whether a sensor's stamps are on the keyframes' clock.

Either stream may be ahead for a while, as in a burst. Another clock shows in an offset that stays
the same while both arrive side by side, or in stamps that never meet.
"""

from collections import deque
from statistics import median_low

from rotavg_ros.intake.stamps import SECOND_NS

_RECENT = 20  # keyframes with new samples before them, over which an offset must be steady
_LEAST_OFFSET_NS = 5 * SECOND_NS  # A front-end's keyframes may come this late.
_STEADY_NS = 3 * SECOND_NS  # A slow sensor's period and the front-end's jitter fit into this.
_FAR_APART_NS = 600 * SECOND_NS  # No burst lets one stream begin so long after the other.


class _Span:
    def __init__(self, stamp_ns: int) -> None:
        self.first_ns = self.last_ns = stamp_ns

    def include(self, stamp_ns: int) -> None:
        self.first_ns, self.last_ns = min(self.first_ns, stamp_ns), max(self.last_ns, stamp_ns)


class ClockCheck:
    def __init__(self) -> None:
        self._samples: _Span | None = None
        self._keyframes: _Span | None = None
        self._new_sample_ns: int | None = None  # the latest, if one has come since a keyframe
        self._offsets_ns: deque[int] = deque(maxlen=_RECENT)

    def add_sample(self, stamp_ns: int) -> None:
        self._samples = self._samples or _Span(stamp_ns)
        self._samples.include(stamp_ns)
        self._new_sample_ns = stamp_ns

    def add_keyframe(self, stamp_ns: int) -> None:
        self._keyframes = self._keyframes or _Span(stamp_ns)
        self._keyframes.include(stamp_ns)
        if self._new_sample_ns is not None:
            self._offsets_ns.append(self._new_sample_ns - stamp_ns)
            self._new_sample_ns = None

    def offset_ns(self, is_complete: bool) -> int:
        """How far the sensor's clock is ahead; or zero. If `is_complete`, no burst is under way."""
        samples, keyframes, offsets = self._samples, self._keyframes, self._offsets_ns
        if not (samples and keyframes):
            return 0
        if len(offsets) == _RECENT and max(offsets) - min(offsets) < _STEADY_NS:
            offset_ns = median_low(offsets)
            return offset_ns if abs(offset_ns) > _LEAST_OFFSET_NS else 0
        gap_ns = max(samples.first_ns - keyframes.last_ns, keyframes.first_ns - samples.last_ns)
        if gap_ns > (_LEAST_OFFSET_NS if is_complete else _FAR_APART_NS):
            return samples.last_ns - keyframes.last_ns
        return 0
