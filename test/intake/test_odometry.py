"""Absolute odometry that goes on, is played again, or starts again."""

import numpy as np
import pytest

import laps
from rotavg_ros import Backend, Edge
from rotavg_ros.core.algebra.poses import ORIGIN
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.intake.odometry_input import OdometryInput
from rotavg_ros.intake.settings import Keyframing

SETTINGS = Keyframing(keyframe_distance=3.0, keyframe_angle_deg=30)
POSES = laps.chained(laps.steps(drift=0.0015), ORIGIN)  # They end six metres from where they began.
OTHER = laps.chained(laps.elsewhere(), ORIGIN)


class Graph:
    def __init__(self, resumed=None):
        self.backend, self.reckoning, self.warnings = Backend(), DeadReckoning(), []
        self.input, self.warn = OdometryInput(self), self.warnings.append
        if resumed:
            self.reckoning.origins.update(resumed.reckoning.origins)
            for edge in resumed.backend.edges():
                self.add(edge)
            self.input.resume(self.backend.edges(), self.reckoning)

    def add(self, edge):
        if self.backend.add_edge(edge):
            self.reckoning.add(edge)

    def set_odom_pose(self, key, pose, stamp_ns=None):
        self.reckoning.set_odom_pose(key, pose)

    def play(self, poses, frame=0):
        for k, pose in enumerate(poses):
            self.input.keyframes.add(laps.stamp_ns(frame + k), pose, SETTINGS)
        return self

    def sizes(self):
        return np.bincount(self.backend.trajectory().components).tolist()


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize("frame", [201, 230, 0, -500], ids=["at once", "soon", "same", "earlier"])
@pytest.mark.parametrize("lost", [0, 1])
def test_odometry_that_starts_again_is_not_joined(resumed, frame, lost):
    graph = Graph().play(POSES)
    graph = (Graph(graph) if resumed else graph).play(OTHER[lost:], frame + lost)
    assert graph.sizes() == [67, *Graph().play(OTHER[lost:]).sizes()]
    assert len(graph.warnings) == 1 and "started again" in graph.warnings[0]


def test_nor_where_it_begins_at_a_pose_of_its_own():
    start = laps.planar(50, -7, 1.0)
    graph = Graph().play(laps.chained(laps.steps(), start))
    assert len(graph.play(laps.chained(laps.elsewhere(), start), 210).sizes()) == 2


@pytest.mark.parametrize("resumed", [False, True])
def test_a_simulation_that_runs_again_with_other_noise_is_a_new_drive(resumed):
    graph = Graph().play(POSES)
    graph = Graph(graph) if resumed else graph
    for drift in (0.00151, 0.00152):
        graph.play(laps.chained(laps.steps(drift=drift), ORIGIN))
    assert graph.sizes() == [67, 67, 67]


@pytest.mark.parametrize("resumed", [False, True])
def test_a_replay_of_both_drives_adds_nothing(resumed):
    graph = Graph().play(POSES).play(OTHER)
    sizes = graph.sizes()
    graph = Graph(graph) if resumed else graph
    assert graph.play(POSES).play(OTHER).sizes() == sizes


SQUARE = [laps.planar(0, 0, 0)]
for k in range(1, 81):
    SQUARE.append(SQUARE[-1] @ laps.planar(1, 0, np.pi / 2 * (k % 10 == 0)))


@pytest.mark.parametrize(
    "poses",
    [
        laps.chained(laps.steps(drift=0), ORIGIN),
        SQUARE,
        [laps.planar(x, 0, 0) for x in [0] * 20 + [0, 1, 2, 3, 4, 3, 2, 1] * 4 + [0] * 20],
    ],
    ids=["circle", "square", "to and fro"],
)
def test_a_robot_may_drive_through_its_start(poses):
    graph = Graph().play(poses)
    assert len(graph.sizes()) == 1 and not graph.warnings


def test_a_short_gap_is_bridged_also_across_a_restart_of_the_node():
    assert len(Graph().play(POSES[:90]).play(POSES[95:], 95).sizes()) == 1
    assert len(Graph(Graph().play(POSES[:90])).play(POSES[93:], 93).sizes()) == 1


def test_a_loop_waits_for_the_present_drive_unless_it_names_an_earlier_one():
    graph = Graph().play(POSES).play(OTHER[:20])
    graph.input.add_loop(Edge("drive1/103.0", "106.0", (0, 0, 0, 1), (0, 0, 0)))
    assert len(graph.input.waiting_loops) == 1
    graph.play(OTHER[20:], 20).input.retry_oldest_loop()
    loop = graph.backend.edges()[-1]
    assert (loop.source, loop.target) == (laps.stamp_ns(30), f"drive2/{laps.stamp_ns(60)}")
