"""Gravity priors from an IMU, as long as its mounting can be believed.

One that the user gives always is. Any other is believed while it leaves the robot upright, or once
the IMU has turned as the robot does; and no longer once it has turned otherwise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.euler import euler_from_quat, quat_from_euler
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.intake.sensors import usage
from rotavg_ros.intake.sensors.messages import Inertial, inertial_from_imu
from rotavg_ros.intake.sensors.robot import Motion, Mounting, Robot
from rotavg_ros.intake.sensors.sample_queue import Keyframe, Sample
from rotavg_ros.intake.sensors.sensor import MountedSensor, PriorSink
from rotavg_ros.intake.sensors.tilts import SAME_WAY, Tilt, Tilts, turn_between
from rotavg_ros.intake.sensors.turn_check import TurnCheck
from rotavg_ros.intake.settings import SensorSettings

_REMEDY = "Publish its mounting on /tf_static, or set imu_rpy_deg"


class _Reading(NamedTuple):
    key: Key
    frame: str
    tilt: Tilt
    motion: Motion


class Imu(MountedSensor[Inertial, _Reading]):
    def __init__(self, sink: PriorSink, robot: Robot, settings: SensorSettings) -> None:
        given = None
        if any(settings.imu_rpy_deg):
            body_R_imu = np.array(quat_from_euler(*map(math.radians, settings.imu_rpy_deg)))
            robot_T_imu = robot.key_T_body @ Poses(body_R_imu, np.zeros(3))
            given = Mounting(robot_T_imu, "by imu_rpy_deg", is_certain=True)
        super().__init__(usage.Usage("imu"), sink, robot, settings.imu_delay, given)
        self._tilts, self._turns = Tilts(), TurnCheck()
        self._last_pair: tuple[Keyframe, Sample[Inertial]] | None = None
        self._is_believed = False
        self._samples = 0  # that went into the readings

    def _decode(self, message: Any) -> Inertial | None:
        inertial = inertial_from_imu(message)
        if inertial is None:
            self.usage.count(usage.NO_TILT)
        return inertial

    def _take(self, keyframe: Keyframe, samples: list[Sample[Inertial]]) -> None:
        if not self._given:
            self._compare_turns(keyframe, samples)
        tilt, last = self._tilts.of(samples), samples[-1]
        if tilt is None:
            self.usage.count(usage.NOT_GRAVITY, len(samples))
            return
        self.usage.count(usage.SUPERSEDED, len(samples) - tilt.samples)
        self.usage.count(self._outcome, tilt.samples)
        self._samples += tilt.samples
        motion = self._robot.motion_to(keyframe, last.stamp_ns)
        self._readings.append(_Reading(keyframe.key, last.frame, tilt, motion))
        self._decide()

    def _mounting_is_new(self) -> None:
        self._turns.is_right = None
        self._turns.judge(self._mounting_of(self._frame).robot_T_sensor.R)
        self._believe(False)
        if self._readings:
            self._decide()

    def _prior_of(self, reading: _Reading) -> Prior:
        tilt, motion = reading.tilt, reading.motion
        up = so3.rotate(motion.key_T_robot.R, self._up_on_robot(reading))
        # A rotation about the vertical leaves `up` as it is, however wrong it may be.
        tilt_change_rad = math.hypot(*so3.cross(so3.log(motion.key_T_robot.R), up))
        extra_sigma_rad = tilt.extra_sigma_rad + motion.relative_sigma * tilt_change_rad
        return Prior.gravity(reading.key, up, math.hypot(tilt.sigma_rad, extra_sigma_rad))

    def _up_on_robot(self, reading: _Reading) -> np.ndarray:
        up = so3.rotate(self._mounting_of(reading.frame).robot_T_sensor.R, reading.tilt.up)
        # Mostly the world is north-east-down. But some drivers negate the acceleration instead.
        if reading.tilt.is_contested and up @ self._robot.usual_up() < SAME_WAY:
            return -up
        return up

    def _compare_turns(self, keyframe: Keyframe, samples: list[Sample[Inertial]]) -> None:
        last_pair, self._last_pair = self._last_pair, (keyframe, samples[-1])
        previous = keyframe.previous
        if not (last_pair and previous and last_pair[0].stamp_ns == previous.stamp_ns):
            return
        of_imu = turn_between(last_pair[1], samples)
        duration_ns = keyframe.stamp_ns - previous.stamp_ns
        if of_imu is not None and self._turns.add(-so3.log(previous.pose.R), of_imu, duration_ns):
            self._turns.judge(self._mounting_of(self._frame).robot_T_sensor.R)

    def _decide(self) -> None:
        """With the newest reading."""
        mounting, doubt = self._mounting_of(self._frame), self._doubt()
        if doubt:
            self._withdraw()
            self.usage.mounting_problem = (
                f"the IMU is left out: {doubt}. Its mounting is {mounting.source}. {_REMEDY}"
            )
        else:
            self.usage.mounting_problem = ""
            if not self._is_believed:
                self._describe(mounting)
            self._add_missing_priors()
        self._believe(not doubt)

    def _doubt(self) -> str:
        if self._turns.is_right is False:
            return "it does not turn as the robot does"
        if self._given or self._is_believed:
            return ""
        upright = self._up_on_robot(self._readings[-1]) @ self._robot.usual_up()
        if upright < -SAME_WAY:  # Turns cannot clear it of that: the driver's sign may be wrong.
            return "it says that the robot is upside down"
        is_confirmed = self._turns.is_right or self._mounting_of(self._frame).is_certain
        if upright < SAME_WAY and not is_confirmed:
            return "it says that the robot lies on its side, and no turn has confirmed that yet"
        return ""

    @property
    def _outcome(self) -> str:
        return usage.USED if self._is_believed else usage.DOUBTFUL_MOUNTING

    def _believe(self, is_believed: bool) -> None:
        before, self._is_believed = self._outcome, is_believed
        self.usage.recount(before, self._outcome, self._samples)

    def _describe(self, mounting: Mounting) -> None:
        body_T_imu = self._robot.key_T_body.inverse() @ mounting.robot_T_sensor
        angles = np.degrees(euler_from_quat(body_T_imu.R)).round(1) + 0.0
        self.usage.description = (
            f"gravity from {self._tilts.source}; mounted at roll, pitch, yaw "
            f"{' '.join(f'{angle:g}' for angle in angles)} deg ({mounting.source})"
        )
