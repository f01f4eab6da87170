"""Steps that the priors have shown to be wrong get a guess, and the keyframes beyond them move."""

import numpy as np

from rotavg_ros.core.absolute.alignment import false_runs_of
from rotavg_ros.core.absolute.false_runs import find_slow_slips
from rotavg_ros.core.absolute.fix_track import Displacement, Slips
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.suspect_steps import Suspect, most_uneven, step_unevenness, with_guesses
from rotavg_ros.core.measurements.edge_table import ODOMETRY
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.prior_factors import PriorFactors

_STRIDES = 2, 4, 8, 16  # fixes, over which slower slips are sought; over more, odometry drifts


def mended_by_fixes(
    tree: OdometryTree, poses: Poses, priors: PriorTable, step_variances: np.ndarray, gate: float
) -> tuple[OdometryTree, Poses, np.ndarray]:
    """The last result says which of the `priors` are in a false run."""
    runs = false_runs_of(poses, priors, step_variances, gate)
    for slips in runs.slips:
        tree, poses = _with_slips(tree, poses, slips)
    for displacement in sorted(runs.displacements, key=lambda found: -found.after):
        tree, poses = _with_displacement(tree, poses, displacement)
    return tree, poses, runs.is_false


def with_slow_slips(
    tree: OdometryTree, poses: Poses, priors: PriorFactors, step_variances: np.ndarray
) -> OdometryTree:
    """At `poses` that stand in the world of the `priors`, and stay for the solve to move."""
    _, fixes = priors.table.receivers
    true_fixes = priors.table[fixes[priors.is_trusted[fixes]]]
    for stride in _STRIDES:
        for slips in find_slow_slips(poses, true_fixes, step_variances, priors.gate, stride):
            tree, poses = _with_slips(tree, poses, slips)
    return tree


def _with_slips(tree: OdometryTree, poses: Poses, slips: Slips) -> tuple[OdometryTree, Poses]:
    """With guesses for the steps that have slipped, and the keyframes where the fixes put them."""
    steps = tree.steps.table
    slip = np.searchsorted(slips.after, steps.j).clip(max=len(slips.after) - 1)
    is_within = (slips.before[slip] <= steps.i) & (steps.j <= slips.after[slip])
    rows = np.flatnonzero(is_within & ~steps.forced & ~tree.is_gap[: len(steps)])
    slip = slip[rows]
    # Where some of its steps stand out, the others are not to blame.
    unevenness, most = np.maximum(step_unevenness(tree)[rows], 1), np.zeros(len(slips.after))
    np.maximum.at(most, slip, unevenness)
    is_to_blame = hyper.STANDS_OUT * unevenness > most[slip]
    rows, slip = rows[is_to_blame], slip[is_to_blame]
    counts = np.bincount(slip)[slip]
    shifts = np.zeros((3, len(steps)))
    shifts[:, rows] = slips.shifts[slip].T / counts
    poses = Poses(poses.R, poses.t + tree.forest.accumulate(shifts.T).T)

    motions = poses.take(steps.i[rows]).inverse() @ poses.take(steps.j[rows])
    guesses = np.r_[so3.log(steps.i_R_j[:, rows]), motions.t]
    shift_sigmas = np.linalg.norm(shifts[:, rows], axis=0) * np.sqrt(counts)
    sigmas = np.array([np.full(len(rows), hyper.USUAL_RAD[ODOMETRY]), shift_sigmas])
    suspect = Suspect(rows, guesses, sigmas, 0.0)
    return tree.with_table(with_guesses(tree.edges.table, [suspect])), poses


def _with_displacement(
    tree: OdometryTree, poses: Poses, found: Displacement
) -> tuple[OdometryTree, Poses]:
    """With a guess for one step, and the keyframes beyond it where the priors put them."""
    between = tree.steps_on(np.array([found.before]), np.array([found.after]))
    between &= ~tree.steps.table.forced
    if not between.any():
        return tree, poses
    step = most_uneven(step_unevenness(tree), between)
    pivot = poses.t[:, [found.after]]
    turn = so3.IDENTITY[:, None] if found.turn is None else found.turn
    move = Poses(turn, pivot + found.shift[:, None] - so3.rotate(turn, pivot))
    is_beyond = tree.forest.accumulate((np.arange(tree.step_count) == step) * 1.0) > 0
    moved = move @ poses
    poses = Poses(np.where(is_beyond, moved.R, poses.R), np.where(is_beyond, moved.t, poses.t))

    ends = tree.edges.table[step : step + 1]
    guess = poses.take(ends.i).inverse() @ poses.take(ends.j)
    turn_sigma = hyper.USUAL_RAD[ODOMETRY] if found.turn is None else hyper.GAP_RAD
    sigmas = np.array([[turn_sigma], [np.linalg.norm(found.shift)]])
    suspect = Suspect(np.array([step]), np.r_[so3.log(guess.R), guess.t], sigmas, 0.0)
    return tree.with_table(with_guesses(tree.edges.table, [suspect])), poses
