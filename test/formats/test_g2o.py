import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros import Backend, Edge, RotavgError
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.outputs import write_result

from .samples import QUAT, awkward_edges, plain

EDGE = "EDGE_SE3:QUAT 0 1 1 2 3 0 0 0 1"
UPPER = np.triu_indices(6)
UNIT = " ".join(map(str, np.eye(6)[UPPER]))


def entries(matrix):
    return " ".join(map(str, matrix[UPPER]))


def written(path, edges):
    backend = Backend()
    backend.add_edges(edges)
    write_result(path, backend.trajectory(), edges)
    return path


def test_21_distinct_information_entries_convert_and_come_back(file_of, tmp_path):
    information = np.zeros((6, 6))
    information[UPPER] = np.arange(1, 22)
    information = information + information.T + np.diag([100, 200, 300, 400, 500, 600])
    (edge,) = read_graph(file_of(f"{EDGE} {entries(information)}")).edges
    in_radians = np.linalg.inv(edge.covariance)
    assert in_radians[:3, :3] == pytest.approx(information[:3, :3])
    assert in_radians[:3, 3:] == pytest.approx(information[:3, 3:] / 2)
    assert in_radians[3:, 3:] == pytest.approx(information[3:, 3:] / 4)
    last = written(tmp_path / "out.g2o", [edge]).read_text().split()[-21:]
    assert list(map(float, last)) == pytest.approx(information[UPPER], rel=1e-11)


def test_absent_zero_and_singular_information(file_of, caplog):
    matrices = np.zeros((6, 6)), np.diag([0, 0, 0, 4, 4, 4]), np.ones((6, 6)), -np.eye(6)
    lines = [EDGE, *(f"{EDGE} {entries(matrix)}" for matrix in matrices)]
    absent, zero, rotation_only, singular, negative = read_graph(file_of("\n".join(lines))).edges
    for edge in absent, zero, singular, negative:
        assert (edge.covariance, edge.translation) == (None, (1, 2, 3))
    assert rotation_only.translation is None
    assert rotation_only.covariance[3:, 3:] == pytest.approx(np.eye(3))
    assert len(caplog.records) == 1
    assert "line 4" in caplog.text


def test_g2o_and_toro_order_2d_information_differently(file_of):
    text = "EDGE_SE2 0 1 1 2 0.5 10 1 2 20 3 30\nEDGE2 0 1 1 2 0.5 10 1 20 30 2 3\n"
    plane = np.linalg.inv([[10, 1, 2], [1, 20, 3], [2, 3, 30]])
    for edge in read_graph(file_of(text)).edges:
        assert edge.covariance[np.ix_([0, 1, 5], [0, 1, 5])] == pytest.approx(plane)
        assert edge.covariance[3, 3] == pytest.approx(plane[2, 2])
        assert Rotation.from_quat(edge.quat_xyzw).as_rotvec() == pytest.approx([0, 0, 0.5])
        assert edge.translation == (1, 2, 0)


def test_toro_3d_is_roll_pitch_yaw_with_information_in_radians(file_of):
    (edge,) = read_graph(file_of(f"EDGE3 0 1 1 2 3 0.1 0.2 0.3 {entries(4 * np.eye(6))}")).edges
    assert Rotation.from_quat(edge.quat_xyzw).as_euler("ZYX") == pytest.approx([0.3, 0.2, 0.1])
    assert edge.covariance == pytest.approx(np.eye(6) / 4)


def test_unknown_tags_give_one_warning_and_fix_gives_none(file_of, caplog):
    graph = read_graph(file_of(f"PARAMS_X 0 1 2\nFIX 0\n{EDGE}\nEQUIV 1 2\nEQUIV 2 3\n{EDGE}\n"))
    assert (len(graph.edges), graph.vertices) == (2, None)
    (record,) = caplog.records
    assert "'EQUIV' (2), 'PARAMS_X' (1)" in record.getMessage()
    assert "FIX" not in record.getMessage()


def test_fix_lines_give_the_fixed_keys(file_of):
    assert read_graph(file_of(f"#rotavg key 0 cam\nFIX 7\n{EDGE}\nFIX 0 7\n")).fixed == (7, "cam")
    assert read_graph(file_of("VERTEX_SE2 3 0 0 0\nFIX 3\n")).fixed == (3,)
    assert read_graph(file_of(EDGE)).fixed == ()


