"""A new kind of measurement, with unknowns of its own: the beacon of docs/contributing.md."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rotavg_ros import Config, Edge, RotavgError
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.engine import Engine
from rotavg_ros.core.queries import Queries

from .beacon import BeaconRanges

KEYS = np.arange(200)
PLACES = np.array([[5.0, 10, 12], [-20, 25, -9], [25, 30, 10]])
_HEADINGS = KEYS / 16  # two laps of a hilly circle
TRUTH = Poses(
    so3.exp(np.outer([0, 0, 1], _HEADINGS)),
    np.array([16 * np.sin(_HEADINGS), 16 * (1 - np.cos(_HEADINGS)), 3 * np.sin(2 * _HEADINGS)]),
)


def measured(i, j, rng):
    noise = Poses(so3.exp(rng.normal(0, 0.004, (3, 1))), rng.normal(0, 0.02, (3, 1)))
    R, t = TRUTH.take([i]).inverse() @ TRUTH.take([j]) @ noise
    return Edge(i, j, R[:, 0], t[:, 0])


def odometry(rng):
    return [measured(k, k + 1, rng) for k in range(len(KEYS) - 1)]


def ranges(rng, wild_share=0.0, kind=BeaconRanges):
    keys, beacons = np.repeat(KEYS, 3), np.tile(np.arange(3), len(KEYS))
    metres = rng.normal(np.linalg.norm(TRUTH.t.T[keys] - PLACES[beacons], axis=1), 0.1)
    metres += 20 * (rng.random(len(keys)) < wild_share)
    return kind(keys[:, None], beacons, metres, 0.1, PLACES + rng.normal(0, 1, PLACES.shape))


def solved(edges, *sensors):
    engine = Engine(Config())
    engine.add_edges(edges)
    for sensor in sensors:
        engine.add_factors(sensor)
    engine.optimize()
    return engine


def distances(engine):
    """Between all keyframes, by key. Unlike positions, they need no alignment."""
    poses = engine.poses(len(KEYS), engine.published)
    positions = poses.t.T[[engine.graph.index[key] for key in KEYS.tolist()]]
    return np.linalg.norm(positions[:, None] - positions, axis=2)


def error_m(engine):
    true = np.linalg.norm(TRUTH.t.T[:, None] - TRUTH.t.T, axis=2)
    return np.abs(distances(engine) - true).mean()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("wild_share", [0, 0.05])
def test_ranges_correct_the_odometry_and_place_their_beacons(seed, wild_share):
    rng = np.random.default_rng(seed)
    edges, sensor = odometry(rng), ranges(rng, wild_share)
    engine = solved(edges, sensor)
    assert error_m(engine) < min(0.1, error_m(solved(edges)) / 2)
    found = engine.published.solution.states["beacon"]
    apart, true = (np.linalg.norm(p - np.roll(p, 1, axis=0), axis=1) for p in (found, PLACES))
    assert apart == pytest.approx(true, abs=0.3)


def test_ranges_go_by_key_and_stand_beside_true_and_false_loops():
    rng = np.random.default_rng(0)
    false = Edge(30, 170, (0, 0, 0, 1), (0, 0, 0))
    edges = [*odometry(rng), *(measured(k, k + 100, rng) for k in range(0, 99, 7)), false]
    sensor = ranges(rng)
    engine = solved(edges, sensor)
    assert np.flatnonzero(engine.published.solution.weights == 0).tolist() == [len(edges) - 1]
    shuffled = solved([edges[k] for k in rng.permutation(len(edges))], sensor)
    assert np.allclose(distances(shuffled), distances(engine), atol=1e-6)


def test_ranges_narrow_the_covariance():
    rng = np.random.default_rng(0)
    edges, sensor = odometry(rng), ranges(rng)
    sharp, vague = (solved(edges, replace(sensor, sigma=sigma)) for sigma in (0.1, 10))
    variances = [np.trace(Queries(e).covariance(150, 50)[3:, 3:]) for e in (sharp, vague)]
    assert variances[0] < variances[1] / 4


@pytest.mark.parametrize(
    ("member", "spoil", "cause"),
    [
        ("residuals", lambda r: r[:, 0], r"residuals has the shape \(600,\); expected \(600, r\)"),
        ("residuals", lambda r: r * np.nan, "residuals has values that are not finite"),
        ("whitening", lambda w: w[:, 0], r"whitening .* expected \(600, 1, 1\)"),
        ("jacobians", lambda j: j[:, 0], r"jacobians .* expected \(600, 1, 1, 6\)"),
        ("jacobians", lambda j: -j, "jacobians is not the derivative"),
        ("jacobians", lambda j: np.roll(j, 3, axis=3), "jacobians is not the derivative"),
        ("state_jacobians", lambda _: [], "state_jacobians is not the derivative"),
    ],
)
def test_wrong_factors_are_refused_with_the_cause(member, spoil, cause):
    right = getattr(BeaconRanges, member)
    wrong = type("Wrong", (BeaconRanges,), {member: lambda *arguments: spoil(right(*arguments))})
    rng = np.random.default_rng(0)
    with pytest.raises(RotavgError, match=rf"Wrong\.{cause}"):
        solved(odometry(rng), ranges(rng, kind=wrong))


def test_an_unknown_keyframe_is_named():
    rng = np.random.default_rng(0)
    with pytest.raises(RotavgError, match="unknown keyframe 11"):
        solved(odometry(rng)[:10], ranges(rng))


def test_the_manual_shows_this_beacon():
    here = Path(__file__)
    manual = (here.parents[2] / "docs/contributing.md").read_text()
    assert here.with_name("beacon.py").read_text() in manual
