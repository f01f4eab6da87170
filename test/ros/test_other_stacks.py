"""TF, Kimera and RTAB-Map, with really generated message types."""

import importlib.machinery
import sys

import numpy as np
import pytest
from geometry_msgs.msg import Transform, TransformStamped, Vector3

import laps
from rotavg_ros.core.measurements.edge import pose_of_edge
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.odometry import checked_pose
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.wire.conversions import header, pose_message

from .harness import node_command, positions, run, seconds

START = laps.planar(3, 4, 0.5)
ODOMETRY = laps.chained(laps.steps(), START)


def transform_message(pose):
    x, y, z = pose.t.tolist()
    return Transform(translation=Vector3(x=x, y=y, z=z), rotation=pose_message(pose).orientation)


def skip_if_installed(package):
    path = [folder for folder in sys.path if "/d/messages/" not in folder]
    if importlib.machinery.PathFinder.find_spec(package, path):
        pytest.skip(f"{package} is installed here")


def assert_corrects_the_odometry(rig):
    """In the front-end's own frame."""
    assert laps.error(np.array([START.inverse().apply(p) for p in positions(rig.path())])) < 1
    rig.assert_chain_gives_the_newest_pose(ODOMETRY[-1])


def test_without_tf2_msgs_the_node_says_so_once(rig):
    skip_if_installed("tf2_msgs")
    corrections = rig.listen(TransformStamped, "rotavg/map_to_odom")
    rig.wait(lambda: len(corrections) > 5)
    assert rig.log.count("tf2_msgs is not installed") == 1


def test_an_adapter_without_its_messages_names_the_package():
    skip_if_installed("rtabmap_msgs")
    done = run(*node_command(input="rtabmap"))
    assert done.returncode == 1 and "needs the package rtabmap_msgs" in done.stderr


def test_tf_and_intake_go_on_during_a_solve_and_tf_can_be_switched_off(start, generated):
    from tf2_msgs.msg import TFMessage

    rig = start(env=generated, odom_frame="vo")
    tf = rig.listen(TFMessage, "tf")
    rig.wait(lambda: len(tf) > 5)  # without any input
    (transform,) = tf[-1].transforms
    assert (transform.header.frame_id, transform.child_frame_id) == ("map", "vo")

    edges = laps.drive(2000)
    rig.send(edges[:-1])
    rig.status(lambda status: status["edges"] == len(edges) - 1)
    assert rig.set("gate", 6).successful  # Now there is a full solve to do.
    began, solving = rig.node.get_clock().now().nanoseconds / 1e9, rig.request("optimize")
    rig.send(edges[-1:])
    rig.wait(solving.done)
    ended = rig.node.get_clock().now().nanoseconds / 1e9
    rig.wait(lambda: seconds(tf[-1].transforms[0]) > ended + 0.2)
    times = np.array([seconds(message.transforms[0]) - 0.1 for message in tf])
    assert np.count_nonzero((began < times) & (times < ended)) >= 3
    assert rig.solved()["edges"] == len(edges)
    assert np.linalg.norm(checked_pose(tf[-1].transforms[0].transform).t) > 1

    assert rig.set("publish_tf", False).successful
    off = rig.node.get_clock().now().nanoseconds / 1e9
    rig.latest(TransformStamped, "rotavg/map_to_odom", lambda message: seconds(message) > off + 1)
    assert seconds(tf[-1].transforms[0]) < off + 0.5
    assert "tf2_msgs" not in rig.log


