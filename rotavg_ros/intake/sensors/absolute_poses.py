"""Priors from stamped poses of the body in the map: a heading, a height, or a marker's pose."""

import math
from collections import deque
from typing import Any

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.intake.sensors import usage
from rotavg_ros.intake.sensors.messages import prior_from_pose
from rotavg_ros.intake.sensors.robot import Robot
from rotavg_ros.intake.sensors.sample_queue import (
    MAX_WAITING_KEYFRAMES,
    Keyframe,
    Sample,
    SampleQueue,
)
from rotavg_ros.intake.sensors.sensor import PriorSink, Sensor
from rotavg_ros.intake.sensors.static_frames import frame_name

_AXES = np.array(["x", "y", "z", "roll", "pitch", "yaw"])


class AbsolutePoses(Sensor[Prior]):
    """Several sensors may share the topic. They are told apart by the axes that they measure."""

    def __init__(self, sink: PriorSink, robot: Robot, map_frame: str) -> None:
        super().__init__(usage.Usage("absolute_pose"), sink, robot, delay_s=None)
        self._map_frame = frame_name(map_frame)
        self._by_axes: dict[str, SampleQueue[Prior]] = {}
        self._keyframes: deque[Keyframe] = deque(maxlen=MAX_WAITING_KEYFRAMES)  # for new queues

    def add_keyframe(self, keyframe: Keyframe) -> None:
        self._keyframes.append(keyframe)
        super().add_keyframe(keyframe)

    def _decode(self, message: Any) -> Prior:
        if frame_name(message.header.frame_id) not in ("", self._map_frame):
            raise RotavgError(
                f"an absolute pose must be in map_frame: it is in {message.header.frame_id!r}, "
                f"not in {self._map_frame!r}"
            )
        return prior_from_pose(message)

    def _queues(self) -> list[SampleQueue[Prior]]:
        return list(self._by_axes.values())

    def _add_sample(self, sample: Sample[Prior]) -> None:
        axes = " ".join(_AXES[sample.measurement.covariance.diagonal() < UNMEASURED_VARIANCE])
        if axes not in self._by_axes:
            self._by_axes[axes] = SampleQueue(self.usage)
            for keyframe in self._keyframes:
                self._by_axes[axes].add_keyframe(keyframe)
            self.usage.description = f"the body's {'; '.join(self._by_axes)}"
        self._by_axes[axes].add_sample(sample)

    def _take(self, keyframe: Keyframe, samples: list[Sample[Prior]]) -> None:
        self.usage.count(usage.SUPERSEDED, len(samples) - 1)
        self.usage.count(usage.USED)
        pose, motion = (
            samples[-1].measurement,
            self._robot.motion_to(keyframe, samples[-1].stamp_ns),
        )
        key_T_body = motion.key_T_robot @ self._robot.key_T_body
        world_R_key = None
        if pose.quat_xyzw:
            world_R_key = so3.multiply(np.array(pose.quat_xyzw), so3.conjugate(key_T_body.R))
        sizes = math.hypot(*motion.key_T_robot.t), math.hypot(*so3.log(motion.key_T_robot.R))
        extra_variances = np.repeat(motion.relative_sigma * np.array(sizes), 3) ** 2
        is_stated = pose.covariance.diagonal() > 0
        covariance = pose.covariance + np.diag(extra_variances * is_stated)
        prior = Prior(
            keyframe.key, pose.position, world_R_key, covariance=covariance, offset=key_T_body.t
        )
        self._sink.add_prior(prior)
