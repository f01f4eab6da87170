"""The accuracy that the docs state, on the public data. Errors are degrees and metres."""

import numpy as np
import pytest

from benchmarks import field
from benchmarks.graphs import PublicData
from rotavg_ros import Config
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import run_batch, run_online
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory

from .drives import errors, solved

KINDS = ["random", "lookalike", "burst"]


@pytest.fixture
def data(data_dir):
    return PublicData(data_dir, seed=0)


@pytest.mark.parametrize(
    "name, limits",
    [
        ("05_stereo", (0.85, 1.75)),
        ("00_mono", (0.69, np.inf)),
        ("00_covisibility", (0.55, 1.2)),
        ("stereo_orb 00", (1.17, 2.0)),
        ("libviso2 00", (1.0, 1.7)),
        ("libviso2 05", (0.85, 1.6)),
    ],
)
def test_drives(data, name, limits):
    graph = data.with_simulated_loops(*name.split()) if " " in name else data.measured(name)
    edges, truth = graph.load()
    assert (errors(solved(edges), truth) <= limits).all()
    assert (errors(run_online(edges).backend, truth) <= limits).all()


@pytest.mark.parametrize(
    "source, sequence, limits",
    [
        ("libviso2", "02", (1.42, 6.9)),
        ("libviso2", "06", (1.96, 1.4)),
        ("libviso2", "08", (2.95, 9.22)),
        ("libviso2_mono", "00", (6.44, 35.2)),
        ("stereo_orb", "02", (1.69, 7.51)),
        ("stereo_orb", "09", (1.64, 4.61)),
    ],
)
def test_no_draw_of_the_loops_noise_gives_another_map(data_dir, source, sequence, limits):
    """Some of these seeds once bent the map into a bowl, or lost every loop."""
    for seed in range(6):
        edges, truth = PublicData(data_dir, seed).with_simulated_loops(source, sequence).load()
        assert (errors(solved(edges), truth) <= limits).all(), seed


def test_a_lidar_inertial_graph_stays_near_its_authors_result(data_dir):
    backend = solved(read_graph(data_dir / "field" / "campus.g2o").edges)
    assert errors(backend, read_trajectory(data_dir / "field" / "campus_reference.g2o"))[1] < 5.5


def test_a_dense_graph_of_two_sensors_converges_in_any_order(data_dir, caplog):
    edges = read_graph(data_dir / "field" / "cubicle.g2o").edges
    backend = solved(edges)
    shuffled = solved(edges[k] for k in np.random.default_rng(0).permutation(len(edges)))
    assert errors(backend, read_trajectory(data_dir / "field" / "cubicle_reference.g2o"))[1] < 0.2
    assert backend.status().fallback is None and "converged" not in caplog.text
    assert np.allclose(shuffled.trajectory().positions, backend.trajectory().positions, atol=1e-6)


@pytest.mark.parametrize(
    "name, final, live",
    [
        ("kitti_05_bow_start", 0.7, 0.7),
        ("bovisa04_start", 2.9, 2.9),
        ("kitti_05_bow", 2.55, 5),
        ("kitti_07_bow", 1.75, 3.45),
        ("kitti_08_bow", 14.9, 14.9),
        ("bicocca", 1.1, 3),
        ("euroc_derived", 0.14, np.inf),
        ("mit", 1.5, np.inf),
    ],
)
def test_other_robots(data_dir, name, final, live):
    edges, truth = PublicData(data_dir, 0).robot(name).load()
    run = run_online(edges)
    assert errors(run.backend, truth)[1] <= final
    assert evaluate(run.live, truth).position_m <= live


def test_honest_covariances_keep_two_corridors_apart(data_dir):
    edges = read_graph(data_dir / "formats" / "faults" / "corridors.g2o").edges
    assert solved(edges).status().loops_rejected == 1


@pytest.mark.parametrize(
    "name, mean, median",
    [("ellis_island", 2.2, 0.48), ("lu_sphinx", 0.32, 0.28), ("piccadilly", 4.5, 0.26)],
)
def test_photos(data, name, mean, median):
    edges, truth = (data.piccadilly() if name == "piccadilly" else data.photos(name)).load()
    found = evaluate(solved(edges).trajectory(), truth)
    assert found.mean_deg <= mean and found.median_deg <= median


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_false_loops_on_stereo(data, share):
    graph = data.measured("05_stereo")
    edges, truth = graph.load()
    clean = errors(solved(edges), truth)
    for kind in KINDS:
        edges, _ = graph.with_false_loops(kind, share, 0).load()
        assert (errors(solved(edges), truth) <= 1.05 * clean).all(), kind


@pytest.mark.parametrize(
    "kind, share, limit", [*((kind, 0.5, 0.75) for kind in KINDS), ("lookalike", 0.9, 0.85)]
)
def test_false_loops_on_rotations_alone(data, kind, share, limit):
    for seed in range(3):
        edges, truth = data.measured("00_mono").with_false_loops(kind, share, seed).load()
        assert errors(solved(edges), truth)[0] <= limit


@pytest.mark.parametrize(
    "name",
    [
        "CSAIL",
        "input_INTEL_g2o",
        "kitti_05",
        "parking-garage",
        "smallGrid3D",
        "sphere2500",
        "torus3D",
    ],
)
def test_standard_graphs_converge_with_their_loops(data_dir, name):
    edges = read_graph(data_dir / "g2o" / f"{name}.g2o").edges
    backend = solved(edges)
    status = backend.status()
    # Two of kitti_05's loops come from frames 1500-1505 of KITTI's truth, which turns 1.5° less
    # there than the file's odometry and stereo_orb's.
    wrong = {(1500, 755), (1505, 760)} if name == "kitti_05" else set()
    verdicts = zip(edges, backend.verdicts().accepted, strict=True)
    rejected = [e for e, taken in verdicts if not taken and (e.source, e.target) not in wrong]
    assert len(rejected) <= 0.02 * (status.edges - status.keyframes)
    # At a false minimum, edges are stretched by about their own length.
    ends = np.array([[backend.pose(k).position for k in (e.source, e.target)] for e in edges])
    lengths = np.linalg.norm([edge.translation for edge in edges], axis=1)
    stretch = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) - lengths
    assert np.sqrt(np.mean(stretch**2)) < 0.15


@pytest.mark.parametrize(
    ("name", "metres"),
    [
        ("berlin", 7.3),
        ("hongkong", 3.95),
        ("advio20", 4.5),
        ("advio22", 5),
        ("comma", 0.6),
        ("lecture_hall", 0.45),
        (field.MONOCULAR, 10),
    ],
)
def test_measured_errors_that_last(data_dir, name, metres):
    (graph, truth), monocular = field.load(data_dir, name), name == field.MONOCULAR
    backend = run_batch(graph.edges, Config(monocular=monocular), graph).backend
    assert evaluate(backend.trajectory(), truth, monocular).position_m < metres
