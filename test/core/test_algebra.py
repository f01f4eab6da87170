"""Rotations, trees and linear solves, each against a library that does it the slow way."""

import threading
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.sparse import bsr_matrix, identity
from scipy.spatial.transform import Rotation

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.cholesky import SparseCholesky
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.multifrontal import MultifrontalCholesky, Supernodes
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import TwistSpace
from rotavg_ros.core.averaging.costs import irls_weights
from rotavg_ros.core.online.growing_inverse import GrowingInverse

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def random_quats(rng, count):
    return Rotation.from_quat(rng.normal(size=(count, 4))).as_quat().T


def random_pairs(rng, count, edges):
    i, j = np.sort(rng.integers(0, count, (2, edges)), axis=0)
    return i[i < j], j[i < j]


@given(rngs)
def test_rotations_agree_with_scipy(rng):
    a, b = random_quats(rng, 5), random_quats(rng, 5)
    v = rng.normal(size=(3, 5))
    first, second = Rotation.from_quat(a.T), Rotation.from_quat(b.T)
    assert np.allclose(so3.matrices(so3.multiply(a, b)), (first * second).as_matrix())
    assert np.allclose(so3.rotate(a, v).T, first.apply(v.T))
    assert np.allclose(so3.log(a).T, first.as_rotvec())
    assert np.allclose(so3.log(-a), so3.log(a))


@pytest.mark.parametrize("angle", [0, 1e-12, 1e-6, 1, np.pi - 1e-9])
def test_log_undoes_exp_from_zero_to_a_half_turn(angle):
    rotvec = angle * np.array([[0.6], [0], [-0.8]])
    assert np.allclose(so3.log(so3.exp(rotvec)), rotvec, rtol=1e-9, atol=0)


@given(rngs)
def test_a_twist_is_a_screw_motion(rng):
    twists = TwistSpace(np.eye(6))
    twist = rng.normal(0, 0.6, (1, 6))
    generator = np.zeros((4, 4))
    generator[:3, :3] = so3.skew(twist[:, :3].T)[0]
    generator[:3, 3] = twist[0, 3:]
    moved, expected = twists.exp(twist), expm(generator)
    assert np.allclose(np.c_[so3.matrices(moved.R)[0], moved.t], expected[:3], atol=1e-4)
    assert np.allclose(twists.log(so3.log(moved.R), moved.t), twist, atol=1e-4)


def test_few_and_many_rotations_multiply_alike():
    rng = np.random.default_rng(0)
    many = 2000  # too many for the tables of coefficients
    a, b = random_quats(rng, many), random_quats(rng, many)
    v = rng.normal(size=(3, many))
    for operation, x, y in (so3.multiply, a, b), (so3.rotate, a, v), (so3.cross, a[:3], v):
        assert np.allclose(operation(x[:, :5], y[:, :5]), operation(x, y)[:, :5], rtol=1e-12)


@pytest.mark.parametrize("iteration", [1, 2, 7])
def test_the_papers_weight_is_its_costs_slope_over_x(iteration):
    x = np.array([0.1, 0.5, 2.0])
    step = 1e-6
    noise = 0.01
    slope = ((x + step) * np.exp((x + step) / iteration) - x * np.exp(x / iteration)) / step
    assert np.allclose(irls_weights("exp", x, noise, iteration), noise * slope / x, rtol=1e-4)


def test_paths_in_a_small_tree():
    # 0 - 1 - 2 - 3, with the branch 1 - 4. The edge 3 - 4 costs too much.
    i, j = np.array([(0, 1), (1, 2), (2, 3), (1, 4), (3, 4)]).T
    lengths = np.array([1.0, 2.0, 4.0, 8.0, 16.0])
    forest = Forest.spanning(5, i, j, cost=lengths)
    assert forest.parent.tolist() == [0, 0, 1, 2, 1]
    assert forest.ancestor(np.full(4, 3), heights=np.arange(4)).tolist() == [3, 2, 1, 0]
    a, b = np.array([3]), np.array([4])
    assert forest.common_ancestor(a, b).tolist() == [1]
    assert forest.path_sums(forest.accumulate(lengths), a, b).tolist() == [4 + 2 + 8]
    assert forest.crossings(a, b, np.ones(1)).tolist() == [0, 0, 1, 1, 1]


