"""Makes priors of IMU tilts and GNSS fixes: at most one of each for a keyframe.

A keyframe gets the last sample since the keyframe before it. The sample is moved to the keyframe
along the odometry or, without that, along the step between the two.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Edge, Key, pose_of_edge
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.intake.odometry_segment import OdometrySegment, StampedPose
from rotavg_ros.intake.sensor_messages import Fix, Tilt, fix_from_nav_sat, tilt_from_imu
from rotavg_ros.intake.settings import Mounting
from rotavg_ros.intake.stamps import MAX_LATENESS_NS, SECOND_NS, STAMP_TOLERANCE_NS

# Samples and keyframes wait for each other. These bound the memory if one stream lags or is silent.
_MAX_WAITING_SAMPLES = 100_000
_MAX_WAITING_KEYFRAMES = 20_000
_MAX_PERIOD_GROWTH = 2  # a ratio, per sample; so one gap is not taken for the sensor's period
_ACCELEROMETER_WINDOW_NS = SECOND_NS // 2  # Vibration averages out over this, and turns are small.
# Extra sigma, in radians per g of the horizontal acceleration that a reading's length suggests.
_SIGMA_PER_ACCELERATION = 0.25
# Extra sigma, as a fraction of a motion that is interpolated along a step: speed is not constant.
_INTERPOLATION_SIGMA = 0.25

Measurement = TypeVar("Measurement")
OdomPoseAt = Callable[[int], Poses | None]  # the robot's odom pose at a stamp, where that is known


class _Keyframe(NamedTuple):
    key: Key
    stamp_ns: int
    previous: StampedPose | None  # the keyframe before it, in its frame, if a step joins the two


class _Motion(NamedTuple):
    """From a keyframe to the robot at the time of a sample."""

    key_T_robot: Poses
    relative_sigma: float  # as a fraction of the motion


@dataclass(slots=True)
class _Sample(Generic[Measurement]):
    stamp_ns: int
    measurement: Measurement


class _SampleQueue(Generic[Measurement]):
    """Pairs each keyframe with one sensor's samples since the keyframe before."""

    def __init__(self) -> None:
        self._keyframes: deque[_Keyframe] = deque(maxlen=_MAX_WAITING_KEYFRAMES)
        self._samples: deque[_Sample[Measurement]] = deque(maxlen=_MAX_WAITING_SAMPLES)
        self._last_ns = 0
        self._period_ns = 0  # zero while unknown

    def add_keyframe(self, keyframe: _Keyframe) -> None:
        if self._keyframes and keyframe.stamp_ns < self._keyframes[-1].stamp_ns:
            self._keyframes.clear()  # The clock went back, and their samples will not come.
        self._keyframes.append(keyframe)

    def add_sample(self, stamp_ns: int, measurement: Measurement) -> None:
        if stamp_ns <= self._last_ns:
            if self._last_ns - stamp_ns < MAX_LATENESS_NS:
                return
            self._samples.clear()  # The clock went back.
        self._period_ns = self._estimate_period_ns(stamp_ns)
        self._last_ns = stamp_ns
        self._samples.append(_Sample(stamp_ns, measurement))

    def pop_pairs(self) -> Iterator[tuple[_Keyframe, list[_Sample[Measurement]]]]:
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

    def _expects_sample_for(self, keyframe: _Keyframe) -> bool:
        """A keyframe waits until the next sample can only be later than it."""
        has_sample_at_keyframe = self._last_ns >= keyframe.stamp_ns - STAMP_TOLERANCE_NS
        next_sample_ns = self._last_ns + self._period_ns
        next_is_in_time = next_sample_ns <= keyframe.stamp_ns + STAMP_TOLERANCE_NS
        return next_is_in_time and not has_sample_at_keyframe

    def _pop_samples_of(self, keyframe: _Keyframe) -> list[_Sample[Measurement]]:
        """Older samples are dropped."""
        if keyframe.previous:
            start_ns = keyframe.previous.stamp_ns
        else:
            start_ns = keyframe.stamp_ns - STAMP_TOLERANCE_NS
        end_ns = keyframe.stamp_ns + STAMP_TOLERANCE_NS
        samples = []
        while self._samples and self._samples[0].stamp_ns <= end_ns:
            sample = self._samples.popleft()
            if sample.stamp_ns >= start_ns:
                samples.append(sample)
        return samples


