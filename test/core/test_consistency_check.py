"""Loops that need no step of the whole map."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from rotavg_ros import Backend, Edge
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.online.tail_correction import corrected_tail
from rotavg_ros.evaluation.runs import run_online

from .drives import changed, drive, errors, solved, turned, updated


def test_the_small_step_is_least_squares_on_the_chain():
    rng = np.random.default_rng(0)
    turns, shifts = Rotation.from_rotvec(rng.normal(0, 0.3, (8, 3))), rng.normal(0, 2, (8, 3))
    step, loop = np.repeat([1e-6, 4e-6], 3), rng.uniform(1e-6, 2e-5, 6)
    error = rng.normal(0, 2e-3, 6)

    def chain(noise):
        rows, world_R, world_t = [], Rotation.identity(), np.zeros(3)
        for k, twist in enumerate(noise.reshape(8, 6) * np.sqrt(step)):
            world_R, world_t = world_R * turns[k], world_t + world_R.apply(shifts[k])
            world_t = world_t + world_R.apply(twist[3:])
            world_R = world_R * Rotation.from_rotvec(twist[:3])
            rows.append(np.r_[world_R.as_quat(), world_t])
        return Poses(*np.split(np.transpose(rows), [4]))

    start = chain(np.zeros(48))

    def residuals(noise):
        moved = start.take([7]).inverse() @ chain(noise).take([7])
        twist = np.r_[Rotation.from_quat(moved.R[:, 0]).as_rotvec(), moved.t[:, 0]]
        return np.r_[noise, (twist - error) / np.sqrt(loop)]

    best = least_squares(residuals, np.zeros(48))
    tail, squared = corrected_tail(SPATIAL, start, error, loop, step)
    assert squared == pytest.approx(2 * best.cost, rel=0.01)
    for found, wanted, before in zip(tail, chain(best.x), start, strict=True):
        assert np.abs(found - wanted).max() < 0.01 * np.abs(before - wanted).max()


def test_a_loop_that_nearly_holds_moves_only_the_keyframes_since_the_last():
    simulated, truth = drive(1500, loop_every=4, noise_m=0.08, loop_noise_m=0.02)
    rows, gains = np.flatnonzero(simulated.loop)[20:], []
    backend = solved(simulated.edges[: rows[0] + 1])
    for last, row in pairwise(rows):
        backend.add_edges(simulated.edges[last + 1 : row + 1])
        before, loop = backend.trajectory(), simulated.edges[row]
        backend.update()
        moved = np.flatnonzero((backend.trajectory().positions != before.positions).any(axis=1))
        if len(moved) and moved[0] > simulated.edges[last].target:
            wanted = Rotation.from_quat(before.quats_xyzw[loop.source]).apply(loop.translation)
            ends = before.positions[loop.target], backend.newest().position
            off = np.linalg.norm(before.positions[loop.source] + wanted - ends, axis=1)
            gains.append(off[1] / off[0])
    assert len(gains) > 5 and np.median(gains) < 0.5
    assert backend.verdicts().accepted.all()
    assert errors(backend, truth)[1] < 1.2 * errors(solved(simulated.edges), truth)[1]


def test_a_loop_that_the_odometry_rules_out_moves_nothing():
    simulated, _ = drive(false_share=0.7)
    backend = solved(simulated.edges)
    before, newest = backend.trajectory().positions, backend.newest().key
    updated([Edge(newest - 200, newest, (0, 1, 0, 0), (0, 0, 0))], backend)
    verdicts = backend.verdicts()
    assert not (verdicts.accepted[-1] or verdicts.pending[-1] or backend.optimize_due)
    assert (backend.trajectory().positions == before).all()


def test_a_run_of_such_loops_shows_a_wrong_step_before_the_drive_ends():
    simulated, truth = drive(false_share=0.6)
    edges, true = simulated.edges.copy(), np.flatnonzero(simulated.loop & ~simulated.false)
    steps = np.flatnonzero(~simulated.loop)
    wrong = steps[steps < true[0]][-15]
    edges[wrong] = turned(edges[wrong], (0, 60, 0))
    live = run_online(edges).live
    after = [edges[row].target for row in true[10:]]
    assert np.median(np.linalg.norm(live.positions - truth.positions, axis=1)[after]) < 2


def test_loops_that_claim_a_certainty_beside_bare_ones_break_nothing():
    simulated, _ = drive(false_share=0.7)
    backend = Backend()
    backend.add_edges(simulated.edges)
    backend.update()
    false = simulated.edges[np.flatnonzero(simulated.false)[-1]]
    sure = [changed(turned(false, (0, k, 0)), covariance=1e-30 * np.eye(6)) for k in (1, 2, 3)]
    assert not updated(sure, backend).verdicts().accepted[-3:].any()