def test_kimera(start, generated, tmp_path):
    from pose_graph_tools_msgs.msg import PoseGraph, PoseGraphEdge, PoseGraphNode

    base = 2**63 + 5  # Keys may use all 64 bits.

    def link(edge, kind, **more):
        ends = {"key_from": base + edge.source, "key_to": base + edge.target}
        return PoseGraphEdge(type=kind, pose=pose_message(pose_of_edge(edge)), **ends, **more)

    def node(k, poses=ODOMETRY, frame=0):
        stamped = header(laps.stamp_ns(frame + k), "world")
        return PoseGraphNode(header=stamped, key=base + k, pose=pose_message(poses[k]))

    messages = []
    for edge in laps.drive():
        if edge.target - edge.source == 1:
            nodes = [node(edge.source), node(edge.target)]
            messages.append(PoseGraph(nodes=nodes, edges=[link(edge, 0)]))
        else:
            messages += [PoseGraph(edges=[link(edge, 1)])] * 2
    landmarks_and_mesh = [link(laps.edge(5, 900), kind) for kind in (2, 4, 5, 6)]
    bad = link(laps.edge(3, 4), 0)
    bad.pose.position.x = float("nan")
    messages.append(PoseGraph(edges=[*landmarks_and_mesh, bad, link(laps.false_loop(), 3)]))

    rig = start(env=generated, input="kimera", origin="front_end", save_prefix=tmp_path / "map")
    rig.send(messages, "pose_graph", PoseGraph)
    status = rig.solved()
    assert (status["keyframes"], status["loops_accepted"], status["loops_rejected"]) == (201, 21, 1)
    assert (status["edges_repeated"], status["messages_refused"]) == (21, 1)
    stamps = [nanoseconds(pose.header.stamp) for pose in rig.path().poses]
    assert stamps == [laps.stamp_ns(k) for k in range(201)]
    assert_corrects_the_odometry(rig)

    rotation_first = np.diag([1e-6, 2e-6, 3e-6, 1e-2, 2e-2, 3e-2])
    rotation_first[0, 4] = rotation_first[4, 0] = 1e-5
    other_robot = link(
        laps.edge(0, 1), 0, robot_from=1, robot_to=1, covariance=rotation_first.ravel()
    )
    rig.send([PoseGraph(edges=[other_robot])], "pose_graph")
    assert rig.solved()["components"] == 2
    assert rig.call("save").success
    saved = read_graph(tmp_path / "map.g2o").edges[-1].covariance
    np.testing.assert_allclose(saved, np.roll(rotation_first, 3, axis=(0, 1)), atol=1e-11)

    again = laps.elsewhere()
    own = laps.chained(again, laps.START)
    messages = [
        PoseGraph(header=header(e.stamp_ns, ""), nodes=[node(k, own, 900)], edges=[link(e, 0)])
        for k, e in enumerate(again)
    ]
    rig.send(messages, "pose_graph")
    assert rig.solved()["keyframes"] == 201 + 2 + 81
    rig.assert_chain_gives_the_newest_pose(own[-1])


def test_rtabmap(start, generated, tmp_path):
    from rtabmap_msgs.msg import Link, MapGraph

    variances = np.array([1e-4, 2e-4, 3e-4, 1e-6, 2e-6, 3e-6])

    def link(edge, kind):
        ends = {"from_id": edge.source + 1, "to_id": edge.target + 1}
        transform, information = transform_message(pose_of_edge(edge)), np.diag(1 / variances)
        return Link(type=kind, transform=transform, information=information.ravel(), **ends)

    def whole_graph(last, drive=None, odometry=ODOMETRY):
        edges = [edge for edge in drive or laps.drive() if edge.target <= last]
        links = [link(edge, 0 if edge.target - edge.source == 1 else 1) for edge in edges]
        links += [link(laps.edge(3, 40), kind) for kind in (5, 7)]
        links += [link(laps.edge(3, -9), 8)]
        # While it stands, RTAB-Map drops each new node again, but not the link to it.
        links += [link(laps.edge(last, last + k), 0) for k in range(1, 20)]
        own_correction = laps.planar(1, 2, 0.3)
        return MapGraph(
            header=header(laps.stamp_ns(last), "map"),
            map_to_odom=transform_message(own_correction),
            poses_id=list(range(1, last + 2)),
            poses=list(
                map(
                    pose_message,
                    [odometry[0], *(own_correction @ p for p in odometry[1 : last + 1])],
                )
            ),
            links=links[::-1],
        )

    rig = start(env=generated, input="rtabmap", origin="front_end", save_prefix=tmp_path / "map")
    rig.send([whole_graph(last) for last in (50, 120, 200, 200, 200)], "mapGraph", MapGraph)
    status = rig.solved()
    assert (status["keyframes"], status["edges"], status["loops_accepted"]) == (201, 221, 21)
    assert status["messages_refused"] == 0
    assert_corrects_the_odometry(rig)
    assert rig.call("save").success
    saved = read_graph(tmp_path / "map.g2o").edges[0].covariance
    np.testing.assert_allclose(saved.diagonal(), variances, rtol=1e-6)

    old, again = positions(rig.path()), laps.elsewhere()
    own = laps.chained(again, laps.START)
    rig.send([whole_graph(last, again, own) for last in (0, 1, 2, 80)], "mapGraph")
    status = rig.solved()
    assert (status["keyframes"], status["components"]) == (282, 2)
    assert "started again" in status["last_warning"]
    np.testing.assert_allclose(positions(rig.path())[:201], old, atol=0.05)
    rig.assert_chain_gives_the_newest_pose(own[-1])
