"""Steps that the priors have shown to be wrong get a guess, and the keyframes beyond them move."""

import numpy as np

from rotavg_ros.core.absolute.false_runs import FalseRuns, find_slow_slips
from rotavg_ros.core.absolute.fix_track import Displacement, Slips
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.suspect_steps import Suspect, most_uneven, step_unevenness, with_guesses
from rotavg_ros.core.measurements.edge_table import ODOMETRY
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.prior_factors import PriorFactors

_STRIDES = 2, 4, 8, 16  # fixes, over which slower slips are sought; over more, odometry drifts


def mended_by_fixes(
    tree: OdometryTree, poses: Poses, runs: FalseRuns
) -> tuple[OdometryTree, Poses]:
    """With the slips and the wrong steps that were found beside the false `runs`."""
    for slips in runs.slips:
        tree, poses = _with_slips(tree, poses, slips)
    for displacement in sorted(runs.displacements, key=lambda found: -found.after):
        tree, poses = _with_displacement(tree, poses, displacement)
    return tree, poses


def with_slow_slips(
    tree: OdometryTree, poses: Poses, priors: PriorFactors, step_variances: np.ndarray
) -> OdometryTree:
    """At `poses` that stand in the world of the `priors`, and stay for the solve to move."""
    _, fixes = priors.table.receivers
    true_fixes = priors.table[fixes[~priors.in_false_run[fixes]]]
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

    shift_sigmas = np.linalg.norm(shifts[:, rows], axis=0) * np.sqrt(counts)
    sigmas = np.array([np.full(len(rows), hyper.USUAL_RAD[ODOMETRY]), shift_sigmas])
    return _with_guesses_at(tree, poses, rows, sigmas), poses


def _with_displacement(
    tree: OdometryTree, poses: Poses, found: Displacement
) -> tuple[OdometryTree, Poses]:
    """With guesses for the steps to blame, and the keyframes beyond where the priors put them."""
    steps = tree.steps.table
    between = tree.steps_on(np.array([found.before]), np.array([found.after])) & ~steps.forced
    if not between.any():
        return tree, poses
    rows = np.flatnonzero(between & steps.is_guess)  # Those that have slipped share the turn.
    if found.shift.any() or not len(rows):
        rows = np.array([most_uneven(step_unevenness(tree), between)])
    shares = tree.forest.accumulate(np.isin(np.arange(len(steps)), rows) * 1.0) / len(rows)
    turn = so3.IDENTITY[:, None] if found.turn is None else found.turn
    pivot = poses.t[:, [found.after]]
    moved = pivot + found.shift[:, None] + so3.rotate(turn, poses.t - pivot)
    turned = so3.multiply(so3.exp(so3.log(turn) * shares), poses.R)
    poses = Poses(turned, np.where(shares == 1, moved, poses.t))

    turn_sigma = hyper.USUAL_RAD[ODOMETRY] if found.turn is None else hyper.GAP_RAD
    sigmas = np.array([[turn_sigma / len(rows) ** 0.5], [np.linalg.norm(found.shift)]])
    sigmas = np.maximum(sigmas, steps.guess_sigmas[:, rows])
    return _with_guesses_at(tree, poses, rows, sigmas), poses


def _with_guesses_at(
    tree: OdometryTree, poses: Poses, rows: np.ndarray, sigmas: np.ndarray
) -> OdometryTree:
    """The steps in these `rows` become what the `poses` make them."""
    steps = tree.steps.table
    motions = poses.take(steps.i[rows]).inverse() @ poses.take(steps.j[rows])
    suspect = Suspect(rows, np.r_[so3.log(motions.R), motions.t], sigmas, 0.0)
    return tree.with_table(with_guesses(tree.edges.table, [suspect]))
