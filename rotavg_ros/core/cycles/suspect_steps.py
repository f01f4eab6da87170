"""Which odometry steps may be wrong, and what they would rather be.

A cycle cannot say which of its edges is wrong. A jolt in otherwise smooth motion can, and so can an
exact "no motion" between moving steps, and the point about which a failing cycle has turned.
Motions here are (6, k): a rotation vector and a translation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.measurements.edge_table import ODOMETRY, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.edge_noise import FIXED

_MOST = 8  # suspects; the work grows with the square of this
_WINDOW = 9  # steps, whose median outlasts a fault of four
_USUAL_PERCENTILE = 90  # of the steps' unevenness; the rest may be corners
_PIVOT_UNEVENNESS = 2.0  # times the usual: a guess that is less smooth than this explains nothing


class Suspect(NamedTuple):
    rows: np.ndarray  # steps
    guess: np.ndarray  # (6, 1): the motion of each
    sigmas: np.ndarray  # (2, 1): of the guess, by part
    cost: float  # nats


class _Run(NamedTuple):
    """Consecutive steps that stand out. The guess is the mean of the two beside them."""

    rows: np.ndarray
    jolt: float  # how far they are from the guess, in usual unevennesses
    guess: np.ndarray
    sigmas: np.ndarray


def suspect_steps(tree: OdometryTree, testable: np.ndarray, failing: int | None) -> list[Suspect]:
    """Among the `testable` steps; and one for the loop in the row `failing`, if there is any."""
    steps = tree.steps
    motions, smooth, usual = _smoothed_motions(tree)
    unevenness = _sizes(motions - smooth)
    frozen = steps.table.has_translation & ~motions.any(axis=0)
    jolting = (unevenness > hyper.JOLT * usual).any(axis=0) & ~frozen

    runs = _runs(frozen, motions, usual) + _runs(jolting, motions, usual)
    jolts = np.array([run.jolt for run in runs])
    suspects = []
    for run in runs:
        is_measured = (steps.level_index[run.rows, 0] < FIXED).all()
        if run.jolt > hyper.JOLT and testable[run.rows].any() and is_measured:
            # A robot with many such jolts just moves so.
            commonness = np.log(np.count_nonzero(jolts > run.jolt / 2))
            suspects += _explanations(
                run, frozen[run.rows].all(), commonness, tree.motion.gap_sigmas
            )
    suspects = sorted(suspects, key=lambda suspect: suspect.cost)[:_MOST]

    if failing is not None:
        step, guess = _pivot(tree, failing)
        is_smooth = (_sizes(guess - smooth[:, [step]]) < _PIVOT_UNEVENNESS * usual).all()
        if is_smooth and not (frozen[step] or jolting[step]):
            cost = hyper.WRONG_STEP_NATS + np.log(len(steps))  # It could have been any step.
            suspects.append(Suspect(np.array([step]), guess, usual, cost))
    return suspects


def step_unevenness(tree: OdometryTree) -> np.ndarray:
    """How far each step is from its neighbours' median, over what is usual."""
    motions, smooth, usual = _smoothed_motions(tree)
    return (_sizes(motions - smooth) / usual).max(axis=0)


def most_uneven(unevenness: np.ndarray, among: np.ndarray) -> int:
    """Of the steps that a mask marks, the one to blame if one of them is wrong."""
    return int(np.where(among, unevenness, -1).argmax())


def wrong_step_nats(unevenness: float) -> float:
    """Against a step's being wrong: the harder its jolt, the likelier a fault."""
    return hyper.WRONG_STEP_NATS * (hyper.JOLT / max(unevenness, hyper.JOLT)) ** 0.5


def with_guesses(table: EdgeTable, suspects: list[Suspect]) -> EdgeTable:
    i_R_j, i_t_j, sigmas = table.i_R_j.copy(), table.i_t_j.copy(), table.guess_sigmas.copy()
    for suspect in suspects:
        i_R_j[:, suspect.rows] = so3.exp(suspect.guess[:3])
        i_t_j[:, suspect.rows] = suspect.guess[3:]
        sigmas[:, suspect.rows] = suspect.sigmas
    return replace(table, i_R_j=i_R_j, i_t_j=i_t_j, guess_sigmas=sigmas)


def _smoothed_motions(tree: OdometryTree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps' motions; their running median; and their usual unevenness, (2, 1)."""
    motions = np.r_[so3.log(tree.steps.table.i_R_j), tree.steps.table.i_t_j]
    smooth = median_filter(motions, (1, _WINDOW), mode="mirror")
    usual = np.percentile(_sizes(motions - smooth), _USUAL_PERCENTILE, axis=1)[:, None]
    return motions, smooth, usual + tree.motion.usual_sigmas[:, [ODOMETRY]]


def _runs(marked: np.ndarray, motions: np.ndarray, usual: np.ndarray) -> list[_Run]:
    runs = []
    for first, end in np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2):
        beside = [row for row in (first - 1, end) if 0 <= row < len(marked)] or [first]
        guess = motions[:, beside].mean(axis=1, keepdims=True)
        jolt = (_sizes(motions[:, first:end] - guess) / usual).max()
        sigmas = (usual + _sizes(motions[:, beside[:1]] - guess)) * (end - first) ** 0.5
        runs.append(_Run(np.arange(first, end), jolt, guess, sigmas))
    return runs


def _explanations(
    run: _Run, is_frozen: bool, commonness: float, gap_sigmas: np.ndarray
) -> list[Suspect]:
    if not is_frozen:
        return [Suspect(run.rows, run.guess, run.sigmas, commonness + wrong_step_nats(run.jolt))]
    # Tracking was lost, for any length of time; or the robot drove on while its steps froze.
    is_single = len(run.rows) == 1
    cost = commonness + (hyper.LOST_STEP_NATS if is_single else hyper.LOST_RUN_NATS)
    lost = Suspect(run.rows, run.guess, gap_sigmas[:, None] / len(run.rows) ** 0.5, cost)
    return [lost] if is_single else [lost, Suspect(run.rows, run.guess, run.sigmas, commonness)]


def _pivot(tree: OdometryTree, row: int) -> tuple[int, np.ndarray]:
    """The step that closes a loop's cycle with the least shift, and what it would have to be."""
    poses, steps, loop = tree.odometry.poses, tree.steps, tree.edges.table[row : row + 1]
    move = poses.take(loop.i) @ loop.i_T_j @ poses.take(loop.j).inverse()
    moved = move @ poses.take(steps.j)
    squared_shifts = so3.squared_norm(moved.t - poses.t[:, steps.j])
    step = int(np.where(tree.steps_on(loop.i, loop.j), squared_shifts, np.inf).argmin())
    motion = (poses.take(steps.i).inverse() @ moved).take(np.array([step]))
    return step, np.r_[so3.log(motion.R), motion.t]


def _sizes(motions: np.ndarray) -> np.ndarray:
    """(2, k): radians and metres."""
    return np.linalg.norm(motions.reshape(2, 3, -1), axis=1)
