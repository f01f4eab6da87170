"""Bags of absolute odometry, on a topic of its own or on TF."""

import numpy as np
import pytest

import laps
from rotavg_ros import Edge, RotavgError
from rotavg_ros.cli.main import main
from rotavg_ros.formats.bags import write_bag
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory

from .samples import plain


def solved(bag, *flags):
    output = bag.with_suffix(".tum")
    assert main(["solve", str(bag), "-o", str(output), *flags]) == 0
    return read_trajectory(output)


@pytest.mark.parametrize("topic", ["/odom", "/robot/wheels", "/tf"])
def test_odometry_needs_no_flag_and_its_loops_count(tmp_path, topic):
    result = solved(laps.odometry_bag(tmp_path / "bag", topic))
    assert result.stamps_ns.tolist() == [laps.stamp_ns(k) for k in range(201)]
    assert laps.error(result.positions) < 1  # The odometry is four metres off.


def test_keyframes_follow_the_flags_and_the_origin_can_be_kept(tmp_path):
    bag = laps.odometry_bag(tmp_path / "bag", loops=[])
    result = solved(bag, "--keyframe-distance=3", "--keyframe-angle-deg=30", "--origin=front_end")
    expected = [pose.t for pose in laps.chained(laps.steps(), laps.START)[::3]]
    np.testing.assert_allclose(result.positions, expected, atol=1e-5)
    assert main(["convert", str(bag), str(tmp_path / "graph.g2o")]) == 0
    assert len(read_graph(tmp_path / "graph.g2o").edges) == 200


@pytest.mark.parametrize("frames", [[(0.5, 100.5)], [(0, 100), (10, 110), (20, 120)]])
def test_few_loops_or_whole_seconds_are_still_times(tmp_path, frames):
    bag = laps.odometry_bag(tmp_path / "bag", loops=[laps.timed_loop(*pair) for pair in frames])
    assert len(read_graph(bag).edges) == 200 + len(frames)


def test_edges_beside_odometry_stay_edges_and_take_its_frame(tmp_path):
    bag = laps.odometry_bag(tmp_path / "bag", loops=laps.drive())
    assert plain(read_graph(bag).edges) == plain(laps.drive())
    first = solved(bag, "--origin=front_end").positions[0]
    np.testing.assert_allclose(first, laps.START.t, atol=1e-5)


@pytest.mark.parametrize(
    ("topics", "choice"), [(("/odom", "/truth"), "/truth"), (("/tf", "/tf"), "/tf:robot1")]
)
def test_doubt_names_the_flag_that_ends_it(tmp_path, topics, choice):
    bag = laps.odometry_bag(tmp_path / "bag", *topics)
    with pytest.raises(RotavgError, match="--topic"):
        read_graph(bag)
    assert len(read_graph(bag, choice).edges) == 211


def test_the_nodes_own_output_is_no_input(tmp_path):
    assert (
        len(read_graph(laps.odometry_bag(tmp_path / "b", "/odom", "/rotavg/odometry")).edges) == 211
    )


def test_what_is_left_out_or_missing_is_said(tmp_path, caplog):
    bag = laps.odometry_bag(tmp_path / "bag", loops=[laps.timed_loop(0.5, 900)])
    assert len(read_graph(bag).edges) == 200 and "left out 1 loops" in caplog.text
    standing = [Edge("odom", "base", (0, 0, 0, 1), (0, 0, 0), stamp_ns=k + 1) for k in range(20)]
    write_bag(tmp_path / "standing", standing)
    with pytest.raises(RotavgError, match="keyframe_distance"):
        read_graph(tmp_path / "standing")


def test_a_recorded_restart_gives_two_drives(tmp_path, caplog):
    write_bag(tmp_path / "bag", laps.drive() + laps.elsewhere())
    assert len(solved(tmp_path / "bag")) == 282 and "started again" in caplog.text


@pytest.mark.parametrize(("fix", "kept"), [("", 0), ("FIX 2\n", 2)])
def test_solve_keeps_the_first_or_the_fixed_vertex(tmp_path, fix, kept):
    vertices = "".join(f"VERTEX_SE2 {k} {10 + 2 * k} 5 0.5\n" for k in range(3))
    (graph := tmp_path / "in.g2o").write_text(
        f"{vertices}{fix}EDGE_SE2 0 1 1 0 0\nEDGE_SE2 1 2 1 0 0\n"
    )
    along = np.outer(np.arange(3) - kept, [np.cos(0.5), np.sin(0.5), 0])
    result = solved(graph, "--origin=front_end")
    np.testing.assert_allclose(result.positions, along + np.array([10 + 2 * kept, 5, 0]), atol=1e-6)
