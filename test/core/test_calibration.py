"""Systematic odometry error: removed where the loops show it, and left alone where they cannot."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from benchmarks.graphs import PublicData
from rotavg_ros import Backend, Edge, Trajectory
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge_table import ODOMETRY
from rotavg_ros.core.model.calibration import calibrated
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.live_poses import LivePoses, dead_reckoned
from rotavg_ros.evaluation.simulation import FrontEnd, simulate

from .drives import changed, drive, errors, solved, true_edge, turned, updated

LOOP_SIGMA_DEG, LOOP_SIGMA_M = 0.2, 0.1


def with_steps(simulated, spoil):
    pairs = zip(simulated.edges, simulated.loop, strict=True)
    return [edge if is_loop else spoil(edge) for edge, is_loop in pairs]


def with_new_loop_noise(edges, truth, rng):
    def drawn(loop):
        exact = true_edge(truth, loop.source, loop.target)
        shifted = changed(exact, translation=exact.translation + rng.normal(0, LOOP_SIGMA_M, 3))
        return turned(shifted, rng.normal(0, LOOP_SIGMA_DEG, 3))

    return [drawn(edge) if abs(edge.target - edge.source) > 1 else edge for edge in edges]


def assert_maps_differ_within_their_covariance(edges, truth, rng):
    first, second = (solved(with_new_loop_noise(edges, truth, rng)) for _ in range(2))
    for key in truth.keys[100 :: len(truth) // 8]:
        a, b = first.pose(key), second.pose(key)
        turn = Rotation.from_quat(a.quat_xyzw) * Rotation.from_quat(b.quat_xyzw).inv()
        change = np.r_[np.subtract(a.position, b.position), turn.as_rotvec()]
        # Each map has that covariance. Six squared sigmas exceed 22.5 once in a thousand.
        assert change @ np.linalg.solve(2 * first.covariance(key), change) < 22.5, key


@settings(max_examples=5)
@given(st.integers(0, 2**32))
def test_other_loop_noise_changes_the_map_within_its_covariance(seed):
    simulated, truth = drive(1500)
    rng = np.random.default_rng(seed)
    drift_deg, phase = rng.normal(0, 0.005, 3), rng.uniform(0, 7)

    def with_errors_that_last(step):
        wave = np.sin(step.source / 100 + phase)
        stretched = changed(step, translation=np.multiply(step.translation, 1 + 0.01 * wave))
        return turned(stretched, drift_deg * (1 + wave))

    edges = with_steps(simulated, with_errors_that_last)
    assert_maps_differ_within_their_covariance(edges, truth, rng)


@pytest.mark.parametrize("name", ["libviso2 08", "stereo_orb 02", "stereo_orb 09"])
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32))
def test_the_same_holds_for_measured_odometry(data_dir, name, seed):
    edges, truth = PublicData(data_dir, 0).with_simulated_loops(*name.split()).load()
    assert_maps_differ_within_their_covariance(edges, truth, np.random.default_rng(seed))


@pytest.mark.parametrize("scale", [0.9, 1.12])
def test_a_turn_scale_is_found_and_reported(scale):
    def overturned(step):
        turn = Rotation.from_quat(step.quat_xyzw).as_rotvec()
        return changed(step, quat_xyzw=Rotation.from_rotvec(scale * turn).as_quat())

    simulated, truth = drive(1500)
    backend = solved(with_steps(simulated, overturned))
    assert backend.status().turn_scale == pytest.approx(scale, abs=0.005)
    assert errors(backend, truth)[1] < 1.5 * errors(solved(simulated.edges), truth)[1]
    assert solved(simulated.edges).status().turn_scale is None


def test_a_drift_with_every_step_is_removed_from_the_map_and_from_new_odometry():
    town = drive(3000)[1]
    # At an even pace, this drift could not be told from one with every metre.
    rows = np.flatnonzero((np.arange(3000) // 200 % 2 == 0) | (np.arange(3000) % 3 == 0))[:1500]
    truth = Trajectory(list(range(1500)), town.positions[rows], town.quats_xyzw[rows])
    simulated = simulate(truth, FrontEnd(bias_deg_per_m=0, covisibility=0, false_share=0))
    edges = with_steps(simulated, lambda step: turned(step, [0, 0.02, 0.03]))
    backend, clean = solved(edges), solved(simulated.edges)
    assert errors(backend, truth)[1] < 1.5 * errors(clean, truth)[1]

    def ahead(solution, drift_deg):
        """The turn over a further stretch of short steps."""
        step = changed(true_edge(truth, 0, 1), quat_xyzw=(0, 0, 0, 1), translation=(0, 0, 0.3))
        keys = range(1499, 1599)
        updated([turned(changed(step, source=k, target=k + 1), drift_deg) for k in keys], solution)
        ends = Rotation.from_quat([solution.pose(key).quat_xyzw for key in (1499, 1599)])
        return np.degrees((ends[0].inv() * ends[1]).magnitude())

    assert ahead(backend, [0, 0.02, 0.03]) < 0.8  # Uncorrected, it is 3.6 degrees.


def test_live_steps_are_corrected_as_a_solve_corrects_them():
    rng, backend = np.random.default_rng(0), Backend()
    for k, length in enumerate([1, 0.02, 0, 3]):
        turn = Rotation.from_rotvec(rng.normal(0, 0.2, 3))
        backend.add_edge(Edge(k, k + 1, turn.as_quat(), (length, 0, 0)))
    calibration, origin = rng.normal(0, 0.002, 7), Poses.identity(1)
    live = LivePoses(origin, Solution(origin, np.zeros(0), np.zeros(0), calibration=calibration))
    live.extend(backend._graph, 5)
    steps = calibrated(backend._graph.table(4), ODOMETRY, calibration, step_length=1.0)
    assert np.allclose(
        np.vstack(live.of_tail(1, 5)), np.vstack(dead_reckoned(origin, steps)), atol=1e-6
    )
