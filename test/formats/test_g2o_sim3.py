"""g2o's similarities, and the note that a graph is one camera's."""

import json

import numpy as np
import pytest
from core.test_monocular import in_drifting_units
from scipy.linalg import logm
from scipy.spatial.transform import Rotation

import laps
from rotavg_ros import RotavgError
from rotavg_ros.cli.main import main
from rotavg_ros.formats.g2o import g2o_lines
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory

IDENTITY = " ".join(map(str, np.eye(7)[np.triu_indices(7)]))


def logarithm(quat_xyzw, translation, scale):
    """As g2o writes it: rotation, translation, scale."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = scale * Rotation.from_quat(quat_xyzw).as_matrix(), translation
    log = logm(matrix).real
    return " ".join(map(str, [log[2, 1], log[0, 2], log[1, 0], *log[:3, 3], log[0, 0]]))


def read(tmp_path, text):
    (path := tmp_path / "in.g2o").write_text(text)
    return read_graph(path)


def test_an_edge_is_read_in_its_parents_unit(tmp_path):
    quat = Rotation.from_rotvec([0.3, -0.5, 1.0]).as_quat()
    values = logarithm(quat, (1, 2, 3), 2.0)
    entries = " ".join(map(str, np.diag([1e4] * 3 + [100] * 3 + [1])[np.triu_indices(7)]))
    vertex = f"VERTEX_SIM3:EXPMAP 1 {values} 700 700 320 240\n"
    graph = read(tmp_path, f"{vertex}EDGE_SIM3:EXPMAP 0 1 {values} {entries}\n")
    (edge,) = graph.edges
    assert graph.monocular and edge.quat_xyzw == pytest.approx(quat)
    assert edge.translation == pytest.approx((1, 2, 3))
    assert graph.vertices.positions[0] == pytest.approx((1, 2, 3))
    assert edge.covariance == pytest.approx(np.diag([0.04] * 3 + [1e-4] * 3))


@pytest.mark.parametrize(
    ("values", "cause"), [("0 0 0 1 0 0", "7 pose values"), ("0 0 0 1 0 0 1e9", "out of range")]
)
def test_a_bad_line_is_refused_with_its_number(tmp_path, values, cause):
    with pytest.raises(RotavgError, match=f"line 1.*{cause}"):
        read(tmp_path, f"EDGE_SIM3:EXPMAP 0 1 {values}\n")


def test_such_a_file_is_solved_as_one_cameras_and_so_is_its_result(tmp_path, capsys):
    edges = in_drifting_units(laps.drive(), 3.0)
    values = (logarithm(edge.quat_xyzw, edge.translation, 1.0) for edge in edges)
    pairs = zip(edges, values, strict=True)
    lines = (f"EDGE_SIM3:EXPMAP {e.source} {e.target} {v} {IDENTITY}\n" for e, v in pairs)
    (tmp_path / "0.g2o").write_text("".join(lines))
    for k in range(2):
        assert (
            main(["solve", str(tmp_path / f"{k}.g2o"), "-o", str(tmp_path / f"{k + 1}.g2o")]) == 0
        )
        assert laps.error(read_trajectory(tmp_path / f"{k + 1}.g2o").positions) < 1.5
    truth = [
        f"VERTEX_SE2 {k} {' '.join(map(str, 7 * laps.truth(k).t[:2]))} 0\n" for k in range(201)
    ]
    (tmp_path / "truth.g2o").write_text("".join(truth))
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path / "2.g2o"), str(tmp_path / "truth.g2o"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["corrected"]["position_m"] < 7


def test_without_the_setting_a_warning_names_it(tmp_path, caplog):
    (path := tmp_path / "in.g2o").write_text(
        "\n".join(g2o_lines(None, in_drifting_units(laps.drive(), 3.0)))
    )
    for flags, warns in ([], True), (["--monocular"], False):
        caplog.clear()
        assert main(["solve", str(path), "-o", str(tmp_path / "out.g2o"), *flags]) == 0
        assert ("use --monocular" in caplog.text) == warns
