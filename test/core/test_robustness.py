"""False loops, wrong odometry and poor front-ends, all with the default settings."""

import numpy as np
import pytest

import laps
from rotavg_ros import Backend, Edge, Trajectory
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses

from .drives import changed, drive, errors, solved, true_edge, turned, views


def where(edges, source, target):
    return next(k for k, e in enumerate(edges) if (e.source, e.target) == (source, target))


@pytest.mark.parametrize("kind", ["random", "lookalike", "burst"])
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_false_loops_do_not_move_the_result(kind, share):
    simulated, truth = drive(false_share=share, false_kind=kind)
    backend = solved(simulated.edges)
    clean = solved(
        e for e, false in zip(simulated.edges, simulated.false, strict=True) if not false
    )
    assert (errors(backend, truth) < 1.05 * errors(clean, truth)).all()
    assert np.mean(backend.verdicts().accepted == ~simulated.false) > 0.995


def test_a_false_loop_with_the_right_rotation_fails_on_translation():
    simulated, truth = drive()
    wrong = changed(true_edge(truth, 20, 700), translation=(0, 0, 1))
    assert not solved([*simulated.edges, wrong]).verdicts().accepted[-1]


@pytest.mark.parametrize("variance", [0, 1, 1e-12, 1e-2])
def test_a_careless_covariance_changes_no_verdict(variance):
    simulated, _ = drive(false_share=0.5)
    backend = solved(changed(edge, covariance=variance * np.eye(6)) for edge in simulated.edges)
    assert np.array_equal(backend.verdicts().accepted, ~simulated.false)


@pytest.mark.parametrize("front_end", [{"noise_deg": 0.3}, {"bias_deg_per_m": 0.04}])
def test_a_handful_of_loops_closes_a_long_drive_with_heavy_drift(front_end):
    simulated, truth = drive(1500, **front_end)
    late = np.flatnonzero(simulated.loop)[-4:]
    edges = [e for k, e in enumerate(simulated.edges) if not simulated.loop[k] or k in late]
    assert solved(edges).status().loops_accepted == 4
    assert errors(solved(edges), truth)[1] < errors(solved(dead(edges)), truth)[1]


def dead(edges):
    return [edge for edge in edges if edge.target - edge.source == 1]


@pytest.mark.parametrize("count", [8, 40, 200])
def test_one_loop_closes_a_small_ring_with_20_degrees_of_drift(count):
    angle = np.linspace(0, 2 * np.pi, count + 1)
    zero = np.zeros_like(angle)
    positions = np.c_[np.sin(angle), 1 - np.cos(angle), zero] * count / 6
    quats = np.c_[zero, zero, np.sin(angle / 2), np.cos(angle / 2)]
    truth = Trajectory(list(range(count + 1)), positions, quats)
    edges = [turned(true_edge(truth, k, k + 1), (0, 0, 20 / count)) for k in range(count)]
    backend = solved([*edges, true_edge(truth, 0, count)])
    assert backend.verdicts().accepted.all()
    assert errors(backend, truth)[0] < errors(solved(edges), truth)[0] / 3


@pytest.mark.parametrize("covisibility", [0, 1, 3])
@pytest.mark.parametrize("degrees", [15, 120])
def test_a_wrong_odometry_edge_is_outvoted(covisibility, degrees):
    simulated, truth = drive(covisibility=covisibility)
    loop = simulated.edges[np.flatnonzero(simulated.loop)[5]]
    edges = simulated.edges.copy()
    row = where(edges, loop.target - 60, loop.target - 59)
    edges[row] = turned(edges[row], (0, degrees, 0))
    backend = solved(edges)
    assert np.flatnonzero(~backend.verdicts().accepted).tolist() == [row]
    assert (errors(backend, truth) < 2 * errors(solved(simulated.edges), truth)).all()


def test_loops_find_a_wrong_edge_in_erratic_motion():
    rng = np.random.default_rng(0)
    quats = rng.normal(size=(200, 4))
    positions = np.cumsum(rng.normal(size=(200, 3)), axis=0)
    truth = Trajectory(list(range(200)), positions, quats / np.linalg.norm(quats, axis=1)[:, None])
    pairs = [(k, k + 1) for k in range(199)] + [(10, 150), (40, 190), (70, 120), (85, 170)]
    edges = [true_edge(truth, *pair) for pair in pairs]
    edges[100] = turned(edges[100], (40, 0, 30))
    backend = solved(edges)
    assert np.flatnonzero(~backend.verdicts().accepted).tolist() == [100]
    assert (errors(backend, truth) < 1e-3).all()


