"""The default method on view graphs, beside the paper's. Errors are degrees."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.graphs import PublicData
from rotavg_ros import Edge
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.triangle_consistency import noise_level, sample_triangles
from rotavg_ros.core.cycles.view_graph import view_triangles
from rotavg_ros.core.cycles.view_graph_restarts import reinitialize_cameras
from rotavg_ros.core.measurements.edge_table import EdgeTable
from rotavg_ros.evaluation.metrics import evaluate

from .drives import errors, solved, turned, views


def table(edges):
    """The camera count and the edges as the solvers see them."""
    ids, ends = np.unique([[e.source for e in edges], [e.target for e in edges]], return_inverse=1)
    i, j = ends.reshape(2, -1)
    turns = Poses(np.array([e.quat_xyzw for e in edges]).T, np.zeros((3, len(i))))
    table = replace(
        EdgeTable.guessed(i, j, np.zeros(2)), i_R_j=turns.R, has_translation=np.zeros(len(i), bool)
    )
    return len(ids), table.renumbered(i, j)


def is_view_graph(edges):
    return view_triangles(*table(edges), np.random.default_rng(0)) is not None


@cache
def photos(data_dir, name):
    return PublicData(data_dir, seed=0).photos(name).load()


@pytest.mark.parametrize("noise_deg", [0.05, 1, 5])
@pytest.mark.parametrize("false_share", [0, 0.6])
def test_noise_of_any_size_is_averaged_as_by_least_squares_on_the_true_edges(
    noise_deg, false_share
):
    edges, false, truth = views(80, 0.7, noise_deg, false_share)
    true = [edge for edge, wrong in zip(edges, false, strict=True) if not wrong]
    best = errors(solved(true, method="paper", filter="none", cost="l2"), truth)[0]
    assert errors(solved(edges), truth)[0] <= 1.25 * best


def test_the_noise_level_ignores_false_edges():
    levels = []
    for false_share in (0, 0.6):
        count, edges = table(views(80, false_share=false_share)[0])
        rng = np.random.default_rng(0)
        levels.append(noise_level(sample_triangles(count, edges.i, edges.j, edges.i_R_j, rng)))
    assert levels[1] == pytest.approx(levels[0], rel=0.25)


def test_heavy_tails_do_better_than_in_the_paper():
    edges, _, truth = views(80, noise_deg=0, false_share=0.2)
    turns = np.random.default_rng(0).normal(size=(len(edges), 4))
    edges = [turned(e, turn[:3] / turn[3]) for e, turn in zip(edges, turns, strict=True)]
    assert errors(solved(edges), truth)[0] <= errors(solved(edges, method="paper"), truth)[0]


def about_z(degrees):
    return Rotation.from_rotvec(np.outer(np.radians(degrees), [0, 0, 1]))


def reinitialized(edges, world_R):
    """With all edges trusted alike, at a noise level of one degree."""
    ones = np.ones(len(edges))
    return reinitialize_cameras(
        table(edges)[1], world_R, trust=ones, independence=ones, level=np.radians(1)
    )


def heading_deg(quat_xyzw):
    return np.degrees(Rotation.from_quat(quat_xyzw).as_rotvec()[2])


def heading_of_last_camera(proposals_deg, present_deg):
    """Where a camera ends, about z, whose edges to an exact scene propose `proposals_deg`."""
    last = 12
    edges, _, truth = views(last, density=1, noise_deg=0)
    world = Rotation.from_quat(truth.quats_xyzw)
    proposals = about_z(proposals_deg)
    for k in range(len(proposals)):
        edges.append(Edge(k, last, (world[k].inv() * proposals[k]).as_quat()))
    world_R = np.vstack([world.as_quat(), about_z([present_deg]).as_quat()]).T
    new_R = reinitialized(edges, world_R)
    assert (new_R[:, :last] == world_R[:, :last]).all()
    return heading_deg(new_R[:, last])


def test_a_camera_moves_to_where_two_edges_agree():
    assert heading_of_last_camera([0, 1, 60, 100, 140], 100) == pytest.approx(0.5, abs=0.6)


def test_a_camera_whose_edges_all_disagree_takes_the_middle():
    assert heading_of_last_camera([0, 50, 100], 100) == pytest.approx(50)


def heading_among(headings_deg, proposals_deg):
    """The same, from the first proposal, where the scene's cameras face `headings_deg`."""
    last = len(headings_deg)
    world = about_z([*headings_deg, proposals_deg[0]])
    proposals = about_z(proposals_deg)
    pairs = [(a, b) for b in range(last) for a in range(b)]
    edges = [Edge(a, b, (world[a].inv() * world[b]).as_quat()) for a, b in pairs]
    for k in range(len(proposals)):
        edges.append(Edge(k, last, (world[k].inv() * proposals[k]).as_quat()))
    return heading_deg(reinitialized(edges, world.as_quat().T)[:, last])


def test_similar_photos_do_not_outvote_distinct_ones():
    headings = [0, 0, 0, 0, -60, -30, 30, 60]
    proposals = [40, 40, 40, 40, -40, -40, -40, 150]
    assert heading_among(headings, proposals) == pytest.approx(-40)


def test_between_two_lone_proposals_a_camera_faces_like_its_neighbours():
    assert heading_among([0, 10, 20, 30], [170, 20]) == pytest.approx(20)


def test_a_view_graph_with_few_triangles_is_no_drive():
    edges, _, truth = views(300, density=0.03, false_share=0.1)
    assert is_view_graph(edges)
    assert evaluate(solved(edges).trajectory(), truth).median_deg < 1


@pytest.mark.parametrize("kind", ["random", "lookalike", "burst"])
def test_a_drive_with_false_loops_is_no_view_graph(data_dir, kind):
    drive = PublicData(data_dir, seed=0).measured("00_mono")
    assert not is_view_graph(drive.with_false_loops(kind, 0.9, 0).load()[0])


@pytest.mark.parametrize(
    "name, mean, median",
    [("ellis_island", 2.2, 0.48), ("madrid_metropolis", 2.4, 0.85), ("lu_sphinx", 0.32, 0.28)],
)
def test_scenes_with_any_seed(data_dir, name, mean, median):
    edges, truth = photos(data_dir, name)
    for seed in range(3):
        found = evaluate(solved(edges, seed=seed).trajectory(), truth)
        assert found.mean_deg <= mean and found.median_deg <= median


@pytest.mark.parametrize("name", ["ellis_island", "madrid_metropolis"])
def test_parts_of_scenes_are_level_with_the_paper(data_dir, name):
    edges, truth = photos(data_dir, name)
    ids = sorted({edge.source for edge in edges} | {edge.target for edge in edges})
    most = 3 * len(ids) // 4
    subsets = set(ids[:most]), set(np.random.default_rng(0).permutation(ids)[:most])
    parts = [[e for e in edges if {e.source, e.target} <= subset] for subset in subsets]
    for part in [*parts, edges[::2]]:
        paper = errors(solved(part, method="paper"), truth)[0]
        assert errors(solved(part), truth)[0] <= 1.1 * paper
    assert is_view_graph(edges[::20])
