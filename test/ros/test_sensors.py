"""Sensors as drivers publish them, through the node."""

import math

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from sensor_msgs.msg import Imu, NavSatFix

import robot
from robot import COUNT, DATUM, UNMEASURED, Robot, cdr, pose, truth
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.odometry import checked_pose
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.wire.qos import latched

from .harness import ROOT, installed, positions, run, seconds, xyz

SIDEWAYS, ANTENNA = (90, 0, -90), (-0.5, 0.3, 1.2)
INPUTS = {"/odom": ("odom", Odometry), "/imu/data": ("imu", Imu), "/gps/fix": ("fix", NavSatFix)}
ROBOT_YAML = "--params-file", ROOT / "config/robot.yaml"


def send_links(rig, message):
    from tf2_msgs.msg import TFMessage

    publisher = rig.node.create_publisher(TFMessage, "tf_static", latched())
    rig.wait(lambda: publisher.get_subscription_count() >= 2)  # One looks for rivals.
    publisher.publish(cdr(message))
    rig.wait(lambda: publisher.wait_for_all_acked(Duration(seconds=0.05)))


def drive(rig, simulated, topics=INPUTS):
    """The links come last, which is the hardest order."""
    messages = list(simulated.messages())
    for topic in topics:
        if raws := [cdr(message) for _, own, message in messages if own == topic]:
            rig.send(raws, *INPUTS[topic])
    if simulated.on_tf:
        rig.solved()
        send_links(rig, messages[0][2])
    return rig.solved()


def errors(rig, simulated):
    path = rig.path()
    stamps = [nanoseconds(stamped.header.stamp) for stamped in path.poses]
    quats = [checked_pose(stamped.pose).R for stamped in path.poses]
    return simulated.errors(stamps, quats, positions(path))


@pytest.fixture
def node(start, generated):
    return lambda **parameters: start(*ROBOT_YAML, env=generated, **parameters)


def test_odometry_imu_and_receiver_give_a_level_map_on_the_earth(node, tmp_path):
    from tf2_msgs.msg import TFMessage

    rig, simulated = node(state_file=tmp_path / "map.db"), Robot(SIDEWAYS, ANTENNA)
    status = drive(rig, simulated)
    assert status["imu_used"] == status["fix_used"] == status["edges"] == status["priors"] / 2
    assert status["message"] == f"{status['keyframes']} keyframes"

    def has_earth(message):
        return message.transforms[0].header.frame_id == "earth"

    earth = checked_pose(
        rig.latest(TransformStamped, "rotavg/earth_to_map", qos=latched()).transform
    )
    links = rig.listen(TFMessage, "tf_static", latched(10))
    (link,) = rig.wait(lambda: next(filter(has_earth, links), None)).transforms
    assert link.child_frame_id == "map" and checked_pose(link.transform).t == pytest.approx(earth.t)
    path = rig.path()
    stamps = [nanoseconds(stamped.header.stamp) for stamped in path.poses]
    in_truth = DATUM.earth_T_map().inverse() @ earth
    poses = [in_truth @ checked_pose(stamped.pose) for stamped in path.poses]
    tilt, metres = simulated.errors(stamps, *map(np.array, zip(*poses, strict=True)))
    assert tilt < 0.5 and metres < 0.05
    assert rig.stop() == 0
    assert rig.log.count("Using imu") == 1 and "roll, pitch, yaw 90 0 -90" in rig.log
    assert "antenna at x, y, z -0.5 0.3 1.2 m" in rig.log
    stored = read_graph(tmp_path / "map.db").priors  # without those from before the links came
    assert len(stored) == status["priors"]
    assert all(np.linalg.norm(prior.offset) > 1 for prior in stored if prior.position)


def test_each_kind_of_imu_gives_the_right_map_or_names_the_cause(start):
    rig = start(*ROBOT_YAML)
    for imu, one_g in ("orientation", 9.81), ("ned", 9.81), ("accelerometer", 1.0):
        simulated = Robot(imu=imu, one_g=one_g, on_tf=False)
        assert drive(rig, simulated)["imu_used"] > 200 and errors(rig, simulated)[0] < 0.5
        rig.reset()
    status = drive(rig, Robot(imu="heading", on_tf=False))
    assert (status["priors"], status["imu_unused: without a tilt"]) == (0, COUNT)
    by_odometry = positions(rig.path())
    for mounting in SIDEWAYS, (180, 0, 0), (0, 0, 90):  # The last looks upright until it climbs.
        rig.reset()
        status = drive(rig, Robot(mounting, on_tf=False))
        assert status["priors"] == 0 and "imu_rpy_deg" in status["message"]
        np.testing.assert_allclose(positions(rig.path()), by_odometry, atol=1e-6)
    assert "does not turn as the robot does" in rig.log


