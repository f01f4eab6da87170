"""A robot's second day, through the node."""

import sys

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus

import laps
from rotavg_ros import Edge
from rotavg_ros.core.algebra.poses import ORIGIN
from rotavg_ros.formats.graphs import read_graph

from .harness import odometry_message, positions, run


def first_day(start, state, **settings):
    rig = start(state_file=state, **settings)
    rig.send(laps.drive())
    rig.solved()
    old = positions(rig.path())
    assert rig.stop() == 0
    return old


def second_drive(key, old_key):
    """From frame 30 of the circle, with odometry that begins at zero, and loops to the old map."""
    steps = laps.steps(80, drift=0.002)
    edges, loops = [], []
    for step in steps:
        k, stamp = step.target, laps.stamp_ns(5000 + step.target)
        edges.append(Edge(key(k - 1), key(k), step.quat_xyzw, step.translation, stamp_ns=stamp))
        if k % 5 == 0:
            loops.append(Edge(old_key(30 + k), key(k), (0, 0, 0, 1), (0, 0, 0), stamp_ns=stamp))
    return edges, loops, laps.chained(steps, ORIGIN)[-1]


@pytest.mark.parametrize("node_too", [True, False])
@pytest.mark.parametrize("fresh", [False, True])
def test_a_new_drive_leaves_the_old_map_alone_and_joins_it_by_loops(
    start, rig, tmp_path, node_too, fresh
):
    if node_too:
        old, rig = first_day(start, tmp_path / "map.db"), start(state_file=tmp_path / "map.db")
    else:
        rig.send(laps.drive())
        rig.solved()
        old = positions(rig.path())
    names = (lambda k: 1000 + k, int) if fresh else (int, "drive1/{}".format)
    steps, loops, own_pose = second_drive(*names)
    rig.send(steps)
    status = rig.solved()
    assert (status["keyframes"], status["components"]) == (282, 2)
    assert status["level"] == DiagnosticStatus.WARN
    assert fresh or "started again" in status["message"]
    np.testing.assert_allclose(positions(rig.path())[:201], old, atol=0.02)
    rig.assert_chain_gives_the_newest_pose(own_pose)

    rig.send(loops)
    assert rig.solved()["components"] == 1
    assert laps.error(positions(rig.path())[201:], range(30, 111)) < 1
    rig.assert_chain_gives_the_newest_pose(own_pose)
    if node_too:
        assert rig.stop() == 0
        rig = start(state_file=tmp_path / "map.db")
    rig.send(laps.drive() + steps + loops)
    assert rig.solved()["edges"] == len(laps.drive() + steps + loops)
    rig.assert_chain_gives_the_newest_pose(own_pose)


def test_odometry_and_a_clock_that_start_again_invent_no_edge(start, tmp_path):
    def play(rig, steps, frame):
        poses = laps.chained(steps, ORIGIN)
        rig.send([odometry_message("odom", "b", p, frame + k) for k, p in enumerate(poses)], "odom")
        return rig.solved()["components"], poses[-1]

    settings = {"input": "odometry", "state_file": tmp_path / "map.db"}
    rig = start(**settings)
    assert play(rig, laps.steps(), 0)[0] == 1
    assert rig.stop() == 0
    rig = start(**settings)
    assert play(rig, laps.steps(drift=0.0015), 220)[0] == 2
    components, own_pose = play(rig, laps.steps(drift=0.0012), 0)
    assert components == 3 and rig.solved()["keyframes"] == 603
    rig.assert_chain_gives_the_newest_pose(own_pose)


def test_the_released_parameters_state_file_and_front_end_work(start, released, tmp_path):
    (state := tmp_path / "state.db").write_bytes((released / "state_v1.db").read_bytes())
    rig = start("--params-file", released / "default.yaml", state_file=state)
    before = rig.solved()
    assert before["edges"] == len(read_graph(released / "state_v1.g2o").edges)
    assert (tmp_path / "state.db.v1").read_bytes() == (released / "state_v1.db").read_bytes()
    rig.reset()
    assert (
        run(sys.executable, released / "minimal_front_end.py", *rig.ros_arguments).returncode == 0
    )
    assert (rig.solved()["keyframes"], rig.solved()["loops_accepted"]) == (121, 13)


def test_the_second_releases_parameters_and_state_file_work(start, released, tmp_path):
    (state := tmp_path / "state.db").write_bytes((released / "state_v2.db").read_bytes())
    stored = read_graph(released / "state_v2.g2o")
    counts = start("--params-file", released / "default_2.yaml", state_file=state).solved()
    assert (counts["edges"], counts["priors"]) == (len(stored.edges), len(stored.priors))
    assert counts["edges_overruled"] == 1
