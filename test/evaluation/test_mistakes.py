from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros import Trajectory
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.mistakes import body_turn, few_paired, time_shift_ns
from rotavg_ros.evaluation.runs import dead_reckoning
from rotavg_ros.evaluation.simulation import FrontEnd, simulate
from rotavg_ros.evaluation.town import town_drive

PERIOD = 10**8
TRUTH = replace(town_drive(400), stamps_ns=np.arange(400) * PERIOD)


def odometry(noise_deg=0.05, bias_deg_per_m=0.005):
    front_end = FrontEnd(noise_deg=noise_deg, bias_deg_per_m=bias_deg_per_m, loop_every=0)
    return replace(dead_reckoning(simulate(TRUTH, front_end).edges), stamps_ns=TRUTH.stamps_ns)


def some(poses, rows):
    parts = poses.positions[rows], poses.quats_xyzw[rows], poses.stamps_ns[rows]
    return Trajectory(poses.keys[rows], *parts)


@pytest.mark.parametrize("degrees", [(90, 0, 90), (180, 0, 0), (30, 50, -20)])
@pytest.mark.parametrize("scale", [1, 0.01])
def test_a_constant_turn_is_found_and_taken_out(degrees, scale):
    plain, turn = odometry(), Rotation.from_euler("xyz", degrees, degrees=True)
    quats = (Rotation.from_quat(plain.quats_xyzw) * turn).as_quat()
    turned = replace(plain, quats_xyzw=quats, positions=scale * plain.positions)
    found = body_turn(turned, TRUTH, evaluate(turned, TRUTH))
    assert np.degrees((found.truth_R_estimate * turn.inv()).magnitude()) < 1
    assert found.errors.mean_deg == pytest.approx(evaluate(plain, TRUTH).mean_deg, abs=0.2)


@pytest.mark.parametrize(("noise", "bias"), [(0.01, 0), (0.1, 0.1), (0.1, 0.5), (3, 0), (10, 0)])
@pytest.mark.parametrize("rows", [slice(None), slice(100, 190), slice(None, None, 7)])
def test_good_and_bad_odometry_raise_no_alarm(noise, bias, rows):
    estimate = some(odometry(noise, bias), rows)
    errors = evaluate(estimate, TRUTH)
    assert body_turn(estimate, TRUTH, errors) is None
    assert time_shift_ns(estimate, TRUTH) is None
    assert not few_paired(estimate, TRUTH, errors)


@pytest.mark.parametrize("shift", [PERIOD, -30 * PERIOD, PERIOD // 2, -(10**18)])
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 3)])
def test_a_shift_of_the_times_is_found(shift, rows):
    late = some(replace(odometry(), stamps_ns=TRUTH.stamps_ns - shift), rows)
    assert time_shift_ns(late, TRUTH) == shift


def test_a_sparse_truth_is_no_mistake():
    estimate, truth = odometry(), some(TRUTH, slice(None, None, 5))
    assert not few_paired(estimate, truth, evaluate(estimate, truth))
    assert time_shift_ns(estimate, truth) is None
