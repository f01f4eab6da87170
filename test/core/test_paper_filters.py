"""The paper's cycle step and RANSAC, on graphs whose false edges are known."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros.core.paper.filters import _random_triples, cycle_weights, ransac_weights
from rotavg_ros.core.paper.tree_cycles import RotationGraph, TreeCycles

EPSILON = np.radians(3)
both_filters = pytest.mark.parametrize("weigh", [cycle_weights, ransac_weights])


def graph(pairs, errors_deg=None, noise_deg=0.0):
    """Edges between random orientations; `errors_deg` turns the edges that it names.

    Edges between consecutive vertices are trusted as odometry, and the others as loops.
    """
    rng = np.random.default_rng(1)
    i, j = np.array(pairs).T
    count = j.max() + 1
    world = Rotation.from_quat(rng.normal(size=(count, 4)))
    turns = rng.normal(0, noise_deg, (len(i), 3))
    for edge, degrees in (errors_deg or {}).items():
        axis = rng.normal(size=3)
        turns[edge] += degrees * axis / np.linalg.norm(axis)
    measured = world[i].inv() * world[j] * Rotation.from_rotvec(np.radians(turns))
    trust = np.where(j - i == 1, 1.0, 0.5)
    return RotationGraph(count, i, j, measured.as_quat().T, trust)


def chain(first, last):
    return [(k, k + 1) for k in range(first, last)]


def weights_of(weigh, edges, trust=None, seed=0):
    if trust is not None:
        edges = edges._replace(trust=trust)
    weights = weigh(edges, EPSILON, np.random.default_rng(seed))
    assert ((weights >= 0) & (weights <= 1)).all()
    return weights


@both_filters
def test_edges_in_no_cycle_keep_their_weight(weigh):
    assert weights_of(weigh, graph(chain(0, 5), {2: 90})).tolist() == [1] * 5
    tailed = weights_of(weigh, graph([*chain(0, 9), (0, 5)], {9: 90}))
    assert tailed[5:9].tolist() == [1] * 4


@both_filters
def test_a_lone_false_loop_is_rejected_rather_than_the_odometry(weigh):
    weights = weights_of(weigh, graph([*chain(0, 200), (0, 200), (20, 150)], {201: 60}))
    assert weights[201] < 0.01
    assert weights[:201].min() > 0.9


@both_filters
def test_the_allowance_is_epsilon_for_a_triangle_and_grows_with_length(weigh):
    def lightest(size, degrees):
        ring = graph([*chain(0, size - 1), (0, size - 1)], {0: degrees})
        return weights_of(weigh, ring, np.full(size, 0.5)).min()

    assert lightest(3, 2.9) == pytest.approx(1)
    assert lightest(3, 3.5) < 0.7
    assert lightest(48, 11.9) == pytest.approx(1)
    assert lightest(48, 14) < 0.7


def test_a_wrong_odometry_edge_is_outvoted_by_its_neighbours():
    near = [(k, k + gap) for gap in (2, 3, 4) for k in range(31 - gap)]
    weights = weights_of(cycle_weights, graph(chain(0, 30) + near, {15: 40}, noise_deg=0.1))
    assert weights[15] < 0.01
    assert np.delete(weights, 15).min() > 0.9


@both_filters
def test_false_edges_of_a_view_graph_are_found(weigh):
    pairs = list(combinations(range(40), 2))
    false = np.random.default_rng(2).random(len(pairs)) < 0.3
    edges = graph(pairs, dict.fromkeys(np.flatnonzero(false), 100), noise_deg=0.3)
    weights = weights_of(weigh, edges, np.full(len(pairs), 0.5))
    assert weights[false].max() < 0.01
    assert weights[~false].min() > 0.9


@both_filters
def test_repeated_pairs_and_separate_parts(weigh):
    pairs = [*chain(0, 4), (1, 2), *chain(6, 20), (6, 20), (7, 19)]
    trust = np.r_[np.ones(4), 0.5, np.ones(14), 0.5, 0.5]
    weights = weights_of(weigh, graph(pairs, {4: 50, 20: 50}), trust)
    assert np.flatnonzero(weights < 0.9).tolist() == [4, 20]
    assert weights[[4, 20]].max() < 0.01


@both_filters
def test_removed_edges_stay_out_and_count_against_no_other(weigh):
    edges = graph([*chain(0, 3), (0, 2), (1, 3)], {0: 90})
    assert weights_of(weigh, edges, np.array([1, 1, 1, 0, 0])).tolist() == [1, 1, 1, 0, 0]
    assert not weights_of(weigh, edges, np.zeros(5)).any()


@both_filters
def test_a_seed_repeats_the_result_whatever_the_quaternions_signs(weigh):
    edges = graph(list(combinations(range(30), 2)), noise_deg=2)
    signs = np.where(np.arange(edges.edge_count) % 2, -1, 1)
    flipped = edges._replace(i_R_j=edges.i_R_j * signs)
    trust = np.full(edges.edge_count, 0.5)
    weights = weights_of(weigh, edges, trust)
    assert np.allclose(weights, weights_of(weigh, flipped, trust))
    assert not np.allclose(weights, weights_of(weigh, edges, trust, seed=1))


def test_triples_are_different_vertices_and_all_occur():
    drawn = _random_triples(np.full(500, 5), np.random.default_rng(0))
    assert set(map(tuple, drawn.T)) == set(combinations(range(5), 3))


def test_a_cycle_is_numbered_through_the_tree():
    pairs = [(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (3, 5)]
    cycles = TreeCycles(graph(pairs, {5: 10}), cost=np.arange(6.0))
    assert cycles.vertices(np.zeros(5, int), np.arange(5)).tolist() == [3, 2, 1, 4, 5]
    assert np.degrees(cycles.error) == pytest.approx([10])
