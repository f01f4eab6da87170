"""Gravity and position fixes, on simulated drives."""

import numpy as np
import pytest

import laps
from rotavg_ros import Backend, Config, Edge, Prior, RotavgError
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import pose_of_edge
from rotavg_ros.core.results import pose_of, poses_of
from rotavg_ros.evaluation.runs import run_batch, run_online
from rotavg_ros.formats.contents import GraphFile

UP = np.array([0.0, 0.0, 1.0])
MOUNT = Poses(
    so3.exp(np.array([1.2, -0.4, 2.0])), np.zeros(3)
)  # The keyframes' axes are not level.
WORLD = laps.planar(4e5, 5e6, 2.5)
ANTENNA = np.array([0.5, -1.0, 2.0])


def truth(frame):
    return WORLD @ laps.truth(frame) @ MOUNT


def odometry(count=200, scale=1.0, drift=(0, 0.001, 0.001), first=0):
    rng = np.random.default_rng(first)
    edges = []
    for k in range(first, first + count):
        noise = Poses(so3.exp(rng.normal(drift, 0.0005)), rng.normal(0, 0.01, 3))
        R, t = truth(k).inverse() @ truth(k + 1) @ noise
        edges.append(Edge(k, k + 1, R, t * scale, stamp_ns=laps.stamp_ns(k + 1)))
    return edges


def fixes(frames, sigma=0.2, offset=(0, 0, 0), error=0):
    noise = np.random.default_rng(1).normal(0, sigma, (1000, 3)) + error
    where = (truth(k).apply(np.array(offset, float)) + noise[k] for k in frames)
    return [
        Prior(k, point, covariance=sigma**2 * np.eye(3), offset=offset)
        for k, point in zip(frames, where, strict=True)
    ]


def tilts(frames, sigma=0.005, error=0):
    noise = np.random.default_rng(2).normal(0, sigma, (1000, 3)) + error
    return [
        Prior.gravity(k, so3.rotate(truth(k).inverse().R, UP + noise[k]), sigma) for k in frames
    ]


def solved(edges, priors, config=None):
    return run_batch(edges, config, GraphFile([], priors=priors)).backend


def metres(trajectory):
    return np.linalg.norm(trajectory.positions - [truth(k).t for k in trajectory.keys], axis=1)


def tilt_deg(trajectory):
    ups = so3.rotate(so3.conjugate(poses_of(trajectory).R), UP[:, None])
    return np.degrees(np.linalg.norm(ups.T - so3.rotate(MOUNT.inverse().R, UP), axis=1))


@pytest.mark.parametrize("config", [Config(), Config(method="paper"), Config(refine=False)])
def test_gravity_levels_the_map_and_braking_does_no_harm(config):
    braking = tilts(range(60, 80), error=(0.2, 0, 0))
    backend = solved(odometry(), tilts([*range(60), *range(80, 201)]) + braking, config)
    assert tilt_deg(backend.trajectory()).mean() < 0.3  # The odometry alone is degrees off.
    assert backend.prior_verdicts().accepted.tolist() == [True] * 181 + [False] * 20
    assert backend.pose(0).position == pytest.approx((0, 0, 0), abs=1e-3)


def test_gravity_leaves_the_heading_and_the_place_that_were_set():
    backend = Backend()
    backend.place(truth(0).t, truth(0).R)
    backend.add_edges(odometry(30, drift=(0, 0, 0)))
    assert metres(backend.trajectory()).max() < 0.3
    for prior in tilts(range(31)):
        backend.add_prior(prior)
    backend.optimize()
    assert metres(backend.trajectory()).max() < 0.3


@pytest.mark.parametrize("config", [Config(), Config(method="paper")])
def test_fixes_find_the_frame_through_multipath_an_outage_and_null_island(config):
    good = fixes([*range(0, 40, 2), *range(50, 100, 2), *range(130, 201, 2)], offset=ANTENNA)
    bad = [Prior(1, (0, 0, 0)), *fixes(range(40, 50, 2), error=(12, 5, 0), offset=ANTENNA)]
    backend = solved(odometry(), bad + good + tilts(range(201)), config)
    assert metres(backend.trajectory()).max() < (0.3 if config.method == "robust" else 1.5)
    assert backend.status().priors_rejected == len(bad)
    off = backend.prior_misfits()
    assert off.metres[1] == pytest.approx(13, abs=1) and off.sigmas[1] > 50


def test_fixes_show_the_odometrys_scale():
    backend = solved(odometry(scale=1.05), fixes(range(0, 201, 2)))
    assert backend.status().length_scale == pytest.approx(1.05, abs=0.005)
    assert metres(backend.trajectory()).max() < 0.3
    backend.add_edges(odometry(10, scale=1.05, first=200))
    assert metres(backend.trajectory())[-1] < 0.4


def test_overconfident_fixes_are_taken_at_their_scatter():
    claimed = [
        Prior(p.key, p.position, covariance=1e-4 * np.eye(3)) for p in fixes(range(201), 1.0)
    ]
    backend = solved(odometry(), claimed)
    assert backend.status().priors_rejected < 3 and metres(backend.trajectory()).max() < 0.8


def test_fixes_overturn_a_loop_that_the_odometry_would_allow():
    steps = odometry(110)
    drifted = laps.chained(steps, ORIGIN)
    claim = Edge(5, 105, *(drifted[5].inverse() @ drifted[105]))
    assert solved([*steps, claim], []).status().loops_accepted == 1
    assert solved([*steps, claim], fixes(range(111))).status().loops_rejected == 1


