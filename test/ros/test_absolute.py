"""Gravity, GNSS, covariances and edits, through the node."""

import json
import math

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, Quaternion, Vector3
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, NavSatFix
from std_msgs.msg import String
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

import laps
from rotavg_ros import Prior
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.evaluation.runs import run_batch
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.g2o import g2o_lines
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.qos import latched

from .harness import installed, odometry_message, positions, run, seconds, xyz

DATUM, WORLD, ANTENNA = Datum(49.0, 8.4, 115.0), laps.planar(30, -20, 2.0), [0.5, 0.2, 1.5]
UPSIDE_DOWN = Poses(np.array([1.0, 0, 0, 0]), np.zeros(3))


def fix(frame, error=(0, 0, 0), status=0):
    point = (WORLD @ laps.truth(frame)).apply(np.array(ANTENNA)) + error
    message = NavSatFix(header=header(laps.stamp_ns(frame), "gps"), position_covariance_type=2)
    geodetic = DATUM.to_geodetic(point[None])[0]
    message.latitude, message.longitude, message.altitude = geodetic.tolist()
    message.position_covariance, message.status.status = 0.01 * np.eye(3).ravel(), status
    return message


def imu(frame, oriented):
    message = Imu(header=header(laps.stamp_ns(frame), "imu"))
    if oriented:  # Its heading is its own.
        x, y, z, w = (laps.planar(0, 0, frame) @ UPSIDE_DOWN).R.tolist()
        message.orientation = Quaternion(x=x, y=y, z=z, w=w)
    else:
        message.linear_acceleration = Vector3(x=3.0 * (50 < frame < 65), z=-9.81)
    return message


def world_error(points):
    return laps.error(np.array([WORLD.inverse().apply(point) for point in points]))


@pytest.mark.parametrize("kind", ["edges", "odometry"])
def test_fixes_and_gravity_place_the_map_and_are_kept(start, tmp_path, kind):
    settings = {"input": kind, "state_file": tmp_path / "map.db", "save_prefix": tmp_path / "map"}
    mounting = {"antenna": ANTENNA, "imu_rpy_deg": [180.0, 0.0, 0.0], "datum": list(DATUM)}
    rig = start(**settings, **mounting)
    fixes = [fix(k + 0.6, (15 * (40 < k < 60), 0, 0)) for k in range(1, 200, 5)]
    fixes[20].latitude = fixes[20].longitude = 0.0
    fixes[21].latitude, fixes[22].altitude, fixes[23].status.status = math.nan, math.nan, -1
    rig.send(fixes, "fix", NavSatFix)
    own = laps.chained(laps.steps(), ORIGIN)
    if kind == "edges":
        rig.send(laps.steps())
    else:
        rig.send([odometry_message("odom", "b", pose, k) for k, pose in enumerate(own)], "odom")
    rig.send([imu(k / 2, kind == "edges") for k in range(401)], "imu", Imu)
    status = rig.solved()
    assert (status["priors"], status["messages_refused"]) == (37 + 200, 2)
    assert status["priors_rejected"] >= 4
    found = positions(rig.path())
    assert world_error(found) < 0.2  # The odometry alone is four metres off.
    rig.assert_chain_gives_the_newest_pose(own[-1])
    place = rig.latest(NavSatFix, "rotavg/fix")
    local = DATUM.to_enu(np.array([[place.latitude, place.longitude, place.altitude]]))
    np.testing.assert_allclose(local[0], found[-1], atol=1e-6)
    markers = rig.latest(
        MarkerArray, "rotavg/markers", lambda a: len(a.markers) > 5, latched()
    ).markers
    assert [len(m.points) // 2 for m in markers[5:]] == [
        status["priors_accepted"],
        status["priors_rejected"],
    ]
    assert rig.stop() == 0

    rig = start(**settings)
    assert rig.call("save").success
    np.testing.assert_allclose(positions(rig.path()), found, atol=1e-4)
    line = json.loads((tmp_path / "map.geojson").read_text())["features"][0]["geometry"]
    assert line["coordinates"][-1] == pytest.approx(
        [place.longitude, place.latitude, place.altitude]
    )
    assert len(read_graph(tmp_path / "map.g2o").priors) == 237


def test_a_fix_moves_the_live_pose_and_the_first_one_is_the_datum(rig):
    rig.send(laps.steps(3))
    rig.send([fix(3)], "fix", NavSatFix)
    rig.path(lambda path: len(path.poses) == 4 and np.abs(positions(path)[-1]).max() < 1e-3)
    assert rig.status(lambda status: status["datum"])["datum"].startswith("48.999")


def test_replay_carries_priors_and_overrules(tmp_path):
    edges = [*laps.drive(), laps.false_loop()]
    priors = [
        Prior(k, (WORLD @ laps.truth(k)).apply(np.ones(3)), offset=(1, 1, 1))
        for k in range(0, 200, 4)
    ]
    more = GraphFile([], priors=priors, overrules={edges[100]: "reject"})
    (graph := tmp_path / "in.g2o").write_text("\n".join(g2o_lines(None, edges, more)) + "\n")
    flags = "-o", tmp_path / "out.g2o", "--rate=0", "--plot", tmp_path / "map.svg"
    done = run(*installed("rotavg"), "replay", graph, *flags)
    assert done.returncode == 0 and "20 loops accepted, 2 rejected" in done.stdout, done.stderr
    assert "priors: 50 accepted" in done.stdout and "moved from the odometry" in done.stdout
    assert "rejected loops (2)" in (tmp_path / "map.svg").read_text()
    assert world_error(read_trajectory(tmp_path / "out.g2o").positions) < 0.3


