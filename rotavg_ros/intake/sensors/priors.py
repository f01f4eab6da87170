"""All of a robot's sensors, behind one door."""

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.intake.sensors.absolute_poses import AbsolutePoses
from rotavg_ros.intake.sensors.imu import Imu
from rotavg_ros.intake.sensors.receiver import Receiver
from rotavg_ros.intake.sensors.robot import Robot
from rotavg_ros.intake.sensors.sensor import PriorSink, Sensor
from rotavg_ros.intake.settings import SensorSettings


class SensorPriors:
    """`body_T_key` is as in `Robot`, and `stored` as in `Receiver`."""

    def __init__(
        self,
        sink: PriorSink,
        settings: SensorSettings,
        body_T_key: Poses = ORIGIN,
        stored: Datum | None = None,
    ) -> None:
        self._sink, self._settings = sink, settings
        self.robot = Robot(settings.base_frame, body_T_key)
        self.start_over(stored)

    def start_over(self, stored: Datum | None = None) -> None:
        """For a new graph. What is known of the robot stays."""
        sink, robot, settings = self._sink, self.robot, self._settings
        robot.start_over()
        self.imu = Imu(sink, robot, settings)
        self.receiver = Receiver(sink, robot, settings, stored)
        self.absolute_poses = AbsolutePoses(sink, robot, settings.map_frame)
        self.all: tuple[Sensor, ...] = self.imu, self.receiver, self.absolute_poses

    def add_keyframe(self, key: Key, edge: Edge) -> None:
        """`edge` has brought it."""
        if edge.stamp_ns:
            keyframe = self.robot.next_keyframe(key, edge.stamp_ns, edge)
            for sensor in self.all:
                sensor.add_keyframe(keyframe)

    def add_static_link(self, parent: str, child: str, parent_T_child: Poses) -> None:
        self.robot.frames.add(parent, child, parent_T_child)
        self._frames_have_changed()

    def set_odometry_frame(self, child_frame: str, in_body_axes: bool = False) -> None:
        """The first frame stays."""
        robot = self.robot
        known = robot.odometry_frame, robot.odometry_is_in_body_axes
        robot.odometry_frame = robot.odometry_frame or child_frame
        robot.odometry_is_in_body_axes = in_body_axes
        if known != (robot.odometry_frame, in_body_axes):
            self._frames_have_changed()

    def forget(self, keys: set[Key]) -> None:
        self.imu.forget(keys)
        self.receiver.forget(keys)

    def flush(self) -> None:
        for sensor in self.all:
            sensor.flush()

    def _frames_have_changed(self) -> None:
        self.imu.frames_have_changed()
        self.receiver.frames_have_changed()
