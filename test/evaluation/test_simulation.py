import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import dead_reckoning, run_batch, run_online
from rotavg_ros.evaluation.simulation import FrontEnd, simulate
from rotavg_ros.evaluation.town import town_drive

TRUTH = town_drive()
TURNS = Rotation.from_quat(TRUTH.quats_xyzw)
EXACT = {"noise_deg": 0, "noise_m": 0, "loop_noise_deg": 0, "loop_noise_m": 0}


def misfit(edges):
    """How far each edge is from the truth, in degrees and in metres."""
    i, j = np.array([(edge.source, edge.target) for edge in edges]).T
    turns = TURNS[j].inv() * TURNS[i] * Rotation.from_quat([edge.quat_xyzw for edge in edges])
    ends = TRUTH.positions[i] + TURNS[i].apply([edge.translation for edge in edges])
    return np.degrees(turns.magnitude()), np.linalg.norm(ends - TRUTH.positions[j], axis=1)


@pytest.mark.parametrize("kind", ["random", "lookalike", "burst"])
def test_just_the_chosen_share_of_loops_is_false(kind):
    graph = simulate(TRUTH, FrontEnd(**EXACT, bias_deg_per_m=0, false_share=0.6, false_kind=kind))
    assert graph.false.sum() / graph.loop.sum() == pytest.approx(0.6, abs=0.02)
    assert ((misfit(graph.edges)[1] > 1e-6) == graph.false).all()


def test_the_bias_is_a_rotation_per_metre():
    edges = simulate(TRUTH, FrontEnd(**EXACT, bias_deg_per_m=0.02, loop_every=0)).edges
    metres = np.linalg.norm([edge.translation for edge in edges], axis=1)
    assert misfit(edges)[0] == pytest.approx(0.02 * metres)
    assert {edge.target - edge.source for edge in edges} == {1, 2}


def test_the_seed_decides():
    a, b, c = (simulate(TRUTH, FrontEnd(seed=seed)).edges[-1].quat_xyzw for seed in (1, 1, 2))
    assert a == b != c


def test_a_long_drive_has_loops_throughout():
    graph = simulate(town_drive(10_000), FrontEnd(covisibility=0, false_share=0))
    ends = np.array([edge.target for edge in graph.edges])
    assert (np.diff(ends) >= 0).all()
    assert np.histogram(ends[graph.loop], 5, (0, 10_000))[0].min() > 20


def test_online_ends_as_batch_does_and_its_live_poses_know_no_future():
    graph = simulate(TRUTH, FrontEnd(covisibility=0))
    fed, odometry = [], dead_reckoning(graph.edges)
    online, batch = run_online(graph.edges, progress=fed.append), run_batch(graph.edges)
    assert sum(fed) == len(graph.edges)
    assert evaluate(online.backend.trajectory(), batch.backend.trajectory()).position_m < 0.05
    assert 0 < sum(online.loop_ms) / 1000 < online.seconds
    first_loop = graph.edges[graph.loop.argmax()].target
    assert online.live.positions[:first_loop] == pytest.approx(odometry.positions[:first_loop])
    assert evaluate(online.live, TRUTH).position_m < evaluate(odometry, TRUTH).position_m
