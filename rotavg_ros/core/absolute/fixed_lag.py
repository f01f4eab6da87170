"""A fixed-lag smoother: the newest keyframes follow a sample of their priors.

Those keyframes' errors are a random walk with the covariance P. The priors see them through a
matrix C, with whitened residuals r and biases of the covariance B. The correction is

    P C' (C P C' + B + I)^-1 r

with robust weights on the rows of C and r. It keeps nothing from one update to the next.

Under white priors, the keyframe before those is known well, and stays. Under biased ones it is not,
and neither are the scale and the heading's drift. Those add a few dense columns G to P, as G G'.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, times, times_transposed, transposed
from rotavg_ros.core.averaging.with_priors import widths_for
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model.calibration import heading_drift_sigma
from rotavg_ros.core.model.prior_factors import PriorFactors
from rotavg_ros.core.model.solution import WorldAlignment

_FRAME_SIGMAS = np.array([0.1, 0.1, 0.3, 100, 100, 100])  # rad and m; more is no small correction
_SCALE_SIGMA = 0.03  # between that of wheels, and one so gross that a full solve finds it


class FixedLagSmoother:
    """For the keyframes from `first` on. Twists are about the newest one."""

    def __init__(
        self, poses: Poses, first: int, step_sigmas: np.ndarray, step_length: float
    ) -> None:
        self._poses, self._first, self._step_length = poses, first, step_length
        self._tail = tail = poses.tail(first)
        self._newest = tail.t[:, -1:]
        self._to_newest = SPATIAL.shift(self._newest - tail.t)
        step_noise = self._to_newest * step_sigmas[SPATIAL.part]
        step_noise[0] = 0
        self._step_covariances = times_transposed(step_noise, step_noise)

    def corrected(
        self, stated: PriorTable, alignment: WorldAlignment, gate: float, first_of_drive: int
    ) -> Poses:
        """All the poses. The drive's earlier ones move with the keyframe `first`."""
        table, of_biases = _split_errors(stated, alignment)
        poses, at = self._poses, table.keyframe - self._first
        levers = self._tail.t[:, at] + table.levers(poses) - self._newest
        jacobians = table.whitening @ SPATIAL.shift(levers)
        shared_steps = self._step_covariances.cumsum(axis=0)[np.minimum.outer(at, at)]
        by_pair = jacobians[:, None] @ shared_steps @ transposed(jacobians) + of_biases

        prior, axis = np.nonzero(table.whitening.any(axis=2))  # of each scalar row
        predicted = by_pair[prior[:, None], prior, axis[:, None], axis]  # C P C' + B
        dense = self._dense_columns() if of_biases.any() else np.zeros((self._tail.size, 6, 0))
        seen = (jacobians @ dense[at])[prior, axis]  # C G
        residuals = times(table.whitening, table.residuals(poses))[prior, axis]
        priors = PriorFactors.of(table, gate)
        multipliers = _robustly(priors, poses, predicted + seen @ seen.T, residuals, prior)

        forces = np.zeros((self._tail.size, 6))
        np.add.at(forces, at[prior], jacobians[prior, axis] * multipliers[:, None])
        on_each_step = forces[::-1].cumsum(axis=0)[::-1]
        twists = times(self._step_covariances, on_each_step).cumsum(axis=0)
        twists += dense @ (multipliers @ seen)
        if twists[0].any():
            twists = np.pad(twists, [(self._first - first_of_drive, 0), (0, 0)], "edge")
        moving = poses.tail(poses.size - len(twists))
        turns, shifts = np.split(times(SPATIAL.shift(moving.t - self._newest), twists).T, 2)
        return poses.with_tail(Poses(so3.multiply(so3.exp(turns), moving.R), moving.t + shifts))

    def _dense_columns(self) -> np.ndarray:
        """(keyframes, 6, 8): G. The frame's six, the scale, and the heading's drift."""
        ways = np.diff(self._tail.t, prepend=self._tail.t[:, :1])
        turns = heading_drift_sigma(self._step_length) * np.sqrt(so3.squared_norm(ways))
        frame = np.zeros((self._tail.size, 6, 6))
        frame[0] = np.diag(_FRAME_SIGMAS)
        scale = np.c_[np.zeros_like(ways.T), _SCALE_SIGMA * ways.T]
        heading = self._to_newest[:, :, 2] * turns[:, None]
        by_step = np.dstack([frame, scale, heading])
        return by_step.cumsum(axis=0)


def _robustly(
    priors: PriorFactors,
    poses: Poses,
    predicted: np.ndarray,
    residuals: np.ndarray,
    prior_of_row: np.ndarray,
) -> np.ndarray:
    """(C P C' + B + I)^-1 r, under a kernel that narrows."""
    remaining = residuals
    for width in widths_for(priors, poses):
        weights = priors.robust_weights(np.bincount(prior_of_row, remaining**2), width)
        scale = np.sqrt(weights)[prior_of_row]
        innovation_covariance = predicted * np.outer(scale, scale) + np.eye(len(residuals))
        multipliers = scale * np.linalg.solve(innovation_covariance, scale * residuals)
        remaining = residuals - predicted @ multipliers
    return multipliers


def _split_errors(priors: PriorTable, alignment: WorldAlignment) -> tuple[PriorTable, np.ndarray]:
    """The priors with their white noise; and B, (m, m, 6, 6), in its sigmas."""
    white = priors.at_levels(alignment.levels)
    covariances = np.zeros((len(priors), len(priors), 6, 6))
    for rows, bias in alignment.biased(priors):
        fixes = priors[rows]
        white.whitening[rows] = bias.white(fixes).whitening
        roots = white.whitening[rows, :, 3:] * bias.sigmas_of(fixes)[:, None]
        correlations = bias.correlations(fixes)[:, :, None, None]
        covariances[np.ix_(rows, rows)] = roots[:, None] @ transposed(roots) * correlations
    return white, covariances
