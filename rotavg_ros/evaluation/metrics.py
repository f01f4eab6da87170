"""How far a trajectory is from the truth, once the arbitrary choice of world frame is removed."""

from dataclasses import dataclass

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.results import Trajectory

MAX_TIME_OFFSET_NS = 20_000_000
_GAUGE_STEPS = 30


@dataclass(frozen=True, eq=False)
class Errors:
    """Orientation errors after an L1 fit of one rotation, and the RMS error after a rigid fit.

    The arrays have a row for each pose in both trajectories: its row in each, its orientation
    error, and its position after the fit.
    """

    mean_deg: float
    median_deg: float
    position_m: float
    rows: np.ndarray
    truth_rows: np.ndarray
    angles_deg: np.ndarray
    fitted_positions: np.ndarray

    @property
    def poses(self) -> int:
        return len(self.truth_rows)


def evaluate(estimate: Trajectory, truth: Trajectory, fit_scale: bool = False) -> Errors:
    """Poses are paired by time if both trajectories have stamps, and otherwise by key.

    With `fit_scale`, the estimate is taken at the size that fits best, as one camera's must be.
    """
    rows, truth_rows = _pairs(estimate, truth)
    angles = np.degrees(_angles(estimate.quats_xyzw[rows].T, truth.quats_xyzw[truth_rows].T))
    fitted = _fitted(estimate.positions[rows], truth.positions[truth_rows], fit_scale)
    rms = np.sqrt(np.mean(so3.squared_norm((fitted - truth.positions[truth_rows]).T)))
    mean, median = float(angles.mean()), float(np.median(angles))
    return Errors(mean, median, float(rms), rows, truth_rows, angles, fitted)


def _pairs(estimate: Trajectory, truth: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    if estimate.stamps_ns is not None and truth.stamps_ns is not None:
        order = np.argsort(truth.stamps_ns)
        times = truth.stamps_ns[order]
        partners = order[np.searchsorted(times[:-1] + np.diff(times) // 2, estimate.stamps_ns)]
        paired = np.abs(truth.stamps_ns[partners] - estimate.stamps_ns) <= MAX_TIME_OFFSET_NS
        missing = f"no time within {MAX_TIME_OFFSET_NS // 10**6} ms"
    else:
        row_of = {key: row for row, key in enumerate(truth.keys)}
        partners = np.array([row_of.get(key, -1) for key in estimate.keys], np.intp)
        paired, missing = partners >= 0, "no id"
    if not paired.any():
        raise RotavgError(f"the estimate and the truth have {missing} in common")
    return np.flatnonzero(paired), partners[paired]


def _angles(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Weiszfeld's iteration finds the median offset, which a few wild poses cannot move."""
    offsets = so3.multiply(truth, so3.conjugate(estimate))
    angles = np.ones(offsets.shape[1])
    for _ in range(1 + _GAUGE_STEPS):
        gauge = np.linalg.eigh((offsets / np.maximum(angles, 1e-5)) @ offsets.T)[1][:, -1:]
        angles = so3.angle(so3.multiply(offsets, so3.conjugate(gauge)))
    return angles


def _fitted(points: np.ndarray, targets: np.ndarray, fit_scale: bool) -> np.ndarray:
    """The points, moved rigidly as near to their targets as they come."""
    centred, centre = points - points.mean(axis=0), targets.mean(axis=0)
    turned = centred @ best_rotation(centred, targets - centre)
    if fit_scale and turned.any():
        turned *= np.vdot(turned, targets - centre) / np.vdot(turned, turned)
    return turned + centre


def best_rotation(vectors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The rotation matrix that, from the right, takes rows of vectors nearest to their targets."""
    left, _, right = np.linalg.svd(vectors.T @ targets)
    if np.linalg.det(left @ right) < 0:
        right[2] *= -1
    return left @ right
