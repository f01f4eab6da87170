"""Pairs each keyframe with one sensor's samples since the keyframe before."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.intake.odometry_segment import StampedPose
from rotavg_ros.intake.sensors.usage import NO_KEYFRAME, OTHER_CLOCK, OUT_OF_ORDER, Usage
from rotavg_ros.intake.stamps import MAX_LATENESS_NS, STAMP_TOLERANCE_NS

# Samples and keyframes wait for each other. These bound the memory if one stream lags or is silent.
_MAX_WAITING_SAMPLES = 100_000
MAX_WAITING_KEYFRAMES = 20_000
_MAX_PERIOD_GROWTH = 2  # a ratio, per sample; so one gap is not taken for the sensor's period

Measurement = TypeVar("Measurement")


class Keyframe(NamedTuple):
    key: Key
    stamp_ns: int
    previous: StampedPose | None  # the keyframe before it, in its frame, if a step joins the two


@dataclass(slots=True)
class Sample(Generic[Measurement]):
    stamp_ns: int
    frame: str  # the message's
    measurement: Measurement


class SampleQueue(Generic[Measurement]):
    """It counts the samples that it drops."""

    def __init__(self, usage: Usage) -> None:
        self._usage = usage
        self._keyframes: deque[Keyframe] = deque(maxlen=MAX_WAITING_KEYFRAMES)
        self._samples: deque[Sample[Measurement]] = deque()
        self._last_ns = 0
        self._period_ns = 0  # zero while unknown

    def add_keyframe(self, keyframe: Keyframe) -> None:
        if self._keyframes and keyframe.stamp_ns < self._keyframes[-1].stamp_ns:
            self._keyframes.clear()  # The clock went back, and their samples will not come.
        self._keyframes.append(keyframe)

    def add_sample(self, sample: Sample[Measurement]) -> None:
        if self._samples and sample.stamp_ns < self._last_ns - MAX_LATENESS_NS:
            self._drop(len(self._samples))  # The clock went back.
        if 0 <= self._last_ns - sample.stamp_ns <= MAX_LATENESS_NS:
            self._usage.count(OUT_OF_ORDER)
            return
        self._period_ns = self._estimate_period_ns(sample.stamp_ns)
        self._last_ns = sample.stamp_ns
        self._samples.append(sample)
        if len(self._samples) > _MAX_WAITING_SAMPLES:
            self._drop(1)

    def pop_pairs(self) -> Iterator[tuple[Keyframe, list[Sample[Measurement]]]]:
        """Each keyframe that need wait no longer, with its samples, if it has any."""
        while self._samples and self._keyframes:
            if self._expects_sample_for(self._keyframes[0]):
                return
            keyframe = self._keyframes.popleft()
            samples = self._pop_samples_of(keyframe)
            if samples:
                yield keyframe, samples

    def _estimate_period_ns(self, stamp_ns: int) -> int:
        if self._last_ns == 0 or stamp_ns <= self._last_ns:
            return 0
        elapsed_ns = stamp_ns - self._last_ns
        if self._period_ns == 0:
            return elapsed_ns
        return min(elapsed_ns, _MAX_PERIOD_GROWTH * self._period_ns)

    def _expects_sample_for(self, keyframe: Keyframe) -> bool:
        """A keyframe waits until the next sample can only be later than it."""
        has_sample_at_keyframe = self._last_ns >= keyframe.stamp_ns - STAMP_TOLERANCE_NS
        next_sample_ns = self._last_ns + self._period_ns
        next_is_in_time = next_sample_ns <= keyframe.stamp_ns + STAMP_TOLERANCE_NS
        return next_is_in_time and not has_sample_at_keyframe

    def _pop_samples_of(self, keyframe: Keyframe) -> list[Sample[Measurement]]:
        """Older samples are dropped."""
        if keyframe.previous:
            start_ns = keyframe.previous.stamp_ns
        else:
            start_ns = keyframe.stamp_ns - STAMP_TOLERANCE_NS
        while self._samples and self._samples[0].stamp_ns < start_ns:
            self._drop(1)
        end_ns = keyframe.stamp_ns + STAMP_TOLERANCE_NS
        samples = []
        while self._samples and self._samples[0].stamp_ns <= end_ns:
            samples.append(self._samples.popleft())
        return samples

    def _drop(self, count: int) -> None:
        """The oldest."""
        for _ in range(count):
            self._samples.popleft()
        self._usage.count(OTHER_CLOCK if self._usage.clock_problem else NO_KEYFRAME, count)
