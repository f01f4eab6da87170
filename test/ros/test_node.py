"""Topics, services and parameters of the node."""

import json
import signal
import sys
from dataclasses import asdict

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import DescribeParameters
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from visualization_msgs.msg import Marker, MarkerArray

import laps
from rotavg_ros import Config, Edge
from rotavg_ros.core.algebra.poses import ORIGIN
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.odometry import checked_pose
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.backend.settings import Tuning, Wiring
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.qos import latched

from .harness import ROOT, node_command, odometry_message, positions, run, seconds, xyz

DEFAULTS = asdict(Wiring()) | asdict(Tuning()) | asdict(Config())


def test_the_example_front_end_gets_corrected_poses(rig):
    done = run(sys.executable, ROOT / "examples/minimal_front_end.py", *rig.ros_arguments)
    assert done.returncode == 0, done.stderr

    def on_the_circle(path):  # The odometry alone strays 0.4 m from it, and ends 2.4 m off.
        points = positions(path)
        return len(points) == 121 and np.linalg.norm(points[[60, 120]], axis=1).max() < 0.1

    path = rig.path(on_the_circle)  # No service is called: the path follows by itself.
    assert np.abs(np.linalg.norm(positions(path) - (0, 10, 0), axis=1) - 10).max() < 0.3
    assert path.header.frame_id == "map"


def test_a_pose_comes_with_every_keyframe_and_after_a_loop(rig):
    poses = rig.listen(PoseStamped, "rotavg/pose")
    rig.send([laps.edge(0, 1)])

    def heard():  # A repeated optimisation publishes the pose again, until discovery is through.
        return rig.call("optimize") and poses

    rig.wait(heard)
    rig.send(laps.steps(laps.LAP)[1:])
    rig.wait(lambda: nanoseconds(poses[-1].header.stamp) == laps.stamp_ns(laps.LAP))
    stamps = {nanoseconds(pose.header.stamp) for pose in poses}
    assert stamps == {laps.stamp_ns(k) for k in range(1, laps.LAP + 1)}
    assert np.linalg.norm(xyz(poses[-1].pose.position)) > 1.5
    rig.send([laps.edge(0, laps.LAP)])
    rig.wait(lambda: np.linalg.norm(xyz(poses[-1].pose.position)) < 0.5)
    assert float(rig.status(lambda status: status["latency_ms_p99"])["latency_ms_p99"]) > 0


def test_a_burst_loses_no_edge_and_matches_the_batch_solution(rig):
    edges = laps.drive(300) + laps.steps(6000)[300:]
    rig.send(edges)
    status = rig.solved()
    assert (status["keyframes"], status["edges"]) == (6001, len(edges))
    path = rig.path()
    np.testing.assert_allclose(positions(path), laps.batch_positions(edges), atol=0.05)
    stamps = [nanoseconds(pose.header.stamp) for pose in path.poses]
    assert stamps == [laps.stamp_ns(k) for k in range(6001)]


