"""Covariances, against GTSAM's and against the truth."""

import numpy as np
import pytest

from benchmarks.situations import situation
from benchmarks.uncertainty import newest_pose
from rotavg_ros import Backend, Edge, Prior, RotavgError

NOISE = np.diag([0.01, 0.04, 0.09, 1e-4, 1e-4, 4e-4])


def line(count, backend=None, first=0):
    backend = backend or Backend()
    steps = range(first, first + count)
    backend.add_edges(Edge(k, k + 1, (0, 0, 0, 1), (1, 0, 0), covariance=NOISE) for k in steps)
    return backend


def test_noise_adds_up_along_a_line_with_its_lever():
    covariance = line(10).covariance(10)
    levers = sum(k**2 for k in range(10))
    expected = [0.1, 0.4 + 4e-4 * levers, 0.9 + 1e-4 * levers, 1e-3, 1e-3, 4e-3]
    np.testing.assert_allclose(covariance.diagonal(), expected, rtol=1e-3)
    assert not line(10).covariance(0).any()
    with pytest.raises(RotavgError, match="no keyframe"):
        line(10).covariance(3, relative_to=11)


def test_keyframes_since_the_last_question_give_the_same_answer():
    backend = line(5)
    backend.covariance(5)
    line(10, backend, first=5)
    for ends in [(15, None), (15, 2), (7, 12), (3, 9)]:
        np.testing.assert_allclose(backend.covariance(*ends), line(15).covariance(*ends), atol=1e-9)
    np.testing.assert_allclose(backend.covariance(9, 8), NOISE, atol=1e-6)


def test_a_prior_bounds_it_and_a_new_component_is_anywhere():
    backend = line(10, line(10), first=20)
    assert backend.covariance(30, relative_to=10)[0, 0] > 100
    backend = line(10)
    backend.add_prior(Prior(10, (1, 2, 3), (0, 0, 0, 1), covariance=NOISE))
    backend.optimize()
    np.testing.assert_allclose(backend.covariance(10).diagonal(), NOISE.diagonal(), rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_given_the_true_noise_it_is_gtsams(seed):
    pytest.importorskip("gtsam")
    np.testing.assert_allclose(newest_pose(situation("plain", seed, True))[1], 1, rtol=0.1)


def test_a_covariance_does_not_depend_on_having_asked_early():
    steps = [Edge(k, k + 1, (0, 0, 0, 1), (0.01 if k < 2 else 1, 0, 0)) for k in range(60)]
    asked, fresh = Backend(), Backend()
    asked.add_edges(steps[:2])
    asked.covariance(2)
    asked.add_edges(steps[2:])
    fresh.add_edges(steps)
    assert np.allclose(asked.covariance(60), fresh.covariance(60))
