"""The map's origin, its axes, and map -> odom."""

import time

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock

import laps
from rotavg_ros import Edge
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import pose_of_edge
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.qos import latched

from .harness import odometry_message, positions, seconds, xyz

# A camera looks along the body's x, with its own x to the right and y down.
CAMERA = Poses(np.array([-0.5, 0.5, -0.5, 0.5]), np.zeros(3))
PITCHED = Poses(so3.exp(np.array([0.0, 0.1, 0.0])), np.zeros(3))


def mounted(edges, mount):
    poses = (mount.inverse() @ pose_of_edge(edge) @ mount for edge in edges)
    return [
        Edge(e.source, e.target, *p, stamp_ns=e.stamp_ns) for e, p in zip(edges, poses, strict=True)
    ]


def send(rig, kind, mount, own_poses):
    if own_poses:
        rig.send([odometry_message("odom", "b", p, k) for k, p in enumerate(own_poses)], "odom")
    loops = [laps.timed_loop(k, k + 100) for k in range(0, 101, 10)]
    rig.send(mounted(loops if kind == "odometry" else laps.drive(), mount))
    rig.solved()


@pytest.mark.parametrize(
    ("kind", "odom"),
    [("edges", None), ("edges", "camera"), ("edges", "body"), ("odometry", "camera")],
)
def test_with_camera_axes_the_chain_and_the_pose_agree(start, kind, odom):
    rig = start(input=kind, axes="camera_to_body")
    steps = laps.steps() if odom == "body" else mounted(laps.steps(), CAMERA)
    own = laps.chained(steps, laps.START if odom else ORIGIN)
    corrected = rig.listen(Odometry, "rotavg/odometry")
    send(rig, kind, CAMERA, own if odom else [])
    assert laps.error(positions(rig.path())) < 1
    rig.assert_chain_gives_the_newest_pose(own[-1], ORIGIN if odom == "body" else CAMERA)
    if odom:
        rig.send([odometry_message("odom", "b", own[-1], 201)], "odom")
        rig.wait(lambda: corrected and seconds(corrected[-1]) > 120.05)
        last, newest = corrected[-1].pose.pose, rig.path().poses[-1].pose
        np.testing.assert_allclose(xyz(last.position), xyz(newest.position), atol=1e-6)
        assert abs(last.orientation.w) == pytest.approx(abs(newest.orientation.w))
    assert not rig.solved()["warnings"]


@pytest.mark.parametrize("kind", ["edges", "odometry"])
def test_the_front_ends_level_world_stays_level_also_after_a_restart(start, tmp_path, kind):
    settings = {"input": kind, "origin": "front_end", "state_file": tmp_path / "map.db"}
    rig, own = (
        start(**settings),
        [pose @ PITCHED for pose in laps.chained(laps.steps(), laps.START)],
    )
    send(rig, kind, PITCHED, own)
    found = positions(rig.path())
    assert np.abs(found[:, 2]).max() < 0.01  # From the first keyframe, it would be two metres.
    assert laps.error(np.array([laps.START.inverse().apply(point) for point in found])) < 1
    rig.assert_chain_gives_the_newest_pose(own[-1])
    assert rig.stop() == 0

    rig = start(**settings, save_prefix=tmp_path / "map")
    assert rig.call("save").success
    np.testing.assert_allclose(positions(rig.path()), found, atol=1e-6)
    np.testing.assert_allclose(read_trajectory(tmp_path / "map.tum").positions, found, atol=1e-5)


def test_odometry_beside_edges_may_be_best_effort_and_a_strangers_is_noticed(start):
    rig = start()
    publisher = rig.node.create_publisher(Odometry, "odom", qos_profile_sensor_data)
    rig.status(
        lambda s: (
            publisher.publish(odometry_message("odom", "b", ORIGIN, -1)) or s["messages_received"]
        )
    )
    assert not rig.solved()["warnings"]
    for k, pose in enumerate(laps.chained(mounted(laps.steps(30), CAMERA), ORIGIN)):
        publisher.publish(odometry_message("odom", "b", pose, k))
    rig.send(laps.steps(30))
    rig.status(lambda status: "does not move as the edges do" in status["last_warning"])


@pytest.mark.parametrize("topic", ["tf", "tf_static"])
def test_a_second_publisher_of_map_to_odom_is_named(start, generated, topic):
    from tf2_msgs.msg import TFMessage

    def transform(parent, child):
        return TFMessage(
            transforms=[TransformStamped(header=header(1, parent), child_frame_id=child)]
        )

    rig = start(env=generated)
    other = rig.node.create_publisher(TFMessage, topic, latched())
    rig.wait(lambda: other.publish(transform("odom", "base_link")) or len(rig.statuses) > 2)
    assert not rig.status()["warnings"]
    status = rig.status(lambda s: other.publish(transform("map", "odom")) or s["warnings"])
    assert "publish_tf" in status["message"] and f"/{topic}." in status["message"]


def test_the_lead_follows_the_clocks_rate(start):
    rig, began = start(use_sim_time=True), time.monotonic()
    clock, ahead = rig.node.create_publisher(Clock, "clock", 1), []

    def now():
        return 1000 + 10 * (time.monotonic() - began)

    def tick():
        clock.publish(Clock(clock=header(round(now() * 1e9), "").stamp))
        return len(ahead) > 100

    rig.node.create_subscription(
        TransformStamped, "rotavg/map_to_odom", lambda m: ahead.append(seconds(m) - now()), 1
    )
    rig.wait(tick)
    assert 0.2 < np.median(ahead[50:]) < 2  # With a fixed lead, it is at most 0.1.