@pytest.mark.parametrize("covisibility", [0, 1, 2])
def test_a_keyframe_with_only_false_edges_harms_no_other(covisibility):
    simulated, truth = drive(covisibility=covisibility)
    rng = np.random.default_rng(0)
    edges = [
        turned(edge, rng.normal(0, 60, 3)) if 400 in (edge.source, edge.target) else edge
        for edge in simulated.edges
    ]
    rest = Trajectory(
        [key for key in truth.keys if key != 400],
        *(np.delete(values, 400, axis=0) for values in (truth.positions, truth.quats_xyzw)),
    )
    assert (errors(solved(edges), rest) < 1.5 * errors(solved(simulated.edges), rest)).all()


@pytest.mark.parametrize("noise_deg", [0.04, 0.3])
def test_noise_levels_are_learned(noise_deg):
    simulated, _ = drive(covisibility=2, noise_deg=noise_deg, loop_noise_deg=0.5)
    sigmas = solved(simulated.edges).status().sigma_deg
    assert sigmas["odometry"] == pytest.approx(noise_deg, rel=0.3)
    assert sigmas["loop"] == pytest.approx(0.5, rel=0.3)


def test_systematic_drift_is_removed_and_reported():
    simulated, truth = drive(1500, bias_deg_per_m=0.02)
    backend = solved(simulated.edges)
    assert np.linalg.norm(backend.status().drift_deg_per_m) == pytest.approx(0.02, rel=0.25)
    assert (errors(backend, truth) < errors(solved(simulated.edges, calibrate=False), truth)).all()


def test_no_drift_is_reported_where_there_is_none():
    assert solved(drive(1500)[0].edges).status().drift_deg_per_m is None


def test_refinement_beats_rotations_then_positions():
    simulated, truth = drive(1500, noise_deg=0.1)
    gains = [errors(solved(simulated.edges, refine=refine), truth) for refine in (True, False)]
    assert gains[0][1] < gains[1][1]


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_a_shuffled_view_graph_with_many_false_edges(method):
    edges, false, truth = views(60, false_share=0.3)
    backend = solved(edges, method=method)
    assert errors(backend, truth)[0] < 0.7
    assert np.mean(backend.verdicts().accepted == ~false) > 0.95


def test_the_papers_method_leaves_hanging_trees_as_measured():
    simulated, _ = drive()
    last = max(edge.target for edge in np.array(simulated.edges)[simulated.loop])
    tail = [Edge(last, "a", (0, 0.6, 0, 0.8), (1, 2, 3)), Edge("a", "b", (0, 0, 0, 1), (0, 0, 5))]
    backend = solved([*simulated.edges, *tail], method="paper")
    a, b = backend.pose("a"), backend.pose("b")
    assert np.allclose(a.quat_xyzw, b.quat_xyzw)
    assert np.linalg.norm(np.subtract(a.position, b.position)) == pytest.approx(5)


def test_a_few_far_loops_do_not_sink_their_revisit():
    """Each is honestly doubtful along one direction, but so far off there that the line bends."""
    rng, fine = np.random.default_rng(0), 1e-4

    def measured(i, j, doubt=0.0):
        slide = np.array([100.0, 0, 0, 0, 0, 1]) * doubt
        error = rng.normal(0, fine, 6) + 3 * slide
        pose = laps.truth(i).inverse() @ laps.truth(j) @ Poses(so3.exp(error[3:]), error[:3])
        return Edge(i, j, *pose, covariance=fine**2 * np.eye(6) + np.outer(slide, slide))

    doubts = [0.09, 0.06, 0.03, 0.009, 0.003] + [0.0] * 15
    loops = [measured(k, k + 100, doubt) for k, doubt in enumerate(doubts)]
    backend = Backend()
    backend.add_edges([*(measured(k, k + 1) for k in range(120)), *loops])
    backend.optimize()
    assert backend.verdicts().accepted[-15:].all()


@pytest.mark.parametrize("metres", [0.4, 0.5])
def test_loops_that_slide_away_do_not_sink_their_revisit(metres):
    simulated, truth = drive(500, loop_every=1)
    edges, rows = simulated.edges.copy(), np.flatnonzero(simulated.loop)
    sliding = rows[len(rows) // 2 :][:8]
    for count, row in enumerate(sliding, 1):
        shift = np.add(edges[row].translation, (0, 0, metres * count))
        edges[row] = changed(edges[row], translation=shift)
    backend = solved(edges)
    assert np.mean(backend.verdicts().accepted[np.setdiff1d(rows, sliding)]) > 0.9
    assert errors(backend, truth)[1] < 1.3 * errors(solved(simulated.edges), truth)[1]


@pytest.mark.parametrize("seed", [0, 5, 12, 13])
def test_a_drift_is_not_taken_for_a_turn_scale_at_the_cost_of_a_revisit(seed):
    simulated, _ = drive(1500, bias_deg_per_m=0.02, seed=seed)
    cut = np.flatnonzero(simulated.loop)[-30]
    assert solved(simulated.edges[:cut]).verdicts().accepted.all()