def test_a_receiver_on_another_clock_is_named_and_its_delay_mends_it(start):
    simulated = Robot(antenna=(0, 0, 0), on_tf=False, fix_late_s=-86400.0)
    rig = start(*ROBOT_YAML)
    status = drive(rig, simulated)
    assert status["fix_unused: on another clock"] == COUNT and "fix_delay" in status["message"]
    rig = start(*ROBOT_YAML, fix_delay=-86400.0, use_imu=False, datum=list(DATUM))
    assert "imu_received" not in drive(rig, simulated, ["/odom", "/gps/fix"])
    assert errors(rig, simulated)[1] < 0.05
    assert not rig.node.count_subscribers(f"{rig.namespace}/imu")


@pytest.mark.parametrize(
    "settings", [{"input": "odometry"}, {"input": "odometry", "origin": "front_end"}, {}]
)
def test_a_robot_that_stands_has_its_place_and_no_heading(start, settings):
    rig, at = start(datum=list(DATUM), **settings), pose((0, 0, 30), (7, 8, 0))
    corrected = rig.listen(Odometry, "rotavg/odometry")
    rig.send([cdr(robot.fix(0, (100, -20, 3)))], "fix", NavSatFix)

    def has_come():
        rig.send([cdr(robot.odometry(1, at))], "odom")
        return corrected and corrected[-1].pose.covariance[35] > 3

    rig.wait(has_come)
    assert xyz(corrected[-1].pose.pose.position) == pytest.approx((100, -20, 3), abs=1e-6)
    assert corrected[-1].pose.covariance[0] == pytest.approx(0.02**2, rel=0.01)
    place = rig.latest(NavSatFix, "rotavg/fix")
    geodetic = np.array([[place.latitude, place.longitude, place.altitude]])
    assert DATUM.to_enu(geodetic)[0] == pytest.approx((100, -20, 3), abs=1e-6)

    if settings:  # It turns on the spot, which makes keyframes and still shows no heading.
        rig.send([cdr(robot.fix(tick, (100, -20, 3))) for tick in (2, 3)], "fix", NavSatFix)
        rig.send([cdr(robot.odometry(k, at @ pose((0, 0, 15 * k)))) for k in (2, 3)], "odom")
        assert rig.solved()["priors"] == 2
        newest = rig.latest(PoseWithCovarianceStamped, "rotavg/pose_with_covariance").pose
        assert xyz(newest.pose.position) == pytest.approx((100, -20, 3), abs=0.01)
        assert newest.covariance[35] > 3 and 1e-4 < newest.covariance[0] < 1e-3


def test_a_stamped_heading_turns_the_map(start):
    rig, simulated = start(*ROBOT_YAML), Robot(on_tf=False, hills=0.0)
    true, variances = truth(0.0), [UNMEASURED] * 5 + [1e-5]
    headings = [cdr(robot.absolute_pose(k, at, variances)) for k, at in enumerate(true)]
    rig.send(headings, "absolute_pose", PoseWithCovarianceStamped)
    assert drive(rig, simulated)["absolute_pose_used"] > 200
    first, later = (rig.path().poses[row] for row in (0, 70))
    tick = round((seconds(later) - robot.START_S) * robot.RATE)
    way, true_way = xyz(later.pose.position) - xyz(first.pose.position), true[tick].t - true[0].t
    assert math.dist(way[:2], true_way[:2]) < 0.2


def test_replay_gives_the_node_a_bags_sensors_and_links(tmp_path):
    simulated = Robot(SIDEWAYS, ANTENNA, fix_late_s=0.4)
    bag, out = robot.write_bag(tmp_path / "bag", simulated.messages()), tmp_path / "out.tum"
    flags = "--rate=0", "--fix-delay=0.4", "--datum", *map(str, DATUM)
    done = run(*installed("rotavg"), "replay", bag, "-o", out, *flags)
    assert done.returncode == 0, done.stderr
    poses = read_trajectory(out)
    tilt, metres = simulated.errors(poses.stamps_ns, poses.quats_xyzw, poses.positions)
    assert tilt < 0.5 and metres < 0.05


def test_a_misspelt_parameter_is_named(start):
    rig = start(keyframe_distanse=1.0, camera_height=1.65)
    assert rig.stop() == 0
    assert "'keyframe_distanse' is unknown, and is ignored; is it keyframe_distance?" in rig.log
    assert "camera_height" not in rig.log  # The front-end may share the file.
