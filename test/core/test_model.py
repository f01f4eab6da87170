"""The noise model: its covariances against simulation, and what follows from whole covariances."""

import logging

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.scenes import manhattan
from benchmarks.situations import situation
from rotavg_ros import Backend, Edge, Trajectory
from rotavg_ros.core import methods
from rotavg_ros.core.cycles.joint_compatibility import joint_covariance
from rotavg_ros.core.cycles.odometry_tree import OdometryTree, tree_costs
from rotavg_ros.core.model.calibration import HELD_FIXED
from rotavg_ros.core.model.edge_noise import STEP_LEVELS
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.refinement import gauss_newton
from rotavg_ros.evaluation.report import report
from rotavg_ros.evaluation.runs import Run

from .drives import changed, drive, errors, solved, true_edge, turned

STILL = (0, 0, 0, 1)


def as_tree(edges):
    backend = Backend()
    backend.add_edges(edges)
    count, table, _ = backend._engine.arrived()
    motion = MotionStatistics.of(table)
    costs = tree_costs(count, table, motion, np.random.default_rng(0))
    return OdometryTree.of(count, table, motion, costs)


def test_the_cycles_joint_covariance_is_that_of_simulated_noise():
    rng = np.random.default_rng(0)
    quats = Rotation.from_rotvec(rng.normal(0, 0.1, (60, 3)).cumsum(axis=0)).as_quat()
    truth = Trajectory(list(range(60)), rng.normal(0.5, 0.3, (60, 3)).cumsum(axis=0), quats)
    mixing = rng.normal(size=(6, 6)) * np.repeat([0.01, 0.001], 3)[:, None]
    # Keyframe 31 hangs on 29, so the tree branches; one loop is sent backwards.
    pairs = [(k - 1 - (k == 31), k) for k in range(1, 60)] + [(2, 40), (55, 20), (5, 30)]
    exact = [changed(true_edge(truth, *pair), covariance=mixing @ mixing.T) for pair in pairs]

    def noisy(edge):
        error = mixing @ rng.normal(size=6)
        shift = edge.translation + Rotation.from_quat(edge.quat_xyzw).apply(error[:3])
        return turned(changed(edge, translation=shift), np.degrees(error[3:]))

    def cycles_of(edges):
        tree = as_tree(edges)
        return tree, tree.odometry.cycles(tree.edges[tree.closing_rows])

    tree, cycles = cycles_of(exact)
    levels = np.append(tree.edges.stated_levels, 1)
    (of_steps,) = tree.odometry.shared_covariances(cycles, levels[None, STEP_LEVELS] ** 2)
    lower = np.linalg.cholesky(joint_covariance(cycles, of_steps, levels, HELD_FIXED))
    samples = np.array([cycles_of(map(noisy, exact))[1].error.ravel() for _ in range(200)])
    spectrum = np.linalg.eigvalsh(np.cov(np.linalg.solve(lower, samples.T)))
    assert spectrum.min() > 0.4 and spectrum.max() < 1.9  # 200 samples of 18 scatter 0.5 to 1.7


def hairpin(sigmas, loop):
    """Up a corridor for 50 m and back down the one 6 m beside it, then a loop across."""
    covariance, quarter = np.diag(np.square(sigmas)), (0, 0, 0.5**0.5, 0.5**0.5)
    rng, edges = np.random.default_rng(0), []
    for k in range(106):
        step = Edge(k, k + 1, quarter if k in (49, 55) else STILL, (1, 0, 0), covariance=covariance)
        error = rng.normal(0, sigmas)
        edges.append(
            turned(changed(step, translation=step.translation + error[:3]), np.degrees(error[3:]))
        )
    return [
        *edges,
        Edge(0, 106, (0, 0, 1, 0), loop, covariance=np.diag([0.05] * 3 + [0.003] * 3) ** 2),
    ]


