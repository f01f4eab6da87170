"""A simulated robot on a hilly figure of eight, with its sensors' messages as drivers send them."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.intake.geodesy import Datum

STORE = get_typestore(Stores.LATEST)
DATUM = Datum(52.2, 0.1, 60.0)
START_S, RATE, COUNT = 1_600_000_000, 5, 300
UP = np.array([0.0, 0.0, 1.0])
UNMEASURED = np.finfo(float).max


def pose(rpy_deg=(0, 0, 0), position=(0, 0, 0)):
    return Poses(Rotation.from_euler("xyz", rpy_deg, True).as_quat(), np.array(position, float))


@cache
def truth(hills=2.0):
    angles = np.linspace(0.3, 0.3 + 2 * np.pi, COUNT)
    points = np.c_[100 + 30 * np.sin(angles), 15 * np.sin(2 * angles), hills * np.cos(3 * angles)]
    x, y, z = np.gradient(points, axis=0).T
    pitches, yaws = np.degrees([-np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    return [pose((0, *angle), at) for *angle, at in zip(pitches, yaws, points, strict=True)]


def make(kind, *fields):
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def header(tick, frame, late_s=0.0):
    stamp_ns = START_S * 10**9 + round((tick / RATE + late_s) * 1e9)
    return make("std_msgs/Header", make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9)), frame)


def vector(values=(0, 0, 0)):
    return make("geometry_msgs/Vector3", *map(float, values))


def quaternion(quat):
    return make("geometry_msgs/Quaternion", *map(float, quat))


def with_covariance(at, variances):
    place = make("geometry_msgs/Pose", make("geometry_msgs/Point", *at.t), quaternion(at.R))
    return make("geometry_msgs/PoseWithCovariance", place, np.diag(variances).astype(float).ravel())


def odometry(tick, at, child="base_link"):
    twist = make("geometry_msgs/Twist", vector(), vector())
    twist = make("geometry_msgs/TwistWithCovariance", twist, np.zeros(36))
    place = with_covariance(at, np.zeros(6))
    return make("nav_msgs/Odometry", header(tick, "odom"), child, place, twist)


def fix(tick, point, sigma=0.02, status=2, late_s=0.0):
    geodetic = DATUM.to_geodetic(np.array([point], float))[0]
    noise = sigma**2 * np.eye(3).ravel()
    state = make("sensor_msgs/NavSatStatus", status, 1)
    return make("sensor_msgs/NavSatFix", header(tick, "gps", late_s), state, *geodetic, noise, 2)


def absolute_pose(tick, at, variances, frame="map"):
    place = with_covariance(at, variances)
    return make("geometry_msgs/PoseWithCovarianceStamped", header(tick, frame), place)


def static_links(*links):
    stamped = []
    for parent, child, at in links:
        transform = make("geometry_msgs/Transform", vector(at.t), quaternion(at.R))
        stamped.append(make("geometry_msgs/TransformStamped", header(0, parent), child, transform))
    return make("tf2_msgs/TFMessage", stamped)


@dataclass
class Robot:
    mounting: tuple = (0, 0, 0)  # the IMU's roll, pitch and yaw
    antenna: tuple | None = None  # None: no receiver
    on_tf: bool = True
    imu: str | None = "orientation"  # or "ned", "negated", "accelerometer", "heading"
    has_gyroscope: bool = False
    one_g: float = 9.81
    imu_late_s: float = 0.0
    fix_late_s: float = 0.0
    hills: float = 2.0
    has_level_odometry: bool = False  # as wheels give it

    def messages(self):
        """Each with its tick and its topic."""
        if self.on_tf:  # The odometry follows a frame below the one that the sensors hang on.
            yield 0, "/tf_static", static_links(
                ("base_link", "chassis", pose(position=(0, 0, 0.2))),
                ("chassis", "bracket", pose((0, 0, 30))),
                ("/bracket", "imu_link", pose((0, 0, -30)) @ pose(self.mounting)),
                ("chassis", "gps", pose(position=np.subtract(self.antenna or 0, (0, 0, 0.2)))),
            )  # fmt: skip
        rng, poses = np.random.default_rng(0), truth(self.hills)
        for tick, (true, reckoned) in enumerate(zip(poses, self.odometry(), strict=True)):
            yield tick, "/odom", odometry(tick, reckoned)
            if self.imu:
                yield tick, "/imu/data", self._imu(tick, poses[max(tick - 1, 0)], true, rng)
            if self.antenna:
                point = true.apply(np.array(self.antenna, float)) + rng.normal(0, 0.02, 3)
                yield tick, "/gps/fix", fix(tick, point, late_s=self.fix_late_s)

    def odometry(self):
        """It begins level, and drifts in roll and yaw."""
        rng, poses = np.random.default_rng(1), truth(0.0 if self.has_level_odometry else self.hills)
        heading = Rotation.from_quat(poses[0].R).as_euler("xyz", True)[2]
        reckoned = [pose((0, 0, heading), poses[0].t).inverse() @ poses[0]]
        for before, after in pairwise(poses):
            drift = rng.normal((0.04, 0, 0.02), 0.02)
            if self.has_level_odometry:
                drift[:2] = 0
            reckoned.append(reckoned[-1] @ before.inverse() @ after @ pose(drift))
        return reckoned

    def _imu(self, tick, before, true, rng):
        mounting, covariance = pose(self.mounting), np.zeros(9)
        world_T_imu = true @ mounting @ pose(rng.normal(0, 0.2, 3))
        force = self.one_g * so3.rotate(so3.conjugate(world_T_imu.R), UP)
        rate = RATE * so3.log(((before @ mounting).inverse() @ true @ mounting).R)
        if self.imu == "ned":
            world_T_imu = pose((180, 0, 90)) @ world_T_imu
        elif self.imu == "negated":
            force = -force
        elif self.imu == "accelerometer":
            world_T_imu, covariance[0] = ORIGIN, -1
        elif self.imu == "heading":
            world_T_imu, force = pose((0, 0, tick)), np.zeros(3)
            covariance[[0, 4, 8]] = UNMEASURED, UNMEASURED, 0.05
        fields = quaternion(world_T_imu.R), covariance, vector(rate * self.has_gyroscope)
        stamped = header(tick, "imu_link", self.imu_late_s)
        return make("sensor_msgs/Imu", stamped, *fields, np.zeros(9), vector(force), np.zeros(9))

    def errors(self, stamps_ns, quats, positions):
        """The mean error of "up" in degrees, and the RMS error of the positions."""
        ticks = np.round((np.array(stamps_ns) / 1e9 - START_S) * RATE).astype(int)
        true_quats, true_positions = zip(*(truth(self.hills)[tick] for tick in ticks), strict=True)
        ups, true_ups = (Rotation.from_quat(q).inv().apply(UP) for q in (quats, true_quats))
        tilt_deg = np.degrees(np.arccos((ups * true_ups).sum(axis=1).clip(max=1))).mean()
        return tilt_deg, np.sqrt(((positions - np.array(true_positions)) ** 2).sum(axis=1).mean())


def cdr(message):
    return bytes(STORE.serialize_cdr(message, message.__msgtype__))


def write_bag(path, messages):
    connections = {}
    with Writer(path, version=9) as writer:
        for number, (tick, topic, message) in enumerate(messages):
            if topic not in connections:
                connections[topic] = writer.add_connection(
                    topic, message.__msgtype__, typestore=STORE
                )
            writer.write(connections[topic], round(tick / RATE * 1e9) + number, cdr(message))
    return path
