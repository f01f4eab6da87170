"""What runs of loops show together: a carried robot, many drives, and places without a pose."""

from itertools import chain

import numpy as np
import pytest

import laps
from benchmarks.situations import changed
from rotavg_ros import Edge
from rotavg_ros.core.algebra.poses import ORIGIN
from rotavg_ros.evaluation.runs import run_online

from .drives import solved

STILL = (0, 0, 0, 1), (0, 0, 0)


def noisy(i, j, key_i, key_j, rng, metres=0.05, radians=0.003):
    error = laps.planar(*rng.normal(0, metres, 2), rng.normal(0, radians))
    return Edge(key_i, key_j, *(laps.truth(i).inverse() @ laps.truth(j) @ error))


@pytest.mark.parametrize("missed", [3, 16])
def test_a_carried_robot_is_right_again_within_ten_loops(missed):
    edges, frames = laps.carried(missed=missed)
    run = run_online(edges)
    rejected = [e for e, ok in zip(edges, run.backend.verdicts().accepted, strict=True) if not ok]
    assert [(edge.source, edge.target) for edge in rejected] == [(130, 131)]
    assert laps.error(run.backend.trajectory().positions, frames) < 0.5
    assert laps.error(run.live.positions[140:], frames[140:]) < 0.5


def test_a_shove_is_blamed_on_the_step_that_jolts_and_not_on_the_lap_before(monkeypatch):
    # As where long cycles drift too much to show it, so only the break between revisits does.
    monkeypatch.setattr("rotavg_ros.core.cycles.search.with_guessed_steps", lambda *_: None)
    edges = [e for e in laps.carried(missed=0)[0] if e.target - e.source == 1 or e.target % 5 == 0]
    row = [edge.source for edge in edges].index(130)
    edges[row] = laps.edge(130, 131, laps.planar(12, 0, 0))
    assert np.flatnonzero(~solved(edges).verdicts().accepted).tolist() == [row]


def test_a_short_run_that_contradicts_the_way_there_is_still_false():
    edges, _ = laps.carried(count=4)
    status = solved(edges).status()
    assert status.loops_rejected == status.edges_rejected == 4


@pytest.mark.parametrize("seed", range(2))
def test_true_loops_to_many_earlier_drives_outweigh_a_false_run(seed):
    rng, edges, false, drives = np.random.default_rng(seed), [], [], 7
    for drive in range(drives):
        first = 1000 * drive
        edges += [noisy(k, k + 1, first + k, first + k + 1, rng, 0.02, 0.001) for k in range(99)]
        for k in range(2, 99, 8) if drive else ():
            edges.append(noisy(k - 1, k, 1000 * (k // 8 % drive) + k - 1, first + k, rng))
        for k in range(20, 25) if drive else ():
            false.append(noisy(k, k + 1, k + 50, first + k + 1, rng))
    backend = solved(edges + false)
    assert backend.verdicts().accepted.tolist() == [True] * len(edges) + [False] * len(false)
    assert laps.error(backend.trajectory().positions, [*range(100)] * drives) < 1


def test_after_a_step_that_measured_nothing_the_robot_may_be_anywhere():
    """Each day begins somewhere in a large hall, and passes one place that looks like another."""
    rng, lap = np.random.default_rng(0), 800
    days = (range(first, first + 160) for first in (400, 100, 600, 250, 20))
    places = [*range(lap), *chain.from_iterable(days)]

    def measured(i, j, frame_i, frame_j):
        return noisy(frame_i * laps.LAP / lap, frame_j * laps.LAP / lap, i, j, rng, 0.002, 0.0005)

    edges, false = [], []
    for k in range(1, len(places)):
        if places[k] == places[k - 1] + 1:
            edges.append(measured(k - 1, k, places[k - 1], places[k]))
        else:
            edges.append(Edge(k - 1, k, *STILL, covariance=1e8 * np.eye(6)))
            alike = (places[k] + lap // 2) % lap
            false += [measured(alike + n, k + 80 + n, 0, 0) for n in range(4)]
        if k >= lap and k % 8 == 4:
            edges.append(measured(places[k], k, places[k], places[k]))
    backend = solved(edges + false)
    assert backend.verdicts().accepted.tolist() == [True] * len(edges) + [False] * len(false)


@pytest.mark.parametrize("stated", [np.diag([1.5] * 3 + [0.15] * 3) ** 2, None])
def test_place_matches_keep_the_noise_of_a_place(stated):
    rng = np.random.default_rng(0)
    ends = [
        (j - 100 + int(off), j) for j in range(101, 199) for off in rng.permutation([-1, 0, 1])[:2]
    ]
    steps = [changed(step, stamp_ns=None) for step in laps.steps(drift=0.002)]
    backend = solved(steps + [Edge(i, j, *STILL, covariance=stated) for i, j in ends])
    status = backend.status()
    assert status.edges_rejected == 0 and 1 < status.sigma_m["loop"] < 3
    drifted = np.array([pose.t for pose in laps.chained(steps, ORIGIN)])
    assert laps.error(backend.trajectory().positions) < laps.error(drifted) / 5
