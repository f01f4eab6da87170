"""The fast update for priors: a fixed-lag smoother over the keyframes since the last full solve.

Those keyframes' errors are a random walk with the covariance P. A sample of their priors sees them
through a matrix C, with whitened residuals r. The correction is the Kalman gain's,

    P C' (C P C' + I)^-1 r

with robust weights on the rows of C and r. It keeps nothing from one update to the next.
"""

import numpy as np

from rotavg_ros.core.absolute.rigid_fit import fit_rigidly
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.blockwise import thinned
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, times, transposed
from rotavg_ros.core.averaging.with_priors import widths_for
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model.prior_factors import PriorFactors
from rotavg_ros.core.model.solution import NOT_ALIGNED, Solution, WorldAlignment

_LATEST = 12  # priors of each part, which decide the newest pose; as many are sampled from before
_OVERLAP = 50  # solved keyframes that may bend too, since the last one's heading is uncertain
_UNSEEN_DRIFT = 2.0  # times a step's noise, for the systematic error that no solve has seen


def follow_priors(
    poses: Poses,
    priors: PriorTable,
    full_solve: Solution,
    *,
    newest_component: int,
    step_sigmas: np.ndarray,
    gate: float,
) -> tuple[Poses, WorldAlignment]:
    """The poses and verdicts with the `priors` that the `full_solve` has not seen.

    `newest_component` is that component's first keyframe; `step_sigmas` are radians and metres.
    """
    alignment, solved = full_solve.alignment or NOT_ALIGNED, full_solve.poses.size
    priors = priors.at_levels(alignment.levels)
    new = priors[full_solve.prior_count :]

    free = alignment.last_free_motions if newest_component < solved else np.eye(6)
    own = priors[priors.keyframe >= newest_component]
    if len(own) and _may_determine(new, free):
        move, _ = fit_rigidly(poses, own, newest_component)
        poses = _with_tail(poses, move @ _tail(poses, newest_component))

    first = max(solved - _OVERLAP, newest_component)
    sample = priors[_sample_after(priors, first)]
    if len(sample):
        poses = _with_tail(
            poses, _smoothed(poses, PriorFactors.of(sample, gate), first, step_sigmas)
        )

    judged = PriorFactors.of(new, gate).judged(alignment, poses)
    return poses, alignment._replace(
        weights=np.r_[alignment.weights, judged.weights],
        probabilities=np.r_[alignment.probabilities, judged.probabilities],
    )


def _may_determine(priors: PriorTable, free_motions: np.ndarray) -> bool:
    """Whether these priors could fix a motion of the whole component that was free so far."""
    has_rotations, has_positions = priors.dimensions.sum(axis=0) > 0
    tilt_is_free = free_motions[:2, :2].trace() > 0.5  # A projector's trace counts its directions.
    anything_is_free = free_motions.trace() > 0.5
    return bool((has_rotations and tilt_is_free) or (has_positions and anything_is_free))


def _sample_after(priors: PriorTable, keyframe: int) -> np.ndarray:
    samples = []
    for measures in priors.dimensions.T:
        rows = np.flatnonzero((measures > 0) & (priors.keyframe > keyframe))
        newest_first = rows[::-1]
        samples.append(np.r_[newest_first[:_LATEST], thinned(newest_first[_LATEST:], _LATEST)])
    return np.union1d(*samples)


def _smoothed(poses: Poses, priors: PriorFactors, first: int, step_sigmas: np.ndarray) -> Poses:
    """The keyframes from `first` on, which itself stays. Twists are about the newest one."""
    table, tail = priors.table, _tail(poses, first)
    newest, at = tail.t[:, -1:], table.keyframe - first
    step_noise = SPATIAL.shift(newest - tail.t) * (_UNSEEN_DRIFT * step_sigmas)[SPATIAL.part]
    step_noise[0] = 0
    step_covariances = step_noise @ transposed(step_noise)
    jacobians = table.whitening @ SPATIAL.shift(tail.t[:, at] + table.levers(poses) - newest)
    shared_steps = step_covariances.cumsum(axis=0)[np.minimum.outer(at, at)]
    by_pair = jacobians[:, None] @ shared_steps @ transposed(jacobians)

    prior, axis = np.nonzero(table.whitening.any(axis=2))  # of each scalar row
    predicted = by_pair[prior[:, None], prior, axis[:, None], axis]  # C P C'
    remaining = residuals = times(table.whitening, table.residuals(poses))[prior, axis]
    for width in widths_for(priors, poses):
        scale = np.sqrt(priors.robust_weights(np.bincount(prior, remaining**2), width))[prior]
        innovation_covariance = predicted * np.outer(scale, scale) + np.eye(len(residuals))
        multipliers = scale * np.linalg.solve(innovation_covariance, scale * residuals)
        remaining = residuals - predicted @ multipliers

    forces = np.zeros((tail.size, 6))
    np.add.at(forces, at[prior], jacobians[prior, axis] * multipliers[:, None])
    on_each_step = forces[::-1].cumsum(axis=0)[::-1]
    twists = times(step_covariances, on_each_step).cumsum(axis=0)
    turns, shifts = np.split(times(SPATIAL.shift(tail.t - newest), twists).T, 2)
    return Poses(so3.multiply(so3.exp(turns), tail.R), tail.t + shifts)


def _tail(poses: Poses, first: int) -> Poses:
    return Poses(poses.R[:, first:], poses.t[:, first:])


def _with_tail(poses: Poses, tail: Poses) -> Poses:
    kept = poses.size - tail.size
    return Poses(poses.R[:, :kept], poses.t[:, :kept]).followed_by(tail)