def test_markers_colour_loops_by_verdict(rig):
    rig.send([*laps.drive(), laps.false_loop()])
    status = rig.solved()
    assert (status["loops_accepted"], status["loops_rejected"]) == (21, 1)
    array = rig.latest(
        MarkerArray, "rotavg/markers", lambda array: array.markers[3].points, latched()
    )
    markers = {marker.ns: marker for marker in array.markers[:5]}
    counts = {name: len(marker.points) // 2 for name, marker in markers.items()}
    assert counts == {"odometry": 200, "near": 0, "accepted": 21, "rejected": 1, "pending": 0}
    assert markers["pending"].action == Marker.DELETE
    assert markers["rejected"].color.r > 0.5 > markers["accepted"].color.r
    ends = [xyz(point) for point in markers["rejected"].points]
    np.testing.assert_allclose(ends, positions(rig.path())[[20, 170]])


def test_map_to_odom_takes_the_odometry_to_the_corrected_pose(rig):
    # The loop brings keyframe 200 first, and must not be taken for the odometry.
    *edges, last_step, last_loop = laps.drive()
    rig.send([*edges, last_loop, last_step])
    rig.solved()
    corrected, odometry = positions(rig.path())[-1], laps.chained(laps.steps(), ORIGIN)[-1]
    assert np.linalg.norm(corrected - odometry.t) > 2
    message = rig.latest(TransformStamped, "rotavg/map_to_odom")
    assert (message.header.frame_id, message.child_frame_id) == ("map", "odom")
    np.testing.assert_allclose((checked_pose(message.transform) @ odometry).t, corrected, atol=1e-6)


def test_save_writes_graph_and_trajectory_or_says_why_not(rig, tmp_path):
    assert rig.set("save_prefix", str(tmp_path / "my map")).successful
    assert "nothing to save" in rig.call("save").message
    rig.send(laps.drive())
    assert rig.call("save").success
    assert sorted(path.name for path in tmp_path.iterdir()) == ["my map.g2o", "my map.tum"]
    assert len(read_graph(tmp_path / "my map.g2o").edges) == len(laps.drive())
    saved = read_trajectory(tmp_path / "my map.tum").positions
    np.testing.assert_allclose(saved, positions(rig.path()), atol=1e-5)
    rig.set("save_prefix", str(tmp_path / "my map.tum" / "below a file"))
    response = rig.call("save")
    assert not response.success and "below a file" in response.message


def test_reset_starts_over(rig):
    rig.send(laps.drive())
    rig.reset()
    assert not rig.path().poses
    rig.send([laps.edge(0, 1)])
    assert rig.solved()["keyframes"] == 2


def test_every_parameter_is_described_and_in_the_default_file_and_the_docs(rig):
    request = DescribeParameters.Request(names=list(DEFAULTS))
    descriptors = rig.ask(DescribeParameters, "describe_parameters", request).descriptors
    assert [d.name for d in descriptors if d.description] == list(DEFAULTS)
    written = yaml.safe_load((ROOT / "config/default.yaml").read_text())
    assert written["/**"]["ros__parameters"] == json.loads(json.dumps(DEFAULTS))
    page = (ROOT / "docs/node.md").read_text()
    assert [name for name in DEFAULTS if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("gate", -1.0, "gate must be between"),
        ("gate", float("nan"), "gate must be between"),
        ("tf_rate", "fast", "tf_rate must be of type float"),
        ("cost", "l3", "cost must be one of"),
        ("filter", "ransac", "needs method 'paper'"),
        ("state_file", "late.db", "read-only"),
    ],
)
def test_an_invalid_value_is_refused_with_the_reason(rig, name, value, reason):
    result = rig.set(name, value)
    assert not result.successful and reason in result.reason


def test_a_changed_parameter_takes_effect_without_new_edges(rig):
    rig.send(laps.drive())
    rig.solved()
    before = positions(rig.path())
    try:
        assert rig.set("method", "paper").successful
        rig.path(lambda path: np.abs(positions(path) - before).max() > 1e-4)
    finally:
        assert rig.set("method", "robust").successful


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-p", "gate:=0"], "gate must be between"),
        (["--params-file", "no such file"], "no such file"),
    ],
)
def test_a_bad_start_gives_the_cause_without_a_traceback(arguments, cause):
    done = run(*node_command(*arguments))
    assert done.returncode and cause in done.stderr and "Traceback" not in done.stderr


def test_kitti_configuration_with_remapping_simulated_time_and_ctrl_c(start):
    rig = start(
        "--params-file", ROOT / "config/kitti.yaml", "-r", "edges:=vo/edges", use_sim_time=True
    )
    # In camera axes: two metres ahead, then a quarter turn to the left, about -y.
    half = np.sqrt(0.5)
    rig.send([Edge("a", "b", (0, -half, 0, half), (0, 0, 2))], "vo/edges")
    rig.send([Edge("b", "c", (0, 0, 0, 1), (0, -1, 3))], "vo/edges")
    path = rig.path(lambda path: len(path.poses) == 3)
    np.testing.assert_allclose(positions(path), [[0, 0, 0], [2, 0, 0], [2, 3, 1]], atol=1e-9)
    np.testing.assert_allclose(checked_pose(path.poses[1].pose).R, (0, 0, half, half), atol=1e-9)

    clock = rig.node.create_publisher(Clock, "clock", 1)
    for now in (500, 20):  # The clock may jump back.

        def follows(message, now=now):
            clock.publish(Clock(clock=header(now * 10**9, "").stamp))
            return seconds(message) == pytest.approx(now + 0.1)

        rig.latest(TransformStamped, "rotavg/map_to_odom", follows)
    assert rig.stop(signal.SIGINT) == 0
    assert "Traceback" not in rig.log


def test_an_incompatible_publisher_is_named_and_a_parameter_admits_it(rig, start):
    publisher = rig.node.create_publisher(Odometry, "edges", qos_profile_sensor_data)
    rig.wait(lambda: "incompatible QoS (RELIABILITY" in rig.log)
    assert "best_effort" in rig.status(lambda s: "QoS" in s["last_warning"])["last_warning"]
    rig.node.destroy_publisher(publisher)

    lenient = start(qos_reliability="best_effort")
    publisher = lenient.node.create_publisher(Odometry, "edges", qos_profile_sensor_data)
    lenient.status(lambda status: publisher.publish(odometry_message(0, 1)) or status["edges"])
    assert lenient.stop(signal.SIGTERM) == 0
