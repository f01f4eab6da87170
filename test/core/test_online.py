"""The fast update, what it keeps, and edges that come in an awkward order."""

import gc
import threading
import weakref

import numpy as np
import pytest

import laps
from rotavg_ros import Backend, Config, Edge
from rotavg_ros.evaluation.runs import run_online

from .drives import changed, drive, errors, solved, true_edge, turned, updated


def test_fast_updates_alone_match_rotation_averaging_in_batch():
    simulated, _ = drive(false_share=0.5)
    backend = updated(simulated.edges)
    assert np.mean(backend.verdicts().accepted == ~simulated.false) > 0.995
    batch = solved(simulated.edges, refine=False).trajectory()
    assert (errors(backend, batch) < [0.05, 0.1]).all()


def test_a_backlog_is_taken_in_by_one_update():
    simulated, _ = drive(1500, false_share=0.3)
    backend = Backend()
    backend.add_edges(simulated.edges)
    backend.update()
    assert np.mean(backend.verdicts().accepted == ~simulated.false) > 0.995
    assert (errors(backend, solved(simulated.edges).trajectory()) < [0.1, 0.2]).all()


def test_odometry_asks_for_no_solve_and_short_cycles_for_few():
    backend, due = Backend(), 0
    backend.add_edges(drive(loop_every=0)[0].edges)
    assert backend.settled and not backend.update_due
    backend = Backend()
    simulated, truth = drive(loop_every=0, covisibility=3)
    for edge in simulated.edges:
        backend.add_edge(edge)
        if backend.update_due:
            backend.update()
            due += 1
    assert 0 < due < len(simulated.edges) / 50
    steps = [edge for edge in simulated.edges if edge.target - edge.source == 1]
    assert errors(backend, truth)[0] < errors(solved(steps), truth)[0]


def test_a_loop_is_pending_until_an_update():
    simulated, _ = drive()
    backend = Backend()
    backend.add_edges(simulated.edges[: simulated.loop.argmax() + 1])
    assert backend.update_due and backend.status().edges_pending == 1
    backend.update()
    assert not backend.update_due and backend.status().loops_accepted == 1


def test_a_loop_sent_before_its_keyframes_odometry_is_closed_at_once():
    simulated, _ = drive()
    *before, step, loop = simulated.edges[: simulated.loop.argmax() + 1]
    usual, swapped = updated([*before, step, loop]), updated([*before, loop, step])
    assert (errors(swapped, usual.trajectory()) < 0.05).all()


def test_later_updates_keep_the_gain_of_refinement_and_calibration():
    simulated, truth = drive(1500, bias_deg_per_m=0.02)
    cut = np.flatnonzero(simulated.loop)[-30]
    kept = updated(simulated.edges[cut:], solved(simulated.edges[:cut]))
    plain = solved(simulated.edges, refine=False)
    assert errors(kept, truth)[1] < 0.7 * errors(plain, truth)[1]


def test_a_false_loop_that_came_first_is_overturned():
    simulated, truth = drive()
    first = int(simulated.loop.argmax())
    true = simulated.edges[first]
    false = turned(true_edge(truth, true.source, true.target - 5), (0, 1, 0))
    false = changed(false, translation=np.add(false.translation, (3, 0, 0)))
    backend = solved([*simulated.edges[:first], false])
    assert backend.verdicts().accepted[first]
    updated(simulated.edges[first:], backend)
    assert backend.optimize_due
    backend.optimize()
    assert np.flatnonzero(~backend.verdicts().accepted).tolist() == [first]


def test_fast_updates_alone_overturn_an_old_loop():
    simulated, truth = drive(noise_deg=0.2)
    first = int(simulated.loop.argmax())
    true = simulated.edges[first]
    step, loop = (np.diag(np.repeat([metres, np.radians(0.2)], 3) ** 2) for metres in (0.02, 0.1))
    false = true_edge(truth, true.source, true.target - 5)
    false = changed(false, translation=np.add(false.translation, (6, 0, 0)))
    edges = [*simulated.edges[:first], false, *simulated.edges[first : first + 80]]
    edges = [changed(e, covariance=loop if e.target - e.source > 1 else step) for e in edges]
    backend = solved(edges[: first + 1])
    assert backend.verdicts().accepted[first]
    verdicts = updated(edges[first + 1 :], backend).verdicts()
    assert np.flatnonzero(~verdicts.accepted).tolist() == [first]


def test_a_large_correction_waits_for_support():
    simulated, _ = drive(noise_deg=0.3)
    rows = np.flatnonzero(simulated.loop)
    false = [Edge(k, k + 60, (0, 1, 0, 0), (0, 0, 0)) for k in range(0, 24, 6)]
    backend = solved([*simulated.edges[: rows[0]], *false])
    before = backend.newest().position
    updated(simulated.edges[rows[0] : rows[0] + 1], backend)
    assert backend.verdicts().pending[-1] and backend.verdicts().probabilities[-1] > 0.5
    assert backend.newest().position == pytest.approx(before) and not backend.update_due
    status = updated(simulated.edges[rows[0] + 1 : rows[10] + 1], backend).status()
    assert (status.loops_accepted, status.edges_pending) == (11, 0)


