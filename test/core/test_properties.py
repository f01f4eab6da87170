"""What must not matter, and what must come out exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from benchmarks.situations import situation
from rotavg_ros import Config, Edge, Trajectory
from rotavg_ros.evaluation.runs import dead_reckoning, run_online

from .drives import (
    EXACT,
    changed,
    drive,
    errors,
    reverse,
    reverse_with_covariance,
    solved,
    true_edge,
    turned,
    views,
)

rngs = st.integers(0, 2**32).map(np.random.default_rng)
few = settings(max_examples=3)
methods = pytest.mark.parametrize("method", ["robust", "paper"])
COSTS = ["exp", "l2", "l1", "l_half", "huber", "geman_mcclure"]


@pytest.fixture(scope="module")
def noisy():
    edges = drive(500, false_share=0.3, covisibility=1)[0].edges
    return edges, solved(edges).trajectory()


@few
@given(rngs)
def test_edge_direction_and_quaternion_sign_do_not_matter(noisy, rng):
    edges, expected = noisy
    edges = [reverse(edge) if rng.random() < 0.5 else edge for edge in edges]
    edges = [changed(e, quat_xyzw=rng.choice([-1, 1]) * np.array(e.quat_xyzw)) for e in edges]
    assert np.allclose(solved(edges).trajectory().positions, expected.positions, atol=1e-6)


@few
@given(rngs)
def test_key_names_do_not_matter(noisy, rng):
    edges, expected = noisy
    names = [f"{number:x}!" for number in rng.permutation(len(expected))]
    found = solved(changed(e, source=names[e.source], target=names[e.target]) for e in edges)
    assert found.trajectory().keys == names
    assert np.allclose(found.trajectory().positions, expected.positions, atol=1e-6)


@few
@given(rngs)
def test_edge_order_does_not_matter(noisy, rng):
    edges, expected = noisy
    found = solved(edges[k] for k in rng.permutation(len(edges)))
    assert found.trajectory().keys == expected.keys
    assert np.allclose(found.trajectory().positions, expected.positions, atol=1e-6)


@few
@given(rngs, st.sampled_from(["mostly_false", "near_edges", "skid_steer", "wrong_step"]))
def test_order_direction_and_mode_do_not_matter_with_covariances(rng, name):
    edges = situation(name, int(rng.integers(100)), covariances=True).sent
    expected = solved(edges).trajectory().positions
    turned_round = [reverse_with_covariance(e) if rng.random() < 0.5 else e for e in edges]
    shuffled = solved(turned_round[k] for k in rng.permutation(len(edges)))
    for backend in shuffled, run_online(turned_round).backend:
        assert np.abs(backend.trajectory().positions - expected).max() < 1e-5 * np.ptp(expected)


@few
@given(rngs)
def test_other_sensor_axes_only_turn_the_result(noisy, rng):
    edges, expected = noisy
    axes = Rotation.from_quat(rng.normal(size=4))

    def in_axes(edge):
        quat = (axes * Rotation.from_quat(edge.quat_xyzw) * axes.inv()).as_quat()
        return changed(edge, quat_xyzw=quat, translation=axes.apply(edge.translation))

    found = solved(map(in_axes, edges)).trajectory()
    assert np.allclose(axes.inv().apply(found.positions.copy()), expected.positions, atol=0.05)


def test_the_first_keyframe_is_the_origin_and_runs_repeat(noisy):
    edges, expected = noisy
    assert np.allclose([*expected.positions[0], *expected.quats_xyzw[0]], [0] * 6 + [1])
    assert np.array_equal(solved(edges).trajectory().positions, expected.positions)


@methods
def test_batch_and_online_agree(noisy, method):
    edges = noisy[0]
    batch, online = solved(edges, method=method), run_online(edges, Config(method=method)).backend
    assert batch.status().loops_accepted > 0
    assert np.allclose(online.trajectory().positions, batch.trajectory().positions)
    assert np.array_equal(online.verdicts().accepted, batch.verdicts().accepted)


@methods
@pytest.mark.parametrize("cost", COSTS)
def test_zero_residuals_give_exact_recovery(method, cost):
    simulated, truth = drive(500, covisibility=1, **EXACT)
    edges, _, cameras = views(noise_deg=0)
    for graph, reference in ((simulated.edges, truth), (edges, cameras)):
        backend = solved(graph, method=method, cost=cost)
        assert backend.verdicts().accepted.all()
        assert (errors(backend, reference) < 1e-5).all()


@methods
def test_without_loops_the_result_is_the_odometry(method):
    edges = drive(300, loop_every=0, bias_deg_per_m=0.02)[0].edges
    assert (errors(solved(edges, method=method), dead_reckoning(edges)) < 1e-6).all()


@methods
def test_half_turns(method):
    rng = np.random.default_rng(0)
    axes = rng.normal(size=(30, 3))
    world = [Rotation.identity()]
    for axis in axes:
        world.append(world[-1] * Rotation.from_rotvec(np.pi * axis / np.linalg.norm(axis)))
    quats = np.array([rotation.as_quat() for rotation in world])
    truth = Trajectory(list(range(31)), rng.normal(size=(31, 3)), quats)
    pairs = [(k - gap, k) for k in range(31) for gap in (1, 2, 20) if gap <= k]
    edges = [turned(true_edge(truth, *pair), rng.normal(0, 0.05, 3)) for pair in pairs]
    assert (errors(solved(edges, method=method), truth) < [0.15, 0.02]).all()


def test_variances_across_24_orders_of_magnitude():
    simulated, truth = drive(500, covisibility=1, **EXACT)
    variances = np.random.default_rng(0).permutation(np.logspace(-19, 5, len(simulated.edges)))
    pairs = zip(simulated.edges, variances, strict=True)
    backend = solved(changed(edge, covariance=variance * np.eye(6)) for edge, variance in pairs)
    assert (errors(backend, truth) < 1e-3).all()


@pytest.mark.parametrize("backwards", [False, True])
def test_each_axis_follows_the_edge_that_knows_it_best(backwards):
    quarter = Rotation.from_euler("z", 90, degrees=True).as_quat()
    sure_of_x, sure_of_y = (
        np.diag([x, y, 1e-2, 1e-6, 1e-6, 1e-6]) for x, y in [(1e-4, 1), (1, 1e-4)]
    )
    # Frame 1 is a quarter turn on, so its x is the world's y.
    edges = [Edge(0, 1, quarter, (1.2, 0.0, 0), covariance=sure_of_x)]
    other = Edge(0, 1, quarter, (1.0, 0.2, 0), covariance=sure_of_y)
    edges.append(changed(reverse(other), covariance=sure_of_x) if backwards else other)
    assert np.allclose(solved(edges).pose(1).position, (1, 0, 0), atol=0.01)
