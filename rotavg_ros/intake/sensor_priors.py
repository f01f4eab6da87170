"""Attach gravity and position fixes to keyframes by stamp: at most one of each to a keyframe."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Edge, Key, pose_of_edge
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.intake.odometry_breaks import LATE_NS
from rotavg_ros.intake.odometry_segment import ROUNDED_NS, SECOND, Track
from rotavg_ros.intake.sensor_messages import Fix, Tilt, fix_in, tilt_in
from rotavg_ros.intake.settings import Mounting

_MOST_SAMPLES, _MOST_KEYFRAMES = 100_000, 20_000  # that wait for each other
_AVERAGED_NS = SECOND // 2
_GUESSED = 0.25  # of an interpolated motion, which may be wrong

Sample = TypeVar("Sample")
Odometry = Callable[[int], Poses | None]  # the front-end's pose at a time, where that is known


class _Keyframe(NamedTuple):
    key: Key
    stamp_ns: int
    before: tuple[int, Poses] | None  # the time of the keyframe before, and its pose in this one


class _Stream(Generic[Sample]):
    """Pairs each keyframe with the samples since the one before."""

    def __init__(self) -> None:
        self.keyframes: deque[_Keyframe] = deque(maxlen=_MOST_KEYFRAMES)
        self._samples: deque[tuple[int, Sample]] = deque(maxlen=_MOST_SAMPLES)
        self._last_ns = self._period_ns = 0

    def add(self, stamp_ns: int, sample: Sample) -> None:
        if stamp_ns <= self._last_ns:
            if self._last_ns - stamp_ns < LATE_NS:
                return
            self._samples.clear()
        since = stamp_ns - self._last_ns
        self._period_ns = min(since, 2 * self._period_ns or since) if self._last_ns else 0
        self._last_ns = stamp_ns
        self._samples.append((stamp_ns, sample))

    def ready(self) -> Iterator[tuple[_Keyframe, list[tuple[int, Sample]]]]:
        """A keyframe waits until the next sample can only be later than it."""
        keyframes, samples = self.keyframes, self._samples
        while samples and keyframes:
            end_ns = keyframes[0].stamp_ns + ROUNDED_NS
            if (
                self._last_ns + max(self._period_ns, 0) <= end_ns
                and self._last_ns < end_ns - 2 * ROUNDED_NS
            ):
                return
            keyframe, found = keyframes.popleft(), []
            start_ns = keyframe.before[0] if keyframe.before else keyframe.stamp_ns - ROUNDED_NS
            while samples and samples[0][0] <= end_ns:
                if (sample := samples.popleft())[0] >= start_ns:
                    found.append(sample)
            if found:
                yield keyframe, found


class Sensors:
    """`turn` takes the edges' axes to those that the mounting is given in."""

    def __init__(
        self,
        add: Callable[[Prior], None],
        mounting: Mounting,
        turn: Poses,
        datum: Datum | None,
        odometry: Odometry,
    ) -> None:
        self._add, self.datum = add, datum or mounting.given_datum
        self._key_T_imu = turn.inverse() @ Poses(np.array(mounting.imu_quat), np.zeros(3))
        self._antenna = turn.inverse().apply(np.array(mounting.antenna, float))
        self._odometry = odometry
        self._tilts, self._fixes = _Stream[Tilt](), _Stream[Fix]()
        self._last: tuple[Key, int] | None = None

    def keyframe(self, key: Key, edge: Edge) -> None:
        """`edge` has brought it."""
        if not (stamp_ns := edge.stamp_ns):
            return
        last, self._last, before = self._last, (key, stamp_ns), None
        if last and last[1] < stamp_ns and last[0] in (edge.source, edge.target):
            step = pose_of_edge(edge)
            before = last[1], step.inverse() if key == edge.target else step
        for stream in (self._tilts, self._fixes):
            if stream.keyframes and stamp_ns < stream.keyframes[-1].stamp_ns:
                stream.keyframes.clear()  # The clock went back, and their samples will not come.
            stream.keyframes.append(_Keyframe(key, stamp_ns, before))
        self._attach()

    def take_imu(self, stamp_ns: int, message: Any) -> None:
        self._tilts.add(stamp_ns, tilt_in(message))
        self._attach()

    def take_fix(self, stamp_ns: int, message: Any) -> None:
        if fix := fix_in(message):
            self.datum = self.datum or fix.place
            self._fixes.add(stamp_ns, fix)
            self._attach()

    def _attach(self) -> None:
        for keyframe, tilts in self._tilts.ready():
            (stamp_ns, (up, sigma, raw)), doubt = tilts[-1], 0.0
            if raw:  # Vibration averages out. Braking does not, and shows in the length.
                up = np.mean([t.up for at, t in tilts if t.raw and stamp_ns - at < _AVERAGED_NS], 0)
                doubt = math.sqrt(abs(up @ up - 1)) / 4
            key_T_then, guessed = self._moved(keyframe, stamp_ns)
            up = so3.rotate((key_T_then @ self._key_T_imu).R, up)
            doubt += guessed * math.hypot(*so3.cross(so3.log(key_T_then.R), up))
            if up.any():
                self._add(Prior.gravity(keyframe.key, up, math.hypot(sigma, doubt)))
        for keyframe, fixes in self._fixes.ready():
            assert self.datum
            (stamp_ns, fix), origin = fixes[-1], self.datum
            key_T_then, guessed = self._moved(keyframe, stamp_ns)
            covariance = fix.covariance + np.eye(3) * (guessed * math.hypot(*key_T_then.t)) ** 2
            position, offset = (
                origin.to_local(np.array([fix.place]))[0],
                key_T_then.apply(self._antenna),
            )
            self._add(Prior(keyframe.key, position, covariance=covariance, offset=offset))

    def _moved(self, keyframe: _Keyframe, stamp_ns: int) -> tuple[Poses, float]:
        """The robot at a time, in the keyframe's frame; and which share of that is a guess."""
        at_key, then = self._odometry(keyframe.stamp_ns), self._odometry(stamp_ns)
        if at_key and then:
            return at_key.inverse() @ then, 0.0
        if keyframe.before is None:
            return ORIGIN, 0.0
        track = Track()
        track.append(*keyframe.before)
        track.append(keyframe.stamp_ns, ORIGIN)
        return track.pose_at(stamp_ns), _GUESSED
