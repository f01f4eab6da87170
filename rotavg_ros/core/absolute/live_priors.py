"""The fast update for priors: judge the new ones, and let the newest keyframes follow them."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.false_runs import find_false_runs
from rotavg_ros.core.absolute.fix_track import NEIGHBOURS
from rotavg_ros.core.absolute.fixed_lag import FixedLagSmoother
from rotavg_ros.core.absolute.rigid_fit import fit_rigidly
from rotavg_ros.core.algebra.blockwise import thinned
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model.biased_fixes import with_whole_errors
from rotavg_ros.core.model.prior_factors import PriorFactors
from rotavg_ros.core.model.solution import NOT_ALIGNED, Solution, WorldAlignment

_LATEST = 12  # priors of each part, which decide the newest pose; as many are sampled from before
_OVERLAP = 50  # solved keyframes that may bend too, since the last one's heading is uncertain
_BIASED_OVERLAP = 200  # solved fixes: a bias averages out only over several times its memory
_UNSEEN_DRIFT = 2.0  # times a step's noise, for the systematic error that no solve has seen


class Drive(NamedTuple):
    """The newest component."""

    first_keyframe: int
    step_sigmas: np.ndarray  # (2,): radians and metres


def follow_priors(
    poses: Poses,
    stated: PriorTable,
    full_solve: Solution,
    in_false_run: np.ndarray,
    drive: Drive,
    gate: float,
) -> tuple[Poses, WorldAlignment]:
    """The poses and verdicts with the priors that the `full_solve` has not seen.

    `in_false_run` has the verdicts so far, for the first of the `stated` priors.
    """
    alignment, seen = full_solve.alignment or NOT_ALIGNED, full_solve.prior_count
    drive = drive._replace(step_sigmas=_UNSEEN_DRIFT * drive.step_sigmas)
    priors = with_whole_errors(stated, alignment)
    in_false_run = _with_new_runs(poses, priors, in_false_run, drive, gate)
    usable = (priors.keyframe >= drive.first_keyframe) & ~in_false_run

    is_solved = drive.first_keyframe < full_solve.poses.size
    free = alignment.last_free_motions if is_solved else np.eye(6)
    if usable.any() and _may_determine(priors[seen:], free):
        move, _ = fit_rigidly(poses, priors[usable], drive.first_keyframe)
        poses = poses.with_tail(move @ poses.tail(drive.first_keyframe))

    first = max(_first_to_bend(priors[:seen], full_solve), drive.first_keyframe)
    sample = _sample_of(priors, usable & (priors.keyframe > first))
    if len(sample):
        smoother = FixedLagSmoother(poses, first, drive.step_sigmas, full_solve.step_length)
        poses = smoother.corrected(stated[sample], alignment, gate, drive.first_keyframe)

    judged = PriorFactors.of(priors[seen:], gate, in_false_run[seen:]).judged(alignment, poses)
    return poses, alignment._replace(
        in_false_run=in_false_run,
        weights=np.r_[alignment.weights, judged.weights],
        probabilities=np.r_[alignment.probabilities, judged.probabilities],
    )


def _with_new_runs(
    poses: Poses, priors: PriorTable, known: np.ndarray, drive: Drive, gate: float
) -> np.ndarray:
    """Each new fix is judged with the last true ones of its drive, and all since those."""
    in_false_run = np.r_[known, np.zeros(len(priors) - len(known), bool)]
    if not priors[len(known) :].dimensions[:, TRANSLATION].any():
        return in_false_run
    step_variances = np.broadcast_to(drive.step_sigmas[:, None] ** 2, (2, poses.size))
    for rows in priors.receivers:
        rows = rows[priors.keyframe[rows] >= drive.first_keyframe]
        true = np.flatnonzero(~in_false_run[rows] & (rows < len(known)))[-NEIGHBOURS - 1 :]
        if len(true) and (rows >= len(known)).any():
            rows = rows[np.r_[true, true[-1] + 1 : len(rows)]]
            runs = find_false_runs(poses, priors[rows], step_variances, gate, known=len(true))
            in_false_run[rows[len(true) :]] = runs.is_false[len(true) :]
    return in_false_run


def _may_determine(priors: PriorTable, free_motions: np.ndarray) -> bool:
    """Whether these priors could fix a motion of the whole component that was free so far."""
    has_rotations, has_positions = priors.dimensions.sum(axis=0) > 0
    tilt_is_free = free_motions[:2, :2].trace() > 0.5  # A projector's trace counts its directions.
    anything_is_free = free_motions.trace() > 0.5
    return bool((has_rotations and tilt_is_free) or (has_positions and anything_is_free))


def _first_to_bend(solved: PriorTable, full_solve: Solution) -> int:
    first = full_solve.poses.size - _OVERLAP
    if full_solve.alignment and any(full_solve.alignment.biases):
        with_fixes = np.sort(solved.keyframe[solved.dimensions[:, TRANSLATION] > 0])
        first = min(first, with_fixes[-_BIASED_OVERLAP:][0] - 1)
    return first


def _sample_of(priors: PriorTable, usable: np.ndarray) -> np.ndarray:
    samples = []
    for measures in priors.dimensions.T:
        newest_first = np.flatnonzero((measures > 0) & usable)[::-1]
        samples.append(np.r_[newest_first[:_LATEST], thinned(newest_first[_LATEST:], _LATEST)])
    return np.union1d(*samples)
