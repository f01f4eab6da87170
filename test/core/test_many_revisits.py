"""Simulated drives with more revisits than the search has room for."""

from functools import cache

import numpy as np
import pytest

from benchmarks.graphs import town
from benchmarks.localization import mapped
from benchmarks.rounds import Rounds
from benchmarks.scenes import manhattan
from benchmarks.situations import turned
from rotavg_ros import Edge
from rotavg_ros.core.refinement import linear_system
from rotavg_ros.evaluation.metrics import evaluate

from .drives import solved


@cache
def long_drive(seed):
    return town(10_000, seed).load()


def rejected(backend, edges):
    verdicts = zip(edges, backend.verdicts().accepted, strict=True)
    return [(edge.source, edge.target) for edge, accepted in verdicts if not accepted]


@pytest.mark.parametrize("seed", [0, 2])
def test_a_carry_is_found(seed):
    rounds = Rounds(seed=seed, fix_every=0, carried_at=(6000,))
    backend, keyframes = mapped(rounds), list(rounds.working(6050))
    backend.add_edges(edge for keyframe in keyframes for edge in keyframe.edges)
    backend.optimize()
    assert np.linalg.norm(backend.newest().position - keyframes[-1].position) < 0.5


def test_a_carry_is_found_where_false_loops_come_in_between():
    rounds = Rounds(seed=5, fix_every=0, carried_at=(2000,))
    backend, keyframes = mapped(rounds), list(rounds.working(3000))
    backend.add_edges(edge for keyframe in keyframes for edge in keyframe.edges)
    backend.optimize()
    assert np.linalg.norm(backend.newest().position - keyframes[-1].position) < 0.5


def test_drift_is_not_blamed_on_single_steps():
    edges, _ = long_drive(2)
    assert rejected(solved(edges), edges) == []


@pytest.mark.parametrize(("seed", "key"), [(1, 6558), (5, 8024)])
def test_a_jolt_is_found_under_a_drift_that_is_far_larger(seed, key):
    edges, _ = long_drive(seed)
    is_wrong = [(edge.source, edge.target) == (key, key + 1) for edge in edges]
    edges = [
        turned(e, [0, 0.7, 0]) if wrong else e for e, wrong in zip(edges, is_wrong, strict=True)
    ]
    assert rejected(solved(edges), edges) == [(key, key + 1)]


def test_the_loops_after_a_long_loss_of_tracking_are_accepted():
    (edges, truth), last, first = long_drive(9), 8350, 8651
    edges = [e for e in edges if not (last < e.source < first or last < e.target < first)]
    gap = Edge(last, first, (0, 0, 0, 1), (0, 0, 0), covariance=1e6 * np.eye(6))
    backend = solved(sorted([*edges, gap], key=lambda edge: max(edge.source, edge.target)))
    assert backend.status().loops_rejected == 0
    assert evaluate(backend.trajectory(), truth).position_m < 5


def test_superlu_takes_over_where_the_multifrontal_cholesky_fails(monkeypatch):
    edges, failures = manhattan(1500, planar=False, seed=0)[0], []
    expected = solved(edges).trajectory().positions

    def fail(*arguments):
        failures.append(arguments)
        raise np.linalg.LinAlgError

    monkeypatch.setattr(linear_system, "MultifrontalCholesky", fail)
    np.testing.assert_allclose(solved(edges).trajectory().positions, expected, atol=1e-4)
    assert failures
