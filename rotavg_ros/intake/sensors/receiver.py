"""Position priors from a GNSS receiver, in the east-north-up frame about the datum."""

import math
from typing import Any, NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.intake.sensors import usage
from rotavg_ros.intake.sensors.datum_choice import DatumChoice
from rotavg_ros.intake.sensors.messages import Fix, fix_from_nav_sat
from rotavg_ros.intake.sensors.robot import Motion, Mounting, Robot
from rotavg_ros.intake.sensors.sample_queue import Keyframe, Sample
from rotavg_ros.intake.sensors.sensor import MountedSensor, PriorSink
from rotavg_ros.intake.settings import SensorSettings


class _Reading(NamedTuple):
    key: Key
    sample: Sample[Fix]
    motion: Motion


class Receiver(MountedSensor[Fix, _Reading]):
    """A datum that is `stored` with a map goes before that of the settings."""

    def __init__(
        self, sink: PriorSink, robot: Robot, settings: SensorSettings, stored: Datum | None
    ) -> None:
        given = None
        if any(settings.antenna):
            body_T_antenna = Poses(so3.IDENTITY, np.array(settings.antenna, float))
            given = Mounting(robot.key_T_body @ body_T_antenna, "by antenna", is_certain=True)
        super().__init__(usage.Usage("fix"), sink, robot, settings.fix_delay, given)
        self._choice = DatumChoice(stored or settings.given_datum)
        self._latest: Sample[Fix] | None = None

    @property
    def datum(self) -> Datum | None:
        return self._choice.datum

    def latest(self) -> tuple[int, Prior] | None:
        """The newest fix with its stamp, as if the robot at that time were a keyframe."""
        if not (self._latest and self.datum):
            return None
        reading = _Reading(0, self._latest, Motion(ORIGIN, relative_sigma=0.0))
        return self._latest.stamp_ns, self._prior_of(reading)

    def flush(self) -> None:
        super().flush()
        self._choice.settle()
        self._add_ready_priors()

    def _decode(self, message: Any) -> Fix | None:
        fix = fix_from_nav_sat(message)
        if fix is None:
            self.usage.count(usage.NO_FIX)
        return fix

    def _add_sample(self, sample: Sample[Fix]) -> None:
        self._latest = sample
        self._choice.offer(sample.stamp_ns, sample.measurement)
        super()._add_sample(sample)

    def _take(self, keyframe: Keyframe, samples: list[Sample[Fix]]) -> None:
        self.usage.count(usage.SUPERSEDED, len(samples) - 1)
        self.usage.count(usage.USED)
        motion = self._robot.motion_to(keyframe, samples[-1].stamp_ns)
        self._readings.append(_Reading(keyframe.key, samples[-1], motion))

    def _add_ready_priors(self) -> None:
        super()._add_ready_priors()
        if self.datum:
            self._add_missing_priors()

    def _mounting_is_new(self) -> None:
        mounting = self._mounting_of(self._frame)
        antenna = (self._robot.key_T_body.inverse() @ mounting.robot_T_sensor).t.round(3) + 0.0
        place = " ".join(f"{metres:g}" for metres in antenna)
        self.usage.description = f"positions of an antenna at x, y, z {place} m ({mounting.source})"
        self._add_ready_priors()

    def _prior_of(self, reading: _Reading) -> Prior:
        assert self.datum
        fix, motion = reading.sample.measurement, reading.motion
        geodetic = fix.geodetic
        if not fix.has_height:  # Any other height would shift it sideways, far from the datum.
            geodetic = geodetic._replace(altitude=self.datum.altitude)
        position = self.datum.to_enu(np.array([geodetic]))[0]
        extra_sigma_m = motion.relative_sigma * math.hypot(*motion.key_T_robot.t)
        covariance = fix.covariance + np.eye(3) * extra_sigma_m**2
        antenna = motion.key_T_robot.apply(self._mounting_of(reading.sample.frame).robot_T_sensor.t)
        return Prior(reading.key, position, covariance=covariance, offset=antenna)
