"""What all sensors share: the way from a message to its keyframe, and from there to the graph."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Protocol, TypeVar

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.intake.sensors.clock_check import ClockCheck
from rotavg_ros.intake.sensors.robot import Mounting, Robot
from rotavg_ros.intake.sensors.sample_queue import Keyframe, Measurement, Sample, SampleQueue
from rotavg_ros.intake.sensors.usage import NOT_VALID, Usage
from rotavg_ros.intake.stamps import SECOND_NS, nanoseconds


class OfKeyframe(Protocol):
    @property
    def key(self) -> Key: ...


Reading = TypeVar("Reading", bound=OfKeyframe)


class PriorSink(Protocol):
    def add_prior(self, prior: Prior) -> None: ...

    def withdraw_priors(self, priors: list[Prior]) -> None:
        """They rest on a mounting that has turned out wrong."""


class Sensor(ABC, Generic[Measurement]):
    def __init__(self, usage: Usage, sink: PriorSink, robot: Robot, delay_s: float | None) -> None:
        """The delay is None where no setting gives one."""
        self.usage, self._sink, self._robot, self._delay_s = usage, sink, robot, delay_s
        self._clock = ClockCheck()

    def add_message(self, message: Any) -> None:
        self.usage.received += 1
        try:
            stamp_ns = nanoseconds(message.header.stamp)
            if not stamp_ns:
                raise RotavgError(f"a sensor's message has no stamp: on {self.usage.topic}")
            measurement = self._decode(message)
        except RotavgError:
            self.usage.count(NOT_VALID)
            raise
        if measurement is not None:
            stamp_ns -= round((self._delay_s or 0) * SECOND_NS)
            self._clock.add_sample(stamp_ns)
            self._add_sample(Sample(stamp_ns, message.header.frame_id, measurement))
            self._add_ready_priors()

    def add_keyframe(self, keyframe: Keyframe) -> None:
        self._clock.add_keyframe(keyframe.stamp_ns)
        self._check_clock(is_complete=False)
        for queue in self._queues():
            queue.add_keyframe(keyframe)
        self._add_ready_priors()

    def flush(self) -> None:
        """All that was sent so far has come."""
        self._check_clock(is_complete=True)

    @abstractmethod
    def _decode(self, message: Any) -> Measurement | None:
        """None for one that says nothing, and has been counted."""

    @abstractmethod
    def _queues(self) -> list[SampleQueue[Measurement]]: ...

    @abstractmethod
    def _add_sample(self, sample: Sample[Measurement]) -> None: ...

    @abstractmethod
    def _take(self, keyframe: Keyframe, samples: list[Sample[Measurement]]) -> None: ...

    def _add_ready_priors(self) -> None:
        for queue in self._queues():
            for keyframe, samples in queue.pop_pairs():
                self._take(keyframe, samples)

    def _check_clock(self, is_complete: bool) -> None:
        offset_s, usage = self._clock.offset_ns(is_complete) / SECOND_NS, self.usage
        if not offset_s:
            usage.clock_problem = ""
        elif not usage.clock_problem:
            way = "ahead of" if offset_s > 0 else "behind"
            remedy = "Stamp both by one clock"
            if self._delay_s is not None:
                remedy += f", or set {usage.topic}_delay"
            usage.clock_problem = (
                f"the stamps on {usage.topic} seem to be on another clock: they are about "
                f"{abs(offset_s):.0f} s {way} the keyframes'. {remedy}"
            )


class MountedSensor(Sensor[Measurement], Generic[Measurement, Reading]):
    """It keeps its readings, so that their priors can be made again under a better mounting."""

    def __init__(
        self, usage: Usage, sink: PriorSink, robot: Robot, delay_s: float, given: Mounting | None
    ) -> None:
        """A mounting that is `given` goes before that of /tf_static."""
        super().__init__(usage, sink, robot, delay_s)
        self._queue, self._given = SampleQueue[Measurement](usage), given
        self._frame: str | None = None  # of the first sample
        self._mountings: dict[str, Mounting] = {}  # by frame, as far as they were asked for
        self._readings: list[Reading] = []
        self._priors: list[Prior] = []  # of the first readings

    def frames_have_changed(self) -> None:
        """A link that only moves bears on new readings alone; a new chain, on the old ones too."""
        old, self._mountings = self._mountings, {}
        if any(self._mounting_of(frame).source != was.source for frame, was in old.items()):
            self._withdraw()
            self._mounting_is_new()

    def forget(self, keys: set[Key]) -> None:
        self._readings = [reading for reading in self._readings if reading.key not in keys]
        self._priors = [prior for prior in self._priors if prior.key not in keys]

    @abstractmethod
    def _prior_of(self, reading: Reading) -> Prior: ...

    @abstractmethod
    def _mounting_is_new(self) -> None:
        """At the first sample, and whenever it has another source."""

    def _queues(self) -> list[SampleQueue[Measurement]]:
        return [self._queue]

    def _add_sample(self, sample: Sample[Measurement]) -> None:
        self._queue.add_sample(sample)
        if self._frame is None:
            self._frame = sample.frame
            self._mounting_is_new()

    def _mounting_of(self, frame: str | None) -> Mounting:
        frame = frame or ""
        if frame not in self._mountings:
            self._mountings[frame] = self._given or self._robot.mounting_of(frame)
        return self._mountings[frame]

    def _add_missing_priors(self) -> None:
        for reading in self._readings[len(self._priors) :]:
            self._priors.append(self._prior_of(reading))
            self._sink.add_prior(self._priors[-1])

    def _withdraw(self) -> None:
        if self._priors:
            self._sink.withdraw_priors(self._priors)
            self._priors = []
