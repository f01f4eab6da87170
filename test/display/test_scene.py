"""The ground plane, the units, the summary and the plot."""

import numpy as np
import pytest
from PIL import Image, ImageColor

import laps
from benchmarks.situations import changed
from robot import pose
from rotavg_ros import Backend, Edge, Prior
from rotavg_ros.cli.main import main
from rotavg_ros.core.measurements.edge import pose_of_edge
from rotavg_ros.display import colours
from rotavg_ros.display.scene import Scene
from rotavg_ros.display.summary import summary

from .test_page import write


def solved(edges):
    backend = Backend()
    backend.add_edges(edges)
    backend.optimize()
    return backend


@pytest.mark.parametrize("mounting", [(0, 0, 0), (-90, 0, -90), (25, -40, 10)])
def test_the_ground_is_found_however_the_sensor_is_mounted(mounting):
    sensor = pose(mounting)
    moves = (sensor.inverse() @ pose_of_edge(edge) @ sensor for edge in laps.steps(80))
    scene = Scene.of(solved(Edge(k, k + 1, *move) for k, move in enumerate(moves)))
    assert np.ptp(scene.corrected[:, 2]) < 1e-6
    (a, b), (c, d) = np.diff(scene.corrected[[0, 10, 20], :2], axis=0)
    assert a * d - b * c > 0  # It turns left, so this is the view from above.


@pytest.mark.parametrize(("step", "unit", "end"), [(0.02, "cm", 20), (3, "m", 30), (900, "km", 9)])
def test_the_unit_suits_the_size(step, unit, end):
    scene = Scene.of(solved(Edge(k, k + 1, (0, 0, 0, 1), (step, 0, 0)) for k in range(10)))
    assert scene.unit[0] == unit and scene.corrected[-1] == pytest.approx([end, 0, 0])


def test_a_step_that_admits_to_a_gap_begins_a_drive():
    edges = [changed(edge, covariance=1e-4 * np.eye(6)) for edge in laps.steps(30)]
    edges[10] = changed(edges[10], covariance=1e4 * np.eye(6))
    assert Scene.of(solved(edges)).drives == [slice(0, 11), slice(11, 31)]


def test_the_summary_says_how_far_the_map_has_moved_and_what_is_suspicious():
    boastful = [changed(edge, covariance=1e-10 * np.eye(6)) for edge in laps.drive()]
    false = [laps.false_loop(k, 150 + k) for k in range(40)]
    backend = solved([*boastful, *false, *laps.elsewhere(key=lambda k: 1000 + k)])
    facts, suspicions = summary(backend.status(), Scene.of(backend))
    assert "moved from the odometry by up to 4" in facts[-1]
    text = " ".join(suspicions)
    assert "2 parts" in text and "most loops are rejected" in text and "times too small" in text
    backend = solved(laps.steps())
    facts, suspicions = summary(backend.status(), Scene.of(backend))
    assert "nothing has corrected it" in facts[-1] and not suspicions


@pytest.mark.parametrize("has_positions", [True, False])
def test_the_plot_shows_each_verdict_in_its_colour(tmp_path, has_positions):
    edges = [*laps.drive(), laps.false_loop()]
    fixes = [Prior(k, laps.truth(k).t + (k == 50) * np.array([9, 0, 0])) for k in range(0, 200, 5)]
    wanted = [colours.EDGES["accepted"], colours.EDGES["rejected"], colours.FIXES["rejected"]]
    if not has_positions:
        edges, fixes, wanted = [changed(edge, translation=None) for edge in edges], [], wanted[:2]
    source, plot = write(tmp_path / "$a^$.g2o", edges, priors=fixes), tmp_path / "map.png"
    assert main(["solve", str(source), "-o", str(tmp_path / "out.tum"), "--plot", str(plot)]) == 0
    with Image.open(plot) as picture:
        above_the_legend = np.array(picture.convert("RGB"), int)[:600].reshape(-1, 3)
    for colour in wanted:
        assert np.abs(above_the_legend - ImageColor.getrgb(colour)).sum(axis=1).min() < 40
