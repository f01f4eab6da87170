"""Priors, overrules and places on the Earth, in files."""

import json
from itertools import pairwise
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import laps
from rotavg_ros import Edge, RotavgError
from rotavg_ros.cli.main import main
from rotavg_ros.formats.g2o import g2o_lines
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.intake.geodesy import Datum

STEP = "EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1\n"
HALF = np.sqrt(0.5)


def information(*diagonal):
    return " ".join(map(str, np.diag(diagonal)[np.triu_indices(len(diagonal))]))


def solve(source, output, *flags):
    assert main(["solve", str(source), "-o", str(output), *map(str, flags)]) == 0
    return output


@pytest.mark.parametrize(
    ("lines", "second"),
    [
        (f"EDGE_SE3_PRIORXYZ 0 4 5 6 {information(1, 1, 1)}", (5, 5, 6)),
        (f"EDGE_SE3_PRIORXY 0 4 5 {information(1, 1)}", (5, 5, 0)),
        (f"EDGE_SE3_PRIORQUAT 0 {HALF} 0 0 {HALF} {information(1e4, 1e4, 1e4)}", (0, 1, 0)),
        (f"EDGE_SE3_PRIORVEC 0 0 0 -1 0.6 0 -0.8 {information(1e4, 1e4, 1e4)}", (0.8, 0, -0.6)),
        (f"EDGE_SE2_PRIOR 0 4 5 {np.pi / 2} {information(1, 1, 1e4)}", (4, 6, 0)),
        (f"EDGE_SE3_PRIOR 0 0 4 5 6 0 0 {HALF} {HALF} {information(*[1e4] * 6)}", (4, 6, 6)),
        (f"EDGE_SE3_PRIOR 0 0 4 5 6 0 0 {HALF} {HALF} {information(1, 0, 0, 0, 0, 0)}", (1, 5, 0)),
        (
            f"PARAMS_SE3OFFSET 3 0 0 2 0 0 {HALF} {HALF}\n"
            f"EDGE_SE3_PRIOR 0 3 4 5 6 0 0 {HALF} {HALF} {information(*[1e4] * 6)}",
            (5, 5, 4),
        ),
    ],
)
def test_each_tag_places_the_graph_and_survives_saving_and_a_bag(tmp_path, lines, second):
    (source := tmp_path / "in.g2o").write_text(f"{STEP}{lines}\n")
    saved = solve(source, tmp_path / "once.g2o")
    assert main(["convert", str(source), str(tmp_path / "bag")]) == 0
    for result in (
        saved,
        solve(saved, tmp_path / "twice.g2o"),
        solve(tmp_path / "bag", tmp_path / "b.g2o"),
    ):
        np.testing.assert_allclose(read_trajectory(result).positions[1], second, atol=0.02)


def test_a_broken_prior_names_its_line_and_an_empty_one_is_skipped(tmp_path, caplog):
    (path := tmp_path / "in.g2o").write_text(
        f"{STEP}EDGE_SE3_PRIORXY 0 nan 1 1 0 1\nEDGE_SE3_PRIORXY 0 1 1 0 0 0\n"
    )
    assert not read_graph(path).priors and "skipped 2 priors" in caplog.text
    path.write_text(f"{STEP}EDGE_SE3_PRIORXYZ 0 1 2 3\n")
    with pytest.raises(RotavgError, match=r"line 2: .* 6 information entries"):
        read_graph(path)


@pytest.mark.parametrize(
    "datum", [Datum(49, 8.4, 115), Datum(-33.9, 179.999, -20), Datum(89.9, -70, 3000)]
)
def test_the_local_frame_is_projs(datum):
    transformer = pytest.importorskip("pyproj").Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        f"+lat_0={datum.latitude} +lon_0={datum.longitude} +h_0={datum.altitude}"
    )
    points = np.random.default_rng(0).normal(0, [3e4, 3e4, 500], (50, 3))
    places = datum.to_geodetic(points)
    np.testing.assert_allclose(
        np.transpose(transformer.transform(*places.T[[1, 0, 2]])), points, atol=1e-4
    )
    np.testing.assert_allclose(datum.to_enu(places), points, atol=1e-4)


def test_maps_need_fixes_and_a_datum(tmp_path, capsys):
    (source := tmp_path / "in.g2o").write_text(f"{STEP}EDGE_SE3_PRIORXYZ 1 0 1000 0 1 0 0 1 0 1\n")
    assert main(["solve", str(source), "-o", str(tmp_path / "out.gpx")]) == 1
    assert "--datum" in capsys.readouterr().err
    saved = solve(source, tmp_path / "saved.g2o", "--datum", 0, 10, 0)
    north = 1000 / 110_574  # metres in a degree, at the equator
    line = json.loads(solve(saved, tmp_path / "out.geojson").read_text())["features"][0]["geometry"]
    assert line["coordinates"][1][:2] == pytest.approx([10, north], abs=1e-7)
    point = ElementTree.parse(solve(saved, tmp_path / "out.gpx")).findall(".//{*}trkpt")[1]
    assert (float(point.get("lat")), float(point.get("lon"))) == pytest.approx(
        (north, 10), abs=1e-7
    )