def test_each_component_stands_by_its_own_fixes():
    frames = [*range(81), *range(130, 201)]
    backend = solved(odometry(80) + odometry(70, first=130), fixes(frames) + tilts(frames))
    assert backend.status().components == 2 and metres(backend.trajectory()).max() < 0.4


def test_the_heading_is_left_alone_until_the_fixes_determine_it():
    backend, noise, headings = Backend(), np.random.default_rng(0).normal(0, 1, (200, 3)), []
    for k in range(1, 120):
        backend.add_edge(Edge(k - 1, k, (0, 0, 0, 1), (0.001 if k < 60 else 1, 0, 0)))
        place = noise[k] + np.array([100 - max(k - 59, 0), 50, 0])
        backend.add_prior(Prior(k, place, covariance=np.eye(3)))
        assert backend.update_due
        backend.update()
        if k % 20 == 0:
            backend.optimize()
        headings.append(so3.matrices(pose_of(backend.newest()).column.R)[0].diagonal())
    assert np.min(headings[:58]) > 0.99
    np.testing.assert_allclose(headings[-1], [-1, -1, 1], atol=0.02)  # Turned, and not over.


def test_a_fix_corrects_the_live_pose_without_a_full_solve():
    backend = solved(odometry(100), fixes(range(101)) + tilts(range(101)))
    backend.add_edges(odometry(60, drift=(0.002, -0.003, -0.003), first=100))
    assert metres(backend.trajectory())[-1] > 2
    for prior in fixes(range(104, 161, 4)):
        backend.add_prior(prior)
    backend.update()
    assert metres(backend.trajectory())[-1] < 0.8 and not backend.settled


def test_online_ends_as_batch_and_its_live_poses_follow_the_fixes():
    edges = odometry()
    edges += [Edge(k, k + 100, *(truth(k).inverse() @ truth(k + 100))) for k in range(0, 100, 9)]
    edges.sort(key=lambda edge: edge.target)
    priors = fixes(range(0, 201, 3)) + tilts(range(201))
    run = run_online(edges, more=GraphFile([], priors=priors))
    assert metres(run.live)[20:].max() < 0.8
    expected = solved(edges, priors[::-1]).trajectory().positions
    np.testing.assert_allclose(run.backend.trajectory().positions, expected, atol=0.02, rtol=0)


def test_a_prior_waits_for_its_keyframe_and_a_repeat_counts_once():
    backend, prior = Backend(), Prior("b", (5, 6, 7), laps.planar(0, 0, 1).R)
    assert backend.add_prior(prior) and not backend.add_prior(prior)
    assert backend.settled and backend.prior_verdicts().names == ["pending"]
    backend.add_edge(step := Edge("a", "b", (0, 0, 0, 1), (1, 0, 0)))
    backend.optimize()
    expected = Poses(np.array(prior.quat_xyzw), np.array([5, 6, 7])) @ pose_of_edge(step).inverse()
    assert backend.pose("a").position == pytest.approx(expected.t, abs=1e-3)
    assert backend.prior_verdicts().kinds.tolist() == ["pose"] and backend.settled


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "must measure something"),
        ({"position": (0, np.nan, 0)}, "not finite"),
        ({"position": (0, 0, 0), "covariance": -np.eye(3)}, "negative"),
        ({"position": (0, 0, 0), "covariance": np.eye(4)}, "6x6"),
        ({"quat_xyzw": (0, 0, 0, 0)}, "zero quaternion"),
    ],
)
def test_a_bad_prior_is_refused_with_the_cause(arguments, cause):
    with pytest.raises(RotavgError, match=cause):
        Prior(0, **arguments)


@pytest.mark.parametrize("every", [30, 110])
def test_a_rare_fix_is_no_outlier_where_the_map_is_as_uncertain(every):
    rare = fixes([*range(0, 60, 3), *range(60, 401, every)], sigma=0.02)
    backend = solved(odometry(400, drift=(0, 0.004, 0.004)), rare)
    assert backend.status().priors_rejected == 0
    assert metres(backend.trajectory()).mean() < 0.3


def test_gravity_that_is_exactly_upside_down_is_no_fit():
    edges = [Edge(k, k + 1, (0, 0, 0, 1), (1, 0, 0)) for k in range(20)]
    backend = solved(edges, [Prior.gravity(k, (0, 0, -1 if k == 7 else 1)) for k in range(20)])
    assert np.flatnonzero(~backend.prior_verdicts().accepted).tolist() == [7]
    assert backend.prior_misfits().degrees[7] == pytest.approx(180)


@pytest.mark.parametrize("solve", ["update", "optimize"])
def test_one_fix_gives_a_place_on_a_circle_round_the_antenna_and_no_heading(solve):
    backend = Backend()
    backend.add_edge(Edge(0, 1, (0, 0, 0, 1), (0.01, 0, 0)))
    backend.add_prior(Prior(1, (100, 0, 0), covariance=0.01 * np.eye(3), offset=(1, 0, 0)))
    getattr(backend, solve)()
    assert backend.pose(1).position == pytest.approx((99, 0, 0), abs=0.01)
    east, north, up, _, _, heading = backend.covariance(1).diagonal()
    assert heading > 3 and min(east, north) > 0.5 and up == pytest.approx(0.01, rel=0.1)
