"""Errors that last: a receiver's bias, a false run, and a wrong step that only priors show."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import laps
from benchmarks import receivers
from benchmarks.situations import changed
from benchmarks.uncertainty import holds_with_wandering_fixes
from rotavg_ros import Config, Edge, Prior
from rotavg_ros.core.absolute.track_headings import Ways, fit_headings
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import dead_reckoning, run_batch, run_online
from rotavg_ros.formats.contents import GraphFile

RTK, RUN = 0.03, range(60, 95)


def solved(drive, **settings):
    return run_batch(drive.steps, Config(**settings), GraphFile([], priors=drive.fixes)).backend


def misses(trajectory, drive):
    return np.linalg.norm(trajectory.positions - drive.truth.positions[: len(trajectory)], axis=1)


def live_misses(drive, steps):
    run = run_online(drive.steps[:steps], more=GraphFile([], priors=drive.fixes))
    return misses(run.live, drive)


def bias_of(backend):
    return backend._engine.published.solution.alignment.biases[1]


def frozen(drive):
    return drive.with_positions(RUN, [drive.fixes[RUN[0] - 1].position] * len(RUN))


def frozen_with_noise(drive):
    noise = np.random.default_rng(0).normal(0, RTK, (len(RUN), 3))
    return drive.with_positions(RUN, drive.fixes[RUN[0] - 1].position + noise)


def jumped(drive):
    return drive.with_positions(RUN, np.add(drive.positions(RUN), (4, -3, 2)))


@pytest.mark.parametrize("fault", [frozen, frozen_with_noise, jumped])
def test_a_false_run_is_rejected_whole_and_does_not_drag_the_live_pose(fault):
    drive = receivers.white(0, RTK)
    without = drive._replace(fixes=drive.fixes[: RUN[0]] + drive.fixes[RUN.stop :])
    assert np.flatnonzero(~solved(fault(drive)).prior_verdicts().accepted).tolist() == list(RUN)
    dragged, unaided = (live_misses(each, 3 * RUN.stop + 30) for each in (fault(drive), without))
    assert dragged[20:].max() < 1.5 * unaided[20:].max()
    assert dragged[-20:].max() < 0.3


@pytest.mark.parametrize("shares", [(0.1, 1), (1, 0.1)], ids=["snaps back", "creeps back"])
def test_a_slide_that_a_jump_undoes_is_a_false_run(shares):
    drive = receivers.white(0, RTK)
    offsets = np.outer(np.linspace(*shares, len(RUN)), (8, -6, 9))
    backend = solved(drive.with_positions(RUN, drive.positions(RUN) + offsets))
    rejected = np.flatnonzero(~backend.prior_verdicts().accepted)
    assert np.isin(RUN, rejected).mean() > 0.85 and len(rejected) < 1.5 * len(RUN)
    assert misses(backend.trajectory(), drive).max() < 2


def test_a_slide_that_begins_with_a_burst_of_jumps_is_one_false_run():
    drive = receivers.white(0, RTK)
    offsets = np.outer(np.exp(-np.arange(len(RUN)) / 6), (24, -18, 20))
    backend = solved(drive.with_positions(RUN, drive.positions(RUN) + offsets))
    assert backend.status().priors_rejected <= len(RUN)
    assert misses(backend.trajectory(), drive).max() < 2


def test_a_receiver_that_goes_straight_on_and_comes_back_does_not_bend_the_map():
    drive = receivers.white(0, RTK)
    before, last = drive.truth.positions[[3 * RUN[0] - 6, 3 * RUN[0] - 3]]
    places = last + np.outer(np.arange(1, len(RUN) + 1), last - before)
    assert np.linalg.norm(places - drive.positions(RUN), axis=1).max() > 20
    assert misses(solved(drive.with_positions(RUN, places)).trajectory(), drive).max() < 2


def test_the_true_fixes_beside_a_replay_of_earlier_ones_are_no_slide():
    drive = receivers.white(2, RTK)
    backend = solved(drive.with_positions(RUN, drive.positions(range(len(RUN)))))
    assert np.flatnonzero(~backend.prior_verdicts().accepted).tolist() == list(RUN)


def test_a_receiver_that_publishes_each_position_five_times_with_jitter_counts_once():
    drive = receivers.white(0, RTK)
    rows = np.arange(len(drive.fixes) // 5 * 5 - 4)
    jitter = np.random.default_rng(0).normal(0, RTK / 3, (len(rows), 3))
    held = drive.with_positions(rows, drive.positions(rows // 5 * 5) + jitter)
    backend = solved(held._replace(fixes=held.fixes[: len(rows)]))
    assert np.array_equal(backend.prior_verdicts().accepted, rows % 5 == 0)
    assert backend.verdicts().accepted.all()


def test_a_receiver_that_rounds_its_fixes_does_not_shrink_the_odometry():
    drive, grid = receivers.white(0, RTK, every=1), 4.0
    rows = range(len(drive.fixes))
    places = drive.positions(rows)
    places[:, :2] = np.round(places[:, :2] / grid) * grid
    points = drive.truth.positions
    ways = Ways(np.diff(places, axis=0), np.diff(points, axis=0), *np.full((2, rows[-1]), RTK**2))
    assert fit_headings(ways, np.array(rows), slice(None)).scale == pytest.approx(1, abs=0.15)
    assert misses(solved(drive.with_positions(rows, places)).trajectory(), drive).max() < grid


@pytest.mark.parametrize("bad", [RUN[:4], RUN[-4:]], ids=["entering", "leaving"])
def test_false_fixes_at_a_tunnels_mouth_are_no_slip_of_the_odometry(bad):
    drive = receivers.white(0, RTK)
    way = np.subtract(*drive.positions([bad[1], bad[0]]))
    drive = drive.with_positions(bad, drive.positions(bad) + 0.5 * way)
    kept = [k for k in range(len(drive.fixes)) if k in bad or k not in RUN]
    backend = solved(drive._replace(fixes=[drive.fixes[k] for k in kept]))
    assert np.array(kept)[~backend.prior_verdicts().accepted].tolist() == list(bad)
    assert backend.verdicts().accepted.all()


def test_fixes_at_null_island_may_be_nearly_half_of_all():
    drive = receivers.white(1, 0.5)
    rows = np.flatnonzero(np.random.default_rng(0).random(len(drive.fixes)) < 0.45)
    backend = solved(drive.with_positions(rows, np.full((len(rows), 3), 5e4)))
    assert np.flatnonzero(~backend.prior_verdicts().accepted).tolist() == rows.tolist()
    assert misses(backend.trajectory(), drive).max() < 1.5


def test_a_receiver_that_is_right_after_a_long_outage_brings_the_robot_back():
    drive = receivers.white(2, RTK)
    drive = drive._replace(fixes=drive.fixes[:30] + drive.fixes[150:])
    live = live_misses(drive, 470)
    assert live[449] > 2 and live[456:].max() < 0.3


def test_a_robot_that_was_carried_follows_its_fixes_once_they_have_lasted():
    drive = receivers.white(3, RTK, every=2)
    moved = drive.truth.positions + np.outer(np.arange(len(drive.truth)) > 150, (12, -7, 0))
    later = range(76, len(drive.fixes))
    drive = drive.with_positions(later, np.add(drive.positions(later), (12, -7, 0)))
    drive = drive._replace(truth=replace(drive.truth, positions=moved))
    backend = solved(drive._replace(steps=[changed(e, stamp_ns=None) for e in drive.steps]))
    assert backend.status().priors_rejected == 0
    assert np.percentile(misses(backend.trajectory(), drive), 99) < 0.2


def test_heights_show_a_ride_in_a_lift_that_the_odometry_did_not_feel():
    noise = np.random.default_rng(0).normal(0, 0.2, 201)
    heights = np.where(np.arange(201) > 120, 9.0, 0.0)
    covariance = np.diag([np.inf, np.inf, 0.04])
    priors = [Prior(k, (0, 0, z), covariance=covariance) for k, z in enumerate(heights + noise)]
    steps = [changed(step, stamp_ns=step.target * 10**9) for step in laps.steps()]
    run = run_online(steps, more=GraphFile([], priors=priors))
    assert run.backend.status().priors_rejected == 0
    assert np.abs(run.backend.trajectory().positions[:, 2] - heights).max() < 0.3
    assert np.abs(run.live.positions[150:, 2] - 9).max() < 0.5
    flat = laps.chained(laps.steps(), laps.truth(0))[-1].t
    assert run.backend.newest().position[:2] == pytest.approx(flat[:2], abs=0.5)


def test_a_jump_of_twenty_sigmas_is_no_tail_of_the_noise():
    edges = [changed(edge, stamp_ns=None) for edge in laps.steps(400, drift=1e-4)]
    sigmas, rng = np.array([0.12, 0.12, 0.24]), np.random.default_rng(0)
    places = {k: np.add(laps.truth(k).t, (0, 0, 6.5 * (k > 300))) for k in range(0, 401, 3)}
    covariance = np.diag(sigmas**2)
    fixes = [Prior(k, rng.normal(at, sigmas), covariance=covariance) for k, at in places.items()]
    run = run_online(edges, more=GraphFile([], priors=fixes))
    assert laps.error(run.live.positions[100:], range(100, 401)) < 3


def test_a_jump_at_ten_fixes_a_second_is_short_for_all_its_fixes():
    """With stamps, it is the seconds that count."""
    steps = laps.steps(400, drift=1e-4)
    places = [np.add(laps.truth(k).t, (5 * (k > 280), 0, 0)) for k in range(401)]
    noise = np.random.default_rng(0).normal(0, RTK, (401, 3))
    fixes = [Prior(k, at, covariance=RTK**2 * np.eye(3)) for k, at in enumerate(places + noise)]
    for stamped, rejected in (True, 120), (False, 0):
        edges = steps if stamped else [changed(edge, stamp_ns=None) for edge in steps]
        status = run_batch(edges, more=GraphFile([], priors=fixes)).backend.status()
        assert status.priors_rejected == rejected


@pytest.mark.parametrize("seed", range(3))
def test_a_wandering_receiver_gets_a_bias_and_does_not_bend_the_map(seed):
    drive = receivers.wandering(seed)
    backend = solved(drive)
    errors = drive.positions(range(len(drive.fixes))) - drive.truth.positions[::3]
    assert bias_of(backend).sigmas[0] == pytest.approx(errors[:, :2].std(), rel=0.6)
    paths = dead_reckoning(drive.steps), backend.trajectory()
    odometry, result = (evaluate(path, drive.truth).position_m for path in paths)
    assert result < min(1.5 * odometry, np.linalg.norm(errors, axis=1).mean() / 2)
    assert backend.status().priors_rejected == 0


@pytest.mark.parametrize("seed", [2, 6, 9])
def test_without_calibration_a_slow_bias_does_not_pass_for_a_drift_of_the_heading(seed):
    drive = receivers.wandering(seed)
    paths = dead_reckoning(drive.steps), solved(drive, calibrate=False).trajectory()
    odometry, result = (evaluate(path, drive.truth).position_m for path in paths)
    assert result < 1.15 * odometry


@pytest.mark.parametrize("sigma", [RTK, 2.0])
def test_white_fixes_get_no_bias(sigma):
    assert bias_of(solved(receivers.white(4, sigma))) is None


def test_a_bias_is_learned_again_from_the_fixes_that_it_clears():
    """It moves by leaps, so white noise makes false runs of the fixes that are farthest off."""
    drive, sigma = receivers.white(0, 0.1), 4.0
    offsets = np.random.default_rng(0).normal(0, sigma, (len(drive.fixes), 3)).repeat(12, axis=0)
    fixes = [
        Prior(fix.key, fix.position + offset, covariance=0.8 * np.eye(3))
        for fix, offset in zip(drive.fixes, offsets, strict=False)
    ]
    backend = solved(drive._replace(fixes=fixes))
    assert backend.status().priors_rejected == 0
    assert bias_of(backend).sigmas[0] == pytest.approx(sigma, rel=0.25)


def test_the_covariance_allows_for_the_bias():
    """Taken as white, these fixes would claim a tenth of the true sigma."""
    assert sum(map(holds_with_wandering_fixes, range(12))) >= 9


def test_odometry_that_often_loses_way_does_not_make_false_runs_of_true_fixes():
    drive = receivers.white(0, RTK)
    steps = list(drive.steps)
    for row in range(100, len(steps), len(steps) // 8):
        steps[row] = changed(steps[row], translation=np.multiply(steps[row].translation, -0.5))
    backend = solved(drive._replace(steps=steps))
    assert backend.prior_verdicts().accepted.mean() > 0.95
    assert np.median(misses(backend.trajectory(), drive)) < 0.1


def test_fixes_carry_the_map_through_a_stretch_where_the_odometry_is_blind():
    drive, rng = receivers.white(1, RTK), np.random.default_rng(0)
    steps = list(drive.steps)
    for row in range(len(steps) - 200, len(steps) - 120):
        seen = np.multiply(steps[row].translation, rng.uniform()) + rng.normal(0, 0.3, 3)
        steps[row] = changed(steps[row], translation=seen)
    backend = solved(drive._replace(steps=steps))
    assert backend.prior_verdicts().accepted.mean() > 0.95
    assert np.percentile(misses(backend.trajectory(), drive), 95) < 0.5


def with_steps_moved(drive, rows, shift):
    steps = list(drive.steps)
    for row in rows:
        steps[row] = changed(steps[row], translation=np.add(steps[row].translation, shift))
    return drive._replace(steps=steps)


@pytest.mark.parametrize("sigma", [RTK, 0.6], ids=["by jumps", "too slowly for a jump"])
def test_a_robot_that_is_dragged_sideways_for_a_while_stays_with_its_fixes(sigma):
    drive = receivers.white(0, sigma)
    end = len(drive.steps) - 150  # So few fixes follow that one jump would make them a false run.
    backend = solved(with_steps_moved(drive, range(end - 30, end), (0.8, 0, 0)))
    assert backend.status().priors_rejected == 0 and bias_of(backend) is None
    assert np.percentile(misses(backend.trajectory(), drive), 95) < 0.2 + 2 * sigma


@pytest.mark.parametrize("share_seen", [0.6, 0.0], ids=["falls short", "stalls"])
def test_a_long_slip_is_one_event_and_may_miss_a_corner(share_seen):
    drive = receivers.white(0, RTK)
    turns = [Rotation.from_quat(step.quat_xyzw).magnitude() for step in drive.steps]
    corner = 300 + int(np.argmax(turns[300:-300]))
    steps = list(drive.steps)
    for row in range(corner - 30, corner + 30):
        seen = share_seen * np.array(steps[row].translation) + 1e-3
        steps[row] = changed(steps[row], quat_xyzw=(0, 0, 0, 1), translation=seen)
    backend = solved(drive._replace(steps=steps))
    assert backend.prior_verdicts().accepted.mean() > 0.99
    assert np.percentile(misses(backend.trajectory(), drive), 99) < 1


def test_a_step_that_jolts_may_have_its_turn_wrong_too():
    drive = receivers.white(0, RTK)
    steps = list(drive.steps)
    steps[400] = changed(steps[400], quat_xyzw=(0, 0.8, 0, 0.6), translation=(12, 0, -9))
    backend = solved(drive._replace(steps=steps))
    assert np.flatnonzero(~backend.verdicts().accepted).tolist() == [400]
    assert backend.status().priors_rejected == 0
    assert misses(backend.trajectory(), drive).max() < 0.3


def test_of_the_steps_between_two_fixes_only_the_wild_one_is_replaced():
    drive = with_steps_moved(receivers.white(0, RTK, every=5), [102, 251], (3, -6, 4))
    backend = solved(drive)
    assert np.flatnonzero(~backend.verdicts().accepted).tolist() == [102, 251]
    assert misses(backend.trajectory(), drive).max() < 0.3


def test_a_receiver_that_runs_on_while_the_robot_brakes_is_not_taken_for_slipping_wheels():
    """Each of its jumps lies along the way, but the last one undoes them all."""
    speeds = np.interp(np.arange(600), [290, 310, 420, 440], [1, 0.4, 0.4, 1])
    rng, covariance = np.random.default_rng(0), RTK**2 * np.eye(3)
    shifts = rng.normal(np.outer(speeds, (1, 0, 0)), 0.01)
    steps = [Edge(k, k + 1, (0, 0, 0, 1), shift) for k, shift in enumerate(shifts)]
    truth = np.outer(np.r_[0, speeds.cumsum()], (1, 0, 0))
    places = rng.normal(truth, RTK)
    places[290:420, 0] += np.arange(290, 420) - truth[290:420, 0]
    fixes = [Prior(k, places[k], covariance=covariance) for k in range(0, 601, 3)]
    backend = run_batch(steps, more=GraphFile([], priors=fixes)).backend
    assert np.linalg.norm(backend.trajectory().positions - truth, axis=1).max() < 2
