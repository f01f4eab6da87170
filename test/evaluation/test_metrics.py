from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros import RotavgError, Trajectory
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import dead_reckoning
from rotavg_ros.evaluation.town import town_drive
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory

TRUTH = town_drive(200)


def test_the_world_frame_the_order_and_the_sign_of_q_do_not_count():
    turn, rows = Rotation.from_rotvec([2, -1, 2]), list(range(199, 0, -2))
    quats = -(turn * Rotation.from_quat(TRUTH.quats_xyzw[rows])).as_quat()
    errors = evaluate(Trajectory(rows, turn.apply(TRUTH.positions[rows]) + 5, quats), TRUTH)
    assert errors.poses == 100
    assert max(errors.mean_deg, errors.position_m) < 1e-9


def test_wild_poses_do_not_move_the_alignment():
    quats = TRUTH.quats_xyzw.copy()
    quats[:20] = (
        Rotation.from_quat(quats[:20]) * Rotation.from_rotvec([0, np.pi / 2, 0])
    ).as_quat()
    errors = evaluate(replace(TRUTH, quats_xyzw=quats), TRUTH)
    assert (errors.mean_deg, errors.median_deg) == pytest.approx((9, 0), abs=1e-3)


def test_scale_and_mirroring_count():
    spread = np.sqrt(TRUTH.positions.var(axis=0).sum())
    larger = evaluate(replace(TRUTH, positions=1.1 * TRUTH.positions), TRUTH)
    assert larger.position_m == pytest.approx(0.1 * spread)
    assert evaluate(replace(TRUTH, positions=-TRUTH.positions), TRUTH).position_m > 0.01


def test_stamped_poses_are_paired_by_time():
    truth = replace(TRUTH, stamps_ns=np.arange(200) * 10**8)
    half = Trajectory(list(range(100)), TRUTH.positions[::2], TRUTH.quats_xyzw[::2])
    assert evaluate(replace(half, stamps_ns=truth.stamps_ns[::2] - 10**6), truth).mean_deg < 1e-9
    with pytest.raises(RotavgError, match="no time within 20 ms in common"):
        evaluate(replace(half, stamps_ns=truth.stamps_ns[::2] + 5 * 10**7), truth)


def test_the_odometry_of_kitti_05_scores_as_an_independent_scorer_has_it(data_dir):
    odometry = dead_reckoning(read_graph(data_dir / "kitti/graphs/05_stereo.g2o").edges)
    errors = evaluate(odometry, read_trajectory(data_dir / "kitti/poses/05.txt"))
    assert (errors.mean_deg, errors.position_m) == pytest.approx((3.29, 7.59), abs=0.005)
