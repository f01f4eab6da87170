"""The mode localization, through the node."""

import numpy as np
import pytest
from core.test_localization import step
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped
from std_msgs.msg import String
from visualization_msgs.msg import MarkerArray

import laps
from benchmarks.situations import changed
from rotavg_ros.formats.odometry import checked_pose
from rotavg_ros.formats.state import Journal, read_state
from rotavg_ros.ros.wire.conversions import header, pose_message
from rotavg_ros.ros.wire.qos import latched

from .harness import node_command, odometry_message, positions, run, xyz


@pytest.fixture
def stored(tmp_path):
    journal = Journal(tmp_path / "map.db")
    journal.append(laps.drive())
    journal.close()
    return journal.path


def near(rig, frame):
    rig.path(lambda path: np.linalg.norm(positions(path)[-1] - laps.truth(frame).t) < 0.3)


def odometry(frames, origin=laps.START):
    return [odometry_message("odom", "base_link", origin @ laps.truth(k), k) for k in frames]


def test_two_robots_share_a_map_and_leave_its_file_alone(start, stored):
    before = stored.read_bytes()
    rig, other = (start(state_file=stored, mode="localization") for _ in range(2))
    status = rig.status()
    assert status["localized"] == "false" and status["level"] == DiagnosticStatus.WARN
    assert "not been found" in status["message"]
    unsure = rig.latest(PoseWithCovarianceStamped, "rotavg/pose_with_covariance")
    assert unsure.pose.covariance[0] >= 1e6
    of_map = positions(rig.path())

    # This front-end counts its keys anew, and goes on for longer than the window.
    edges = []
    for k in range(1300):
        edges.append(changed(laps.edge(k + 30, k + 31), source=k, target=k + 1))
        if k % 10 == 0:
            place = (k + 30) % laps.LAP
            edges.append(
                changed(laps.edge(place, place + 1), source=f"drive1/{place}", target=k + 1)
            )
    rig.send([*edges, changed(laps.false_loop(), source="drive1/70", target=1300)])
    rig.send([changed(laps.edge(0, 1300), stamp_ns=laps.stamp_ns(1330))])
    near(rig, 1330)
    status = rig.status(lambda s: s.get("unused: on a keyframe that is no longer kept"))
    assert status["localized"] == "true" and status["loops_rejected"] == 1
    assert status["keyframes"] <= len(of_map) + 600
    assert np.array_equal(positions(rig.path())[: len(of_map)], of_map)
    rig.assert_chain_gives_the_newest_pose(laps.truth(30).inverse() @ laps.truth(1330))
    markers = rig.latest(MarkerArray, "rotavg/markers", qos=latched()).markers
    assert any("misses the robot's pose" in marker.text for marker in markers)

    # It starts once more, with keys that the node has long forgotten.
    anew = [laps.edge(k, k + 1, laps.planar(0.01, 0, 0)) for k in range(2060, 2065)]
    rig.send([changed(anew[k], source=k, target=k + 1) for k in range(5)])
    rig.status(lambda s: s["localized"] == "false")
    rig.send([changed(laps.edge(60, 60 + k), source="drive1/60", target=k) for k in (4, 5)])
    near(rig, 65)

    rig.send([String(data="reject 0 100")], "rotavg/overrule", String)
    rig.status(lambda s: "the map is fixed" in s["last_refusal"])
    rig.reset()
    assert rig.status(lambda s: s["localized"] == "false")["keyframes"] == len(of_map)
    assert other.status()["localized"] == "false"
    assert rig.stop() == other.stop() == 0
    assert stored.read_bytes() == before


def test_the_mode_changes_while_it_runs(start, tmp_path):
    file = tmp_path / "map.db"
    rig = start(state_file=file)
    assert "no map" in rig.set("mode", "localization").reason
    rig.send(laps.drive())
    assert rig.set("mode", "localization").successful
    before = file.read_bytes()
    assert rig.status(lambda s: s["mode"] == "localization")["localized"] == "true"
    rig.send(laps.steps(230)[200:])
    near(rig, 230)
    assert file.read_bytes() == before

    writer = Journal(file)
    assert "in use by another node" in rig.set("mode", "mapping").reason
    writer.close()
    assert rig.set("mode", "mapping").successful
    rig.send(laps.steps(240)[230:])
    status = rig.solved()
    assert (status["keyframes"], status["components"], status["mode"]) == (212, 1, "mapping")
    near(rig, 240)
    rig.assert_chain_gives_the_newest_pose(laps.chained(laps.steps(240), laps.truth(0))[-1])
    assert rig.set("mode", "localization").successful
    assert list(read_state(file).overrules.values()) == ["force"]
    assert len(read_state(file).edges) == len(laps.drive()) + 11

    writer = Journal(file)
    writer.append([step(0)])
    writer.close()
    assert "another node has changed" in rig.set("mode", "mapping").reason


def test_rviz_starts_a_standing_robot_and_loops_by_time_keep_it_in_the_map(start, tmp_path):
    file = tmp_path / "map.db"
    rig = start(state_file=file, input="odometry")
    rig.send(odometry(range(101)), "odom")
    rig.status(lambda s: s["keyframes"] == 101)
    rig.stop()

    rig, tomorrow = start(state_file=file, input="odometry", mode="localization"), 10_030
    origin, guess = laps.truth(tomorrow).inverse(), laps.truth(30) @ laps.planar(0.5, 0, 0)
    rig.send(odometry([tomorrow], origin), "odom")
    initial = PoseWithCovarianceStamped(header=header(0, "map"))
    initial.pose.pose = pose_message(guess)
    initial.pose.covariance = np.diag([0.25, 0.25, 0, 0, 0, 0.07]).ravel()
    rig.send([initial], "initialpose", PoseWithCovarianceStamped)
    rig.status(lambda s: s["localized"] == "true")
    map_T_odom = rig.latest(TransformStamped, "rotavg/map_to_odom").transform
    assert checked_pose(map_T_odom).t == pytest.approx(guess.t)

    poses = rig.listen(PoseStamped, "rotavg/pose")
    rig.wait(lambda: rig.node.count_publishers("rotavg/pose"))
    rig.send([laps.timed_loop(30, tomorrow)])
    rig.wait(
        lambda: poses and np.linalg.norm(xyz(poses[-1].pose.position) - laps.truth(30).t) < 0.1
    )
    rig.send(odometry(range(tomorrow + 1, tomorrow + 1201), origin), "odom")
    rig.status(lambda s: s["messages_received"] == 1203)
    near(rig, tomorrow + 1200)
    rig.send([laps.timed_loop(40, tomorrow + 10), laps.timed_loop(25, tomorrow + 1195)])
    status = rig.status(lambda s: s["loops_accepted"] and s["messages_refused"])
    assert "no longer kept" in status["last_refusal"] and not status["loops_waiting"]


@pytest.mark.usefixtures("ros")
def test_it_says_so_if_there_is_no_map(tmp_path):
    missing = tmp_path / "missing.db"
    result = run(*node_command(mode="localization", state_file=missing))
    assert result.returncode == 1 and "No such file" in result.stderr and not missing.exists()
