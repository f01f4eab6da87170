"""Recognise errors that come from how two trajectories were compared, and not from the estimate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.results import Trajectory
from rotavg_ros.evaluation.metrics import MAX_TIME_OFFSET_NS, Errors, best_rotation, evaluate

_MIN_POSES = 20  # With fewer, a fitted turn or shift explains too much by chance.
_STRETCHES = 50  # Motion is compared over this share of a drive: above noise, and below drift.
_MIN_GAIN = 3  # A cause must account for two thirds of an error.
_MIN_SHIFT_GAIN = 2  # One frame's offset makes KITTI's steps fit 3 to 15 times worse.
_MIN_TURN_DEG = 5  # Less is within what drift or a sensor's mounting gives.
_SAME_TURN_DEG = 5
_MIN_PAIRED = 0.75  # of the shorter trajectory; two unrelated clocks at 10 Hz pair 0.4
_SAMPLED_STEPS = 300
_CAMERA_PERIOD_NS = 15_000_000  # Cameras run at up to 60 Hz, and motion capture at 100 Hz or more.


@dataclass(frozen=True, eq=False)
class BodyTurn:
    """The estimate's body axes in the truth's, and the errors once they are the same."""

    truth_R_estimate: Rotation
    errors: Errors


def body_turn(estimate: Trajectory, truth: Trajectory, errors: Errors) -> BodyTurn | None:
    """A constant turn of the body axes that explains most of the orientation error.

    It is fitted to the motion as each body sees it. The axes of its turns alone would leave the
    heading open on flat ground, so the direction of travel counts too.
    """
    if errors.poses < _MIN_POSES or errors.mean_deg < _MIN_TURN_DEG:
        return None
    ours, theirs = _motions(estimate, errors.rows), _motions(truth, errors.truth_rows)
    turn = Rotation.from_matrix(best_rotation(ours, theirs).T)
    # Conventions differ by quarter turns, and the exact one gives the exact figure.
    quarters = Rotation.create_group("O")
    distances = (quarters * turn.inv()).magnitude()
    if np.degrees(distances.min()) < _SAME_TURN_DEG:
        turn = quarters[int(distances.argmin())]
    quats = (Rotation.from_quat(estimate.quats_xyzw) * turn.inv()).as_quat()
    without = evaluate(replace(estimate, quats_xyzw=quats), truth)
    return BodyTurn(turn, without) if _MIN_GAIN * without.mean_deg < errors.mean_deg else None


def _motions(poses: Trajectory, rows: np.ndarray) -> np.ndarray:
    """Turns, then moves, in body axes. Each kind has unit size, so that scale does not count."""
    stretch = max(len(rows) // _STRETCHES, 1)
    start, end = rows[:-stretch], rows[stretch:]
    start_R_world = so3.conjugate(poses.quats_xyzw[start].T)
    turns = so3.multiply(start_R_world, poses.quats_xyzw[end].T)
    moves = so3.rotate(start_R_world, (poses.positions[end] - poses.positions[start]).T)
    kinds = turns[:3] * turns[3], moves  # The product is the same for q and -q.
    return np.concatenate([kind.T / (np.linalg.norm(kind) or 1) for kind in kinds])


def few_paired(estimate: Trajectory, truth: Trajectory, errors: Errors) -> bool:
    return errors.poses < _MIN_PAIRED * min(len(estimate), len(truth))


def has_own_rate(truth: Trajectory, estimate: Trajectory) -> bool:
    """Whether a truth with times is too fast and too long to have a row for each of the ids."""
    if truth.stamps_ns is None or len(truth) <= 2 * len(estimate):
        return False
    return bool(0 < np.median(np.diff(truth.stamps_ns)) < _CAMERA_PERIOD_NS)


def time_shift_ns(estimate: Trajectory, truth: Trajectory) -> int | None:
    """What to add to the estimate's times so that it turns when the truth does, if it does not.

    The angle of a step is the same in any axes, and drift hardly changes it.
    """
    assert estimate.stamps_ns is not None and truth.stamps_ns is not None
    if min(len(estimate), len(truth)) <= _MIN_POSES:
        return None
    order, ours = np.argsort(truth.stamps_ns), np.argsort(estimate.stamps_ns)
    times, quats = truth.stamps_ns[order], truth.quats_xyzw[order]
    # Steps shorter than the truth's own cannot be compared with it.
    ratio = np.median(np.diff(times)) / max(np.median(np.diff(estimate.stamps_ns[ours])), 1)
    ours = ours[:: max(round(ratio), 1)]
    steps = np.unique(np.linspace(0, len(ours) - 2, _SAMPLED_STEPS).astype(int))
    if len(steps) < _MIN_POSES:
        return None
    ends = np.stack([ours[steps], ours[steps + 1]])
    stamps, angles = estimate.stamps_ns[ends], _angles(*estimate.quats_xyzw[ends])
    middles = times[:-1] + np.diff(times) // 2

    def misfit(shift: int) -> float:
        """As a share of the angles' variance. Half of the steps must fall within the truth."""
        inside = (stamps[0] + shift >= times[0]) & (stamps[1] + shift <= times[-1])
        if 2 * inside.sum() < len(angles) or not angles[inside].var():
            return np.inf
        true = _angles(*quats[np.searchsorted(middles, stamps[:, inside] + shift)])
        return float(np.mean((angles[inside] - true) ** 2) / angles[inside].var())

    # Lay the middle step on each of the truth's poses, or of a dense truth's on some, then closer.
    anchor, stride = stamps[0, len(steps) // 2], len(times) // 5000 + 1
    row = min(range(0, len(times), stride), key=lambda row: misfit(times[row] - anchor))
    best = min(times[max(row - stride, 0) : row + stride + 1] - anchor, key=misfit)
    matches = misfit(best) < min(misfit(0) / _MIN_SHIFT_GAIN, 1 / _MIN_GAIN)
    return int(best) if matches and abs(best) > MAX_TIME_OFFSET_NS else None


def _angles(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return 2 * np.arccos(np.minimum(np.abs(np.einsum("ni,ni->n", start, end)), 1))
