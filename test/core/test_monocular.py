"""One camera, whose unit of length drifts."""

from dataclasses import replace

import numpy as np
import pytest

import laps
from benchmarks.situations import changed, situation
from rotavg_ros import Backend, Config, Prior, RotavgError
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import run_batch, run_online
from rotavg_ros.formats.contents import GraphFile

from .drives import reverse

MONOCULAR = Config(monocular=True)


def in_drifting_units(edges, growth):
    """The unit changes so many times over the drive."""
    last = max(max(edge.source, edge.target) for edge in edges)

    def in_unit(edge):
        factors = np.repeat([growth ** (edge.source / last), 1], 3)
        stated = None if edge.covariance is None else edge.covariance * np.outer(factors, factors)
        return changed(edge, translation=factors[:3] * edge.translation, covariance=stated)

    return list(map(in_unit, edges))


@pytest.mark.parametrize(
    ("name", "covariances", "growth"),
    [("plain", True, 4.0), ("plain", False, 0.1), ("near_edges", False, 3.0)],
)
def test_the_map_is_nearly_as_good_as_in_metres(name, covariances, growth):
    case = situation(name, 0, covariances)
    edges = in_drifting_units(case.sent, growth)
    backend, unaware = run_batch(edges, MONOCULAR).backend, run_batch(edges).backend
    metric = run_batch(case.sent).backend
    ours, theirs = (
        evaluate(b.trajectory(), case.truth, True).position_m for b in (backend, unaware)
    )
    assert ours < theirs / 5
    assert np.mean(backend.verdicts().accepted == metric.verdicts().accepted) > 0.99
    assert unaware.status().lengths_drift
    assert not (backend.status().lengths_drift or metric.status().lengths_drift)


def test_an_edge_is_in_its_parents_unit_whichever_end_that_is():
    edges = laps.steps(drift=1e-4)
    edges += [reverse(laps.edge(k - 103, k)) for k in range(105, 200, 5)]
    backend = run_batch(in_drifting_units(edges, 3.0), MONOCULAR).backend
    assert backend.status().edges_rejected == 0 and backend.misfits().sigmas.max() < 5
    assert laps.error(backend.trajectory().positions) < 1.5


def test_the_live_pose_follows_its_loops():
    edges, apart = in_drifting_units(laps.drive(), 3.0), []

    def from_the_first_lap(backend):
        newest = backend.newest()
        apart.append(np.subtract(newest.position, backend.pose(newest.key - 100).position))

    run = run_online(edges, MONOCULAR, updated=from_the_first_lap)
    assert len(apart) == 21 and np.abs(apart).max() < 0.3
    misses = np.linalg.norm(run.live.positions - [laps.truth(k).t for k in range(201)], axis=1)
    assert misses[99] > 10 and misses[145:].max() < 1


def test_with_fixes_the_result_is_in_metres():
    edges = [changed(e, translation=np.multiply(e.translation, 0.02)) for e in laps.steps()]
    noise = np.random.default_rng(0).normal(0, 0.2, (201, 3))
    fixes = [
        Prior(k, laps.truth(k).t + noise[k], covariance=0.04 * np.eye(3)) for k in range(0, 201, 2)
    ]
    run = run_online(in_drifting_units(edges, 0.2), MONOCULAR, more=GraphFile([], priors=fixes))
    assert run.backend.status().priors_rejected == 0
    assert laps.error(run.backend.trajectory().positions) < 0.6
    assert laps.error(run.live.positions[30:], range(30, 201)) < 1.5


def test_exact_fixes_do_not_take_a_drifting_unit_for_slipping_wheels():
    fixes = [Prior(k, laps.truth(k).t, covariance=1e-4 * np.eye(3)) for k in range(0, 201, 2)]
    edges = in_drifting_units(laps.steps(), 0.1)
    status = run_batch(edges, MONOCULAR, GraphFile([], priors=fixes)).backend.status()
    assert status.edges_rejected == status.priors_rejected == 0


def test_the_covariance_allows_for_the_unit():
    def way_variance(config):
        backend = run_batch(laps.drive(130)[:125], config).backend
        return backend.covariance(50)[:3, :3].trace()

    assert way_variance(MONOCULAR) > 3 * way_variance(Config())


def test_the_setting_can_be_changed_and_needs_the_refinement():
    backend = Backend()
    backend.add_edges(in_drifting_units(laps.drive(), 3.0))
    backend.optimize()
    backend.config = replace(backend.config, monocular=True)
    assert backend.update_due
    backend.optimize()
    assert laps.error(backend.trajectory().positions) < 1.5
    with pytest.raises(RotavgError, match="monocular needs"):
        Config(monocular=True, method="paper")