class SensorPriors:
    """`mounting` is in the body's axes, and `body_T_key` has the edges' axes in those."""

    def __init__(
        self,
        add_prior: Callable[[Prior], None],
        mounting: Mounting,
        body_T_key: Poses,
        datum: Datum | None,
        odom_pose_at: OdomPoseAt,
    ) -> None:
        self._add_prior = add_prior
        self._odom_pose_at = odom_pose_at
        self.datum = datum or mounting.given_datum  # or else the first fix, once it has come
        key_T_body = body_T_key.inverse()
        self._robot_T_imu = key_T_body @ Poses(np.array(mounting.imu_quat_xyzw), np.zeros(3))
        self._antenna_on_robot = key_T_body.apply(np.array(mounting.antenna, float))
        self._tilts = _SampleQueue[Tilt]()
        self._fixes = _SampleQueue[Fix]()
        self._last_keyframe: _Keyframe | None = None

    def add_keyframe(self, key: Key, edge: Edge) -> None:
        """`edge` has brought it."""
        if not edge.stamp_ns:
            return
        keyframe = _Keyframe(key, edge.stamp_ns, self._previous_keyframe(key, edge.stamp_ns, edge))
        self._last_keyframe = keyframe
        self._tilts.add_keyframe(keyframe)
        self._fixes.add_keyframe(keyframe)
        self._add_ready_priors()

    def add_imu(self, stamp_ns: int, message: Any) -> None:
        self._tilts.add_sample(stamp_ns, tilt_from_imu(message))
        self._add_ready_priors()

    def add_fix(self, stamp_ns: int, message: Any) -> None:
        fix = fix_from_nav_sat(message)
        if fix is None:
            return
        if self.datum is None:
            self.datum = fix.geodetic
        self._fixes.add_sample(stamp_ns, fix)
        self._add_ready_priors()

    def _previous_keyframe(self, key: Key, stamp_ns: int, edge: Edge) -> StampedPose | None:
        """The last keyframe in the frame of `key`, if `edge` is the step from it."""
        last = self._last_keyframe
        if last is None or last.stamp_ns >= stamp_ns:
            return None
        if last.key not in (edge.source, edge.target):
            return None
        source_T_target = pose_of_edge(edge)
        key_T_last = source_T_target.inverse() if key == edge.target else source_T_target
        return StampedPose(last.stamp_ns, key_T_last)

    def _add_ready_priors(self) -> None:
        for keyframe, tilts in self._tilts.pop_pairs():
            self._add_gravity_prior(keyframe, tilts)
        for keyframe, fixes in self._fixes.pop_pairs():
            self._add_position_prior(keyframe, fixes[-1])

    def _add_gravity_prior(self, keyframe: _Keyframe, tilts: list[_Sample[Tilt]]) -> None:
        last = tilts[-1]
        if last.measurement.from_accelerometer:
            up_in_imu = _mean_acceleration(tilts)
            extra_sigma_rad = _SIGMA_PER_ACCELERATION * _horizontal_acceleration(up_in_imu)
        else:
            up_in_imu = last.measurement.up
            extra_sigma_rad = 0.0
        motion = self._motion_to(keyframe, last.stamp_ns)
        key_T_imu = motion.key_T_robot @ self._robot_T_imu
        up = so3.rotate(key_T_imu.R, up_in_imu)
        # A rotation about the vertical leaves `up` as it is, however wrong it may be.
        tilt_change_rad = math.hypot(*so3.cross(so3.log(motion.key_T_robot.R), up))
        extra_sigma_rad += motion.relative_sigma * tilt_change_rad
        if up.any():
            sigma_rad = math.hypot(last.measurement.sigma_rad, extra_sigma_rad)
            self._add_prior(Prior.gravity(keyframe.key, up, sigma_rad))

    def _add_position_prior(self, keyframe: _Keyframe, sample: _Sample[Fix]) -> None:
        assert self.datum is not None
        fix = sample.measurement
        motion = self._motion_to(keyframe, sample.stamp_ns)
        extra_sigma_m = motion.relative_sigma * math.hypot(*motion.key_T_robot.t)
        covariance = fix.covariance + np.eye(3) * extra_sigma_m**2
        position = self.datum.to_enu(np.array([fix.geodetic]))[0]
        antenna_in_key = motion.key_T_robot.apply(self._antenna_on_robot)
        self._add_prior(Prior(keyframe.key, position, covariance=covariance, offset=antenna_in_key))

    def _motion_to(self, keyframe: _Keyframe, stamp_ns: int) -> _Motion:
        odom_T_key = self._odom_pose_at(keyframe.stamp_ns)
        odom_T_robot = self._odom_pose_at(stamp_ns)
        if odom_T_key is not None and odom_T_robot is not None:
            return _Motion(odom_T_key.inverse() @ odom_T_robot, relative_sigma=0.0)
        if keyframe.previous is None:  # Then the sample has the keyframe's own stamp.
            return _Motion(ORIGIN, relative_sigma=0.0)
        step = OdometrySegment()
        step.append(keyframe.previous.stamp_ns, keyframe.previous.pose)
        step.append(keyframe.stamp_ns, ORIGIN)
        return _Motion(step.pose_at(stamp_ns), _INTERPOLATION_SIGMA)


def _mean_acceleration(tilts: list[_Sample[Tilt]]) -> np.ndarray:
    """In g, over the window that ends at the last sample."""
    start_ns = tilts[-1].stamp_ns - _ACCELEROMETER_WINDOW_NS
    in_window = [sample.measurement for sample in tilts if sample.stamp_ns > start_ns]
    return np.mean([tilt.up for tilt in in_window if tilt.from_accelerometer], axis=0)


def _horizontal_acceleration(reading: np.ndarray) -> float:
    """In g. Braking at a does not average out, and shows in the length: |reading|^2 = 1 + a^2."""
    return math.sqrt(abs(reading @ reading - 1))
