"""The robot as its sensors need it: where they are on it, and how it moves between keyframes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Edge, Key, pose_of_edge
from rotavg_ros.core.measurements.plane import PlaneFinder
from rotavg_ros.intake.odometry_segment import OdometrySegment, StampedPose
from rotavg_ros.intake.sensors.sample_queue import Keyframe
from rotavg_ros.intake.sensors.static_frames import StaticFrames, frame_name

OdomPoseAt = Callable[[int], Poses | None]  # the robot's odom pose at a stamp, where that is known

# Extra sigma, as a fraction of a motion that is interpolated along a step: speed is not constant.
_INTERPOLATION_SIGMA = 0.25


class Motion(NamedTuple):
    """From a keyframe to the robot at the time of a sample."""

    key_T_robot: Poses
    relative_sigma: float  # as a fraction of the motion


class Mounting(NamedTuple):
    robot_T_sensor: Poses  # in the keyframes' axes
    source: str  # in words
    is_certain: bool  # The frame that it hangs on is known to be the keyframes'.


class Robot:
    """`body_T_key` has the keyframes' axes in those of the body, which is the `base_frame`."""

    def __init__(self, base_frame: str, body_T_key: Poses) -> None:
        self.frames, self.key_T_body = StaticFrames(), body_T_key.inverse()
        self.odom_pose_at: OdomPoseAt = lambda stamp_ns: None
        self.odometry_frame = ""  # the child frame of the odometry, once that has come
        self.odometry_is_in_body_axes = False  # Otherwise it has the keyframes'.
        self._base_frame, self._has_body_axes = base_frame, body_T_key is not ORIGIN
        self.start_over()

    def start_over(self) -> None:
        self._last: Keyframe | None = None
        self._plane_finder = PlaneFinder()

    def next_keyframe(self, key: Key, stamp_ns: int, edge: Edge) -> Keyframe:
        """`edge` has brought it."""
        last, previous = self._last, None
        if last and last.stamp_ns < stamp_ns and last.key in (edge.source, edge.target):
            source_T_target = pose_of_edge(edge)
            key_T_last = source_T_target.inverse() if key == edge.target else source_T_target
            previous = StampedPose(last.stamp_ns, key_T_last)
        self._plane_finder.add([edge])
        self._last = Keyframe(key, stamp_ns, previous)
        return self._last

    def mounting_of(self, frame: str) -> Mounting:
        """By /tf_static; failing that, the sensor is taken to sit at the body's origin."""
        key_T_odometry = self.key_T_body if self.odometry_is_in_body_axes else ORIGIN
        bases = (self.odometry_frame, key_T_odometry), (self._base_frame, self.key_T_body)
        for base, key_T_base in bases:
            if base and (base_T_sensor := self.frames.between(base, frame)):
                source = f"{frame_name(frame)!r} on {frame_name(base)!r}, by /tf_static"
                return Mounting(key_T_base @ base_T_sensor, source, base == self.odometry_frame)
        base = frame_name(self.odometry_frame or self._base_frame)
        source = f"assumed, since /tf_static does not join {frame_name(frame)!r} to {base!r}"
        return Mounting(self.key_T_body, source, is_certain=False)

    def usual_up(self) -> np.ndarray:
        """In the keyframes' axes, if the robot stands upright. A camera's y points down."""
        is_camera = self._has_body_axes or self._plane_finder.plane.is_of_a_camera
        return np.array([0.0, -1.0, 0.0] if is_camera else [0.0, 0.0, 1.0])

    def motion_to(self, keyframe: Keyframe, stamp_ns: int) -> Motion:
        """Along the odometry or, without that, along the step to the keyframe."""
        odom_T_key = self.odom_pose_at(keyframe.stamp_ns)
        odom_T_robot = self.odom_pose_at(stamp_ns)
        if odom_T_key is not None and odom_T_robot is not None:
            return Motion(odom_T_key.inverse() @ odom_T_robot, relative_sigma=0.0)
        if keyframe.previous is None:  # Then the sample has the keyframe's own stamp.
            return Motion(ORIGIN, relative_sigma=0.0)
        step = OdometrySegment()
        step.append(keyframe.previous.stamp_ns, keyframe.previous.pose)
        step.append(keyframe.stamp_ns, ORIGIN)
        return Motion(step.pose_at(stamp_ns), _INTERPOLATION_SIGMA)