def test_the_covariance_is_the_engines_and_shrinks_with_a_loop(rig):
    corrected = rig.listen(Odometry, "rotavg/odometry")
    poses = rig.listen(PoseWithCovarianceStamped, "rotavg/pose_with_covariance")
    rig.send(laps.steps(100))
    rig.wait(lambda: poses and seconds(poses[-1]) == 110)
    before = poses[-1].pose.covariance.reshape(6, 6)
    np.testing.assert_allclose(
        before, run_batch(laps.steps(100)).backend.covariance(100), rtol=0.3, atol=1e-3
    )
    rig.send([laps.edge(0, 100)])
    rig.wait(lambda: poses[-1].pose.covariance[0] < before[0, 0] / 3)
    rig.solved()
    last = laps.chained(laps.steps(100), ORIGIN)[-1]
    rig.wait(lambda: rig.send([odometry_message("odom", "base", last, 100)], "odom") or corrected)
    covariance = corrected[-1].pose.covariance.reshape(6, 6)
    assert np.linalg.eigvalsh(covariance)[0] > 0 and covariance[0, 0] < before[0, 0] / 3
    assert (
        poses[-1].header.frame_id == "map"
        and np.linalg.norm(xyz(poses[-1].pose.pose.position)) < 0.3
    )


def test_overrules_take_effect_survive_a_restart_and_can_be_undone(start, tmp_path):
    def overrule(text):
        rig.send([String(data=text)], "rotavg/overrule", String)
        return rig.solved()

    def reasons():
        array = rig.latest(MarkerArray, "rotavg/markers", lambda a: len(a.markers) > 6, latched())
        return [marker.text for marker in array.markers if marker.ns == "reasons"]

    rig = start(state_file=tmp_path / "map.db")
    rig.send([*laps.drive(), laps.false_loop()])
    assert overrule("reject 100 0")["loops_rejected"] == 2
    first, second = reasons()
    assert first.startswith("0 -> 100: off by 0.") and first.endswith("(overrule: reject)")
    assert second.startswith("20 -> 170: off by 40.") and "deg" in second and "sigma" in second
    for text, cause in [
        ("reject 3 77", "no such edge"),
        ("drop 0 1", "reject, force"),
        ("'", "two keys"),
    ]:
        assert cause in overrule(text)["last_refusal"]
    rig.send([laps.edge(3, 4)], "rotavg/replace")
    assert overrule("force 20 170")["edges_overruled"] == 3
    before = positions(rig.path())
    assert rig.stop() == 0

    rig = start(state_file=tmp_path / "map.db")
    assert (rig.solved()["edges_overruled"], rig.solved()["edges"]) == (3, 223)
    np.testing.assert_allclose(positions(rig.path()), before, atol=1e-6)
    assert overrule("auto 20 170")["edges_overruled"] == 2
    assert laps.error(positions(rig.path())) < 1
    assert rig.stop() == 0
    assert sorted(read_graph(tmp_path / "map.db").overrules.values()) == ["reject", "replaced"]


def test_rtabmaps_gravity_links_level_the_map(start, generated):
    from rtabmap_msgs.msg import Link, MapGraph

    pitch = so3.exp(np.array([0.0, 0.2, 0.0]))
    graph = MapGraph(poses_id=[1, 2], poses=[odometry_message(0, 1).pose.pose] * 2)
    graph.links = [Link(from_id=1, to_id=2), Link(from_id=1, to_id=1, type=9)]
    graph.links[0].transform.translation.x = 1.0
    graph.links[1].transform.rotation = Quaternion(y=pitch[1], w=pitch[3])
    rig = start(env=generated, input="rtabmap")
    rig.send([graph, graph], "mapGraph", MapGraph)
    assert rig.solved()["priors"] == 1
    np.testing.assert_allclose(positions(rig.path())[1], [np.cos(0.2), 0, -np.sin(0.2)], atol=1e-3)


def test_rejections_and_overrules_are_logged_and_reported_with_their_reasons(start):
    rig = start()
    rig.send([*laps.drive(), *(laps.false_loop(k, 150 + 3 * k) for k in range(1, 16, 3))])
    rig.send([String(data="reject 0 100")], "rotavg/overrule", String)
    report = json.loads(rig.ask(Trigger, "report", Trigger.Request()).message)
    assert report["status"]["loops_rejected"] == len(report["edges"]) == 6
    rig.wait(lambda: "Overrule: the edge 0 -> 100 is now reject" in rig.log)
    rig.wait(lambda: "Rejected the edge 1 -> 153: it misses by" in rig.log)
    array = rig.latest(MarkerArray, "rotavg/markers", lambda a: len(a.markers) > 10, latched())
    assert report["edges"][-1]["reason"] in array.markers[-1].text