def test_overrules_by_flag_are_reported_saved_and_undone(tmp_path):
    def verdicts(source, output, *flags):
        solve(source, tmp_path / output, "--report", tmp_path / "r.json", *flags)
        rows = json.loads((tmp_path / "r.json").read_text())["edges"]
        return {
            (r["source"], r["target"], r["overrule"]): r for r in rows if r["verdict"] == "rejected"
        }

    source, better = tmp_path / "in.g2o", tmp_path / "better.g2o"
    source.write_text("\n".join(g2o_lines(None, [*laps.drive(), laps.false_loop()])) + "\n")
    better.write_text("\n".join(g2o_lines(None, [laps.edge(3, 4)])) + "\n")
    first = verdicts(source, "a.g2o", "--reject", 100, 0, "--replace", better)
    assert set(first) == {(0, 100, "reject"), (3, 4, "replaced"), (20, 170, None)}
    false = first[20, 170, None]
    assert (false["off_m"], false["off_deg"]) == pytest.approx((40, 180), abs=1) and false[
        "off_sigmas"
    ] > 50
    assert set(verdicts(tmp_path / "a.g2o", "b.g2o", "--online")) == set(first)
    assert (0, 100, "reject") not in verdicts(tmp_path / "b.g2o", "c.g2o", "--auto", 0, 100)
    assert (20, 170, None) not in verdicts(source, "d.g2o", "--force", 20, 170)
    assert main(["solve", str(source), "-o", str(tmp_path / "e.g2o"), "--reject", "1", "7"]) == 1


def test_graphml_holds_any_key_as_text(tmp_path):
    keys = [12, "12", "<a & 'ü'>", "bell\a"]
    edges = [Edge(a, b, (0, 0, 0, 1), (1, 0, 0)) for a, b in pairwise(keys)]
    (source := tmp_path / "in.g2o").write_text("\n".join(g2o_lines(None, edges)) + "\n")
    assert main(["convert", str(source), str(tmp_path / "out.graphml")]) == 0
    graph = nx.read_graphml(tmp_path / "out.graphml")
    assert len(graph) == 4 and graph.nodes["<a & 'ü'>"]["x"] == 2
    assert {verdict for *_, verdict in graph.edges(data="verdict")} == {"accepted"}
    edges = ElementTree.parse(tmp_path / "out.graphml").findall(".//{*}edge")
    assert [edge.get("id") for edge in edges] == ["0", "1", "2"]


def test_g2os_own_position_prior_is_of_the_keyframe_whatever_its_offset(file_of):
    lines = "PARAMS_SE3OFFSET 3 9 9 9 0 0 0 1\nEDGE_SE3_XYZ_PRIOR 7 3 1 2 3 4 0 0 16 0 100\n"
    (prior,) = read_graph(file_of(lines)).priors
    assert (prior.key, prior.position, prior.offset) == (7, (1, 2, 3), (0, 0, 0))
    assert prior.covariance.diagonal()[:3] == pytest.approx([1 / 4, 1 / 16, 1 / 100])


def test_the_sensors_of_a_real_robots_bag_are_found(data_dir, tmp_path, caplog):
    bag, out = data_dir / "field/husky_bag", tmp_path / "out.g2o"
    solve(bag, out)
    assert "does not turn as the robot does" in caplog.text
    assert {bool(prior.position) for prior in read_graph(out).priors} == {True}
    solve(bag, out, "--imu-rpy-deg", "90", "0", "-90")
    solved = read_graph(out)
    assert len(solved.priors) > 1200
    ups = Rotation.from_quat(solved.vertices.quats_xyzw).apply([0, 0, 1])
    assert np.degrees(np.arccos(ups[:, 2])).mean() < 3  # Its IMU says so throughout.


@pytest.mark.parametrize(("name", "metres"), [("gnss_drive", 0.2), ("farm_priors", 0.2)])
def test_measured_graphs_stand_on_their_fixes(data_dir, tmp_path, name, metres):
    solve(data_dir / f"robots/{name}.g2o", tmp_path / "out.g2o", "--report", tmp_path / "r.json")
    priors = json.loads((tmp_path / "r.json").read_text())["priors"]
    fixes = [row["off_m"] for row in priors if row["kind"] == "position"]
    assert len(fixes) > 500 and np.percentile(fixes, 90) < metres