@given(rngs)
def test_forest_agrees_with_networkx(rng):
    count = 30
    i, j = random_pairs(rng, count, 40)
    cost = rng.random(len(i))
    forest = Forest.spanning(count, i, j, cost)
    graph = nx.MultiGraph()
    graph.add_weighted_edges_from(zip(i, j, cost, strict=True))
    tree = nx.Graph(nx.minimum_spanning_tree(graph))
    assert cost[forest.edge_mask(len(i))].sum() == pytest.approx(tree.size("weight"))

    expected = np.zeros(count)
    for a, b in zip(i, j, strict=True):
        path = nx.shortest_path(tree, a, b)
        for u, v in pairwise(path):
            expected[u if forest.parent[u] == v else v] += 1
    assert np.allclose(forest.crossings(i, j, np.ones(len(i))), expected)

    world = Poses(random_quats(rng, count), rng.normal(size=(3, count)))
    composed = forest.compose(*(world.take(i).inverse() @ world.take(j)))
    assert np.allclose((world.take(forest.root) @ composed).t, world.t)


@pytest.mark.parametrize(
    "count, edges, is_view_graph, tolerance",
    [(50, 150, False, 1e-9), (50, 900, True, 1e-9), (700, 9000, True, 0.01)],
    ids=["sparse", "dense_cholesky", "conjugate_gradients"],
)
def test_each_laplacian_solver_fits_differences(count, edges, is_view_graph, tolerance):
    rng = np.random.default_rng(0)
    i, j = random_pairs(rng, count, edges)
    laplacian = Laplacian(count, i, j, is_view_graph)
    weights = rng.uniform(0.1, 1, len(i))
    x = rng.normal(size=(3, count))
    found = laplacian.factorize(weights)(laplacian.gather(weights * (x[:, j] - x[:, i])))
    assert np.allclose(found, x - x[:, laplacian.root], atol=tolerance)


@given(rngs)
def test_a_grown_inverse_equals_a_fresh_factorisation(rng):
    # A chain of 30 vertices, and then three loops.
    i, j = np.r_[np.arange(29), 2, 25, 0], np.r_[np.arange(1, 30), 27, 29, 11]
    weights = rng.uniform(0.1, 10, len(i))
    grown = GrowingInverse(Laplacian(20, i[:19], j[:19]), weights[:19])
    for chain, loops in ((slice(19, 27), slice(29, 30)), (slice(27, 29), slice(30, 32))):
        grown.extend(weights[chain])
        x = grown.potentials(i[loops], j[loops])
        grown.add(x, x[:, j[loops]] - x[:, i[loops]], weights[loops])
    fresh = Laplacian(30, i, j)
    b = fresh.gather(rng.normal(size=(3, len(i))))
    assert np.allclose(grown.solve(b.copy()), fresh.factorize(weights)(b))


def random_block_matrix(rng, count, pairs, block):
    """Positive definite, and of several components if the pairs are few."""
    dense = np.eye(count * block)
    for pair in rng.integers(count, size=(pairs, 2)):
        at = (np.unique(pair)[:, None] * block + np.arange(block)).ravel()
        jacobian = rng.normal(size=(block, len(at)))
        dense[np.ix_(at, at)] += jacobian.T @ jacobian
    return bsr_matrix(dense, blocksize=(block, block))


@given(rngs, st.integers(1, 120), st.floats(0, 2), st.sampled_from([3, 6]))
def test_the_multifrontal_cholesky_solves_for_any_pattern(rng, count, density, block):
    matrix = random_block_matrix(rng, count, int(density * count), block)
    supernodes = Supernodes(matrix.indices, matrix.indptr, block)
    x = rng.normal(size=(count * block, rng.integers(1, 5)))
    for scale in 1, 3:  # The analysis serves again.
        cholesky = MultifrontalCholesky(supernodes, scale * matrix.data)
        assert np.allclose(cholesky.solve(scale * matrix @ x), x)


def test_the_multifrontal_cholesky_refuses_an_indefinite_matrix():
    matrix = random_block_matrix(np.random.default_rng(0), 10, 20, 6)
    with pytest.raises(np.linalg.LinAlgError):
        MultifrontalCholesky(Supernodes(matrix.indices, matrix.indptr, 6), -matrix.data)


def test_a_factorisation_dropped_in_another_thread_goes_back_to_its_own():
    matrix = identity(3, format="csc")
    factorisations = [SparseCholesky(matrix)]
    handed_back = factorisations[0]._handed_back
    other = threading.Thread(target=factorisations.clear)
    other.start()
    other.join()
    assert len(handed_back) == 1
    SparseCholesky(matrix)
    assert not handed_back