@pytest.mark.parametrize(("kind", "extra"), [("SWITCHABLE", "12"), ("MAXMIX", "0.01")])
@pytest.mark.parametrize(
    ("tag", "values"),
    [("EDGE_SE2", "1 2 0.5 10 1 2 20 3 30"), ("EDGE_SE3:QUAT", f"1 2 3 0 0 0.6 0.8 {UNIT}")],
)
def test_vertigo_loops_are_loops(file_of, caplog, tag, values, kind, extra):
    switch = "VERTEX_SWITCH 12 1\nEDGE_SWITCH_PRIOR 12 1 1\n"
    loop = f"{tag.removesuffix(':QUAT')}_{kind} 0 11 {extra} {values}"
    found, expected = read_graph(file_of(f"{switch}{loop}\n{tag} 0 11 {values}")).edges
    assert plain([found]) == plain([expected])
    assert not caplog.records


def test_any_key_survives_a_round_trip(tmp_path):
    graph = read_graph(written(tmp_path / "out.g2o", awkward_edges()))
    assert plain(graph.edges, stamps=False) == plain(awkward_edges(), stamps=False)
    assert {2**64 - 1, "007"} < set(graph.vertices.keys)


def test_a_variance_of_zero_is_written_as_finite_information(tmp_path):
    edge = Edge(0, 1, QUAT, (1, 0, 0), covariance=np.diag([0.1, 0.1, 0, 0, 0, 0.1]))
    (back,) = read_graph(written(tmp_path / "out.g2o", [edge])).edges
    assert back.covariance == pytest.approx(edge.covariance, abs=1e-5)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_SE3:QUAT 1 2 0 0", "found 4 values"),
        (f"{EDGE} 1 0 0", "found 12 values"),
        (EDGE, "cut off before its information"),
        ("EDGE_S", "cut off"),
        ("0 0 1 0", "expected a tag"),
        ("EDGE_SE2 1 2 0 x 0", "'x' is not a number"),
        ("EDGE_SE2 1 2 0 0 inf", "infinite"),
        ("EDGE_SE2 1 2.5 0 0 0", "'2.5' is not an id"),
        ("EDGE_SE2_SWITCHABLE 1 2 0 0 0", "a switch or weight"),
        ("EDGE_SE3:QUAT 1 2 0 0 0 0 0 0 0", "zero quaternion"),
        ("VERTEX_SE3:QUAT 1 0 0 0 0 0 0 3", "unit length"),
        ("VERTEX_SE2 1 0 0", "found 3 values"),
        ("#rotavg key 4 %ff", "percent-encoded"),
    ],
)
def test_a_wrong_line_gives_file_line_and_cause(file_of, line, cause):
    with pytest.raises(RotavgError, match=f"sample, line 3: .*{cause}"):
        read_graph(file_of(f"# drive\n{EDGE} {entries(np.eye(6))}\n{line}"))


def test_gtsam_opens_our_output(tmp_path):
    gtsam = pytest.importorskip("gtsam")
    edges = [*awkward_edges(), Edge(0, 5, QUAT, (1, 0, 0))]
    path = written(tmp_path / "out.g2o", edges)
    factors, values = gtsam.readG2o(str(path), True)
    assert (factors.size(), values.size()) == (5, 6)
    assert values.exists(2**64 - 1)
    assert factors.at(0).measured().translation() == pytest.approx([1, 2, 3])


@pytest.mark.parametrize(
    ("name", "edges", "vertices"),
    [
        ("formats/Balbianello.out", 0, 5),
        ("formats/EGs.txt", 888, 0),
        ("formats/Klaus3.g2o", 3, 3),
        ("formats/loop_3it_gps_gt.g2o", 0, 312),
        ("formats/ordered.g2o", 153, 140),
        ("formats/pose2example.txt", 12, 11),
        ("formats/pose3example-offdiagonal.txt", 1, 2),
        ("formats/robot_a.g2o", 52, 50),
        ("formats/sphere2500.txt", 4949, 0),
        ("formats/w100.graph", 300, 100),
        ("g2o/CSAIL.g2o", 1171, 0),
        ("g2o/input_INTEL_g2o.g2o", 1483, 1228),
        ("g2o/kitti_05.g2o", 2826, 0),
        ("g2o/parking-garage.g2o", 6275, 1661),
        ("g2o/smallGrid3D.g2o", 297, 125),
        ("g2o/sphere2500.g2o", 4949, 2500),
        ("g2o/torus3D.g2o", 9048, 5000),
    ],
)
def test_files_of_other_tools(data_dir, name, edges, vertices):
    graph = read_graph(data_dir / name)
    assert (len(graph.edges), len(graph.vertices or ())) == (edges, vertices)
    assert not any(edge.warning for edge in graph.edges)


def test_the_sphere_is_the_same_in_toro_and_g2o(data_dir):
    toro = read_graph(data_dir / "formats/sphere2500.txt").edges[0]
    g2o = read_graph(data_dir / "g2o/sphere2500.g2o").edges[0]
    assert toro.quat_xyzw == pytest.approx(g2o.quat_xyzw, abs=1e-5)
    assert toro.covariance.diagonal() == pytest.approx(g2o.covariance.diagonal(), rel=0.05)