def test_a_turn_beyond_the_linear_model_needs_better_odds_or_a_full_solve():
    """The odometry has missed 26 degrees of a lap, and the loops come after three false ones."""
    noise = np.random.default_rng(0).normal(0, (0.02, 0.02, 0.002), (400, 3))
    motions = noise + np.array([1, 0, 2 * np.pi / 410])
    steps = [Edge(k, k + 1, *laps.planar(*motion)) for k, motion in enumerate(motions)]
    same_place = laps.planar(0, 0, 0)
    backend = solved(steps + [Edge(k, k + 100, *same_place) for k in (20, 70, 120)])
    for k in range(12):
        updated([Edge(k, k + 380, *same_place)], backend)
    assert backend.verdicts().pending[-1] and backend.verdicts().probabilities[-1] > 20 / 21
    backend.optimize()
    assert backend.status().loops_accepted == 12


@pytest.mark.parametrize("false", [False, True])
def test_a_loop_may_come_before_its_keyframes(false):
    simulated, truth = drive()
    early = true_edge(truth, 10, 600)
    early = changed(early, translation=(0, 0, 0)) if false else early
    backend = run_online([*simulated.edges[:50], early, *simulated.edges[50:]]).backend
    assert backend.trajectory().keys == truth.keys
    assert np.flatnonzero(~backend.verdicts().accepted).tolist() == [50] * false
    assert errors(backend, truth)[1] < 1.2 * errors(solved(simulated.edges), truth)[1]


def test_lost_tracking_starts_a_component_that_a_loop_merges():
    simulated, truth = drive()
    first = int(simulated.loop.argmax())
    edges = [edge for k, edge in enumerate(simulated.edges) if k != first - 20]
    backend = updated(edges[: first - 1])
    apart = backend.trajectory()
    start = int(apart.components.argmax())
    assert backend.status().components == 2
    assert np.allclose(apart.positions[start], apart.positions[start - 1])
    updated(edges[first - 1 :], backend)
    assert backend.status().components == 1
    assert errors(backend, truth)[1] < 1.5


def test_true_loops_undo_a_false_merge():
    simulated, truth = drive()
    first = int(simulated.loop.argmax())
    edges = simulated.edges.copy()
    lost = edges.pop(first - 20)
    edges.insert(first - 10, changed(true_edge(truth, 3, lost.target + 2), translation=(0, 0, 0)))
    backend = run_online(edges).backend
    assert np.flatnonzero(~backend.verdicts().accepted).tolist() == [first - 10]


def test_new_settings_call_for_a_new_solve():
    backend = solved(drive()[0].edges)
    before = backend.trajectory().positions
    backend.config = Config(refine=False)
    assert not backend.settled
    backend.optimize()
    assert backend.settled and not np.allclose(backend.trajectory().positions, before)


def test_a_full_solve_frees_the_last_one_without_the_garbage_collector():
    backend = updated(drive(false_share=0.5)[0].edges)
    incremental = weakref.ref(backend._engine._last.incremental)
    gc.disable()
    try:
        backend.optimize()
        assert incremental() is None
    finally:
        gc.enable()


def test_what_a_large_graph_frees_is_built_again(monkeypatch):
    edges = drive(1500, false_share=0.3)[0].edges
    usual = updated(edges[1200:], solved(edges[:1200]))
    for module in "online.incremental_solver", "cycles.odometry_tree":
        monkeypatch.setattr(f"rotavg_ros.core.{module}.LARGE", 0)
    backend = solved(edges[:1200])
    for first in range(1200, len(edges), 50):
        backend._engine._last.incremental.release_caches()
        updated(edges[first : first + 50], backend)
    assert (backend.verdicts().accepted == usual.verdicts().accepted).all()
    assert (errors(backend, usual.trajectory()) < 1e-3).all()


def test_edges_updates_and_optimisation_may_each_have_a_thread():
    simulated, _ = drive(false_share=0.3, covisibility=1)
    backend, done, failures = Backend(), threading.Event(), []

    def repeat(work):
        try:
            while not done.wait(0.001):
                work()
        except Exception as error:
            failures.append(error)

    jobs = backend.update, backend.optimize, backend.status, backend.trajectory
    threads = [threading.Thread(target=repeat, args=[job]) for job in jobs]
    for thread in threads:
        thread.start()
    for edge in simulated.edges:
        backend.add_edge(edge)
        done.wait(0.0003)
    done.set()
    for thread in threads:
        thread.join()
    backend.optimize()
    assert not failures
    assert (errors(backend, solved(simulated.edges).trajectory()) < 0.02).all()
