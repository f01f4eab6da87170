"""`rotavg evaluate` on what the image front-end leaves: parts, and ids that count images."""

import json

import numpy as np
import pytest

from rotavg_ros import Edge, Prior, Trajectory
from rotavg_ros.cli.main import main
from rotavg_ros.evaluation.parts import split_into_parts

LEVEL = 0, 0, 0, 1


def write_graph(path, xs, steps):
    vertices = (f"VERTEX_SE3:QUAT {key} {x} 0 0 0 0 0 1\n" for key, x in enumerate(xs))
    edges = (f"EDGE_SE3:QUAT {key} {key + 1} 1 0 0 0 0 0 1\n" for key in steps)
    path.write_text("".join([*vertices, *edges]))
    return str(path)


def write_truth(path, count, per_metre):
    rows = (f"{1e9 + n / per_metre / 10:.3f} {n / per_metre} 0 0 0 0 0 1\n" for n in range(count))
    path.write_text("".join(rows))
    return str(path)


def test_each_part_is_scored_alone(tmp_path, capsys, caplog):
    graph = write_graph(tmp_path / "a.g2o", [0, 1, 1, 2, 3], steps=[0, 2, 3])
    assert main(["evaluate", graph, write_truth(tmp_path / "truth.tum", 5, 1), "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert "in 2 parts" in caplog.text and figures["estimate"]["position_m"] > 0.4
    assert [figures[f"part {n}"]["poses"] for n in (1, 2)] == [3, 2]
    assert figures["part 1"]["position_m"] == pytest.approx(0, abs=1e-9)


def test_fixes_join_parts():
    poses = Trajectory([0, 1, 2, 3], np.zeros((4, 3)), np.tile(LEVEL, (4, 1)))
    edges = [Edge(0, 1, LEVEL), Edge(2, 3, LEVEL)]
    fixes = [Prior(key, (0, 0, 0), covariance=np.eye(3)) for key in (0, 3)]
    assert [len(split_into_parts(poses, edges, fixes[:count])) for count in (1, 2)] == [2, 1]


def test_the_images_times_pair_ids_with_a_faster_truth(tmp_path, capsys, caplog):
    graph = write_graph(tmp_path / "a.g2o", range(4), steps=range(3))
    command = ["evaluate", graph, write_truth(tmp_path / "truth.tum", 40, 10), "--json"]
    (tmp_path / "rgb.txt").write_text("".join(f"{1e9 + n / 10} {n}.png\n" for n in range(4)))
    assert main([*command, "--times", str(tmp_path)]) == 0
    assert json.loads(capsys.readouterr().out)["corrected"]["position_m"] < 1e-6
    assert not caplog.text
    assert main(command) == 0
    assert "give their folder as --times" in caplog.text