@pytest.mark.parametrize(
    "sigmas, loop, accepted",
    [
        ([0.005] * 3 + [5e-4] * 3, (0, 6, 0), True),
        ([0.005] * 3 + [5e-4] * 3, (0, 0, 0), False),  # the other corridor
        ([0.3, 0.005, 0.005] + [5e-4] * 3, (4, 6, 0), True),  # doubt along the corridor
        ([0.3, 0.005, 0.005] + [5e-4] * 3, (0, 6, 4), False),
        ([0.05, 0.05, 1e-4, 1e-5, 1e-5, 0.01], (0, 3, 0), True),  # a planar robot
        ([0.05, 0.05, 1e-4, 1e-5, 1e-5, 0.01], (0, 6, 3), False),
    ],
)
def test_each_axis_of_a_covariance_counts(sigmas, loop, accepted):
    verdicts = solved(hairpin(sigmas, loop)).verdicts()
    assert verdicts.accepted[-1] == accepted == (verdicts.probabilities[-1] > 0.5)


def test_the_gate_makes_verdicts_stricter_or_more_lenient():
    simulated, truth = drive()
    loop = simulated.edges[np.flatnonzero(simulated.loop)[20]]
    exact, rng = true_edge(truth, loop.source, loop.target), np.random.default_rng(0)
    off = [
        changed(exact, translation=exact.translation + rng.normal(0, s, 3))
        for s in np.geomspace(0.1, 5, 24)
    ]
    counts = [
        solved([*simulated.edges, *off], gate=gate).status().loops_rejected for gate in (2, 5, 15)
    ]
    assert counts[0] > counts[1] > counts[2]


def test_probabilities_tell_true_loops_from_false_ones():
    simulated, _ = drive(false_share=0.5)
    probabilities = solved(simulated.edges).verdicts().probabilities
    assert (
        probabilities[~simulated.false].min() > 0.99 and probabilities[simulated.false].max() < 0.01
    )


def test_a_position_is_measured_in_the_frame_of_its_source_whichever_is_newer():
    case = situation("position_only", 0, True)
    last, steps = (
        len(case.truth) - 1,
        [edge for edge in case.sent if edge.target - edge.source == 1],
    )
    fix = next(edge for edge in case.sent if edge not in steps)
    fixes = [
        changed(true_edge(case.truth, last, k), quat_xyzw=STILL, covariance=fix.covariance)
        for k in range(0, last - 20, 5)
    ]
    assert errors(solved(steps + fixes), case.truth)[1] < 0.3 * errors(solved(steps), case.truth)[1]


@pytest.mark.parametrize("planar", [True, False])
def test_a_dense_clean_graph_keeps_its_loops(planar):
    edges, truth = manhattan(800, planar, seed=0)
    backend = solved(edges)
    assert backend.status().loops_accepted > 0.99 * (len(edges) - len(truth)) > 400
    assert errors(backend, truth)[1] < 0.1


def test_a_solve_that_runs_out_of_precision_falls_back_and_says_so(monkeypatch, caplog):
    def singular(*_, **__):
        raise np.linalg.LinAlgError("singular")

    simulated, truth = drive()
    monkeypatch.setattr(methods, "full_solve", singular)
    with caplog.at_level(logging.WARNING):
        backend = solved(changed(edge, covariance=1e-4 * np.eye(6)) for edge in simulated.edges)
    assert "without the covariances" in caplog.text and "paper's method" in caplog.text
    assert errors(backend, truth)[1] < 1
    assert report(Run(backend, 0), backend.edges())["status"]["fallback"] == "paper"


def test_a_refinement_that_does_not_converge_keeps_its_result_and_says_so(monkeypatch, caplog):
    simulated, truth = drive()
    monkeypatch.setattr(gauss_newton, "_MOST_ITERATIONS", 1)
    backend = solved(simulated.edges)
    assert "has not converged" in caplog.text
    assert backend.status().fallback is None and errors(backend, truth)[1] < 1


def test_loose_covariances_do_not_loosen_the_edges_that_have_none():
    simulated, truth = drive(500)
    steps = [e for e, loop in zip(simulated.edges, simulated.loop, strict=True) if not loop]
    rng, wheels = np.random.default_rng(0), np.diag([0.1, 0.1, 0.1, 0.002, 0.5, 0.002]) ** 2
    second = [changed(turned(e, [0, rng.normal(0, 3), 0]), covariance=wheels) for e in steps]
    both, alone = solved([*second, *simulated.edges]), solved(simulated.edges)
    assert both.status().fallback is None
    assert errors(both, truth)[1] < 2 * errors(alone, truth)[1]
