"""Each edge's covariance, up to the noise levels: from its motion, or from its front-end.

The error of an edge, a twist at its keyframe j, is

    e = L diag(levels[level_index]) n,    n ~ N(0, I)

L is a lower-triangular square root. It is scaled so that at level 1 a typical edge of its kind has
a usual robot's noise. So a stated covariance gives the proportions between axes and between edges,
and its overall size is only a claim about the level.

The seven levels are those of rotation for each kind of edge, the same for translation, and a last
one that is always 1: for guesses, for axes that were not measured, and for *place matches*. Those
are loops that only say "here again". They agree with each other by their form, whatever their
noise, so it cannot be learned from them.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.twists import diagonals, transposed
from rotavg_ros.core.measurements.edge_table import KINDS, LOOP, ODOMETRY, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.motion import MotionStatistics, weighted_median

STEP_ROTATION, STEP_TRANSLATION = ODOMETRY, len(KINDS) + ODOMETRY  # indices of levels
FIXED = 2 * len(KINDS)
AS_STATED = -1  # the same level, but for an axis that is measured
STEP_LEVELS = np.array([STEP_ROTATION, STEP_TRANSLATION, FIXED])  # all that a step can have

_UNMEASURED = 100.0  # times a gap's sigma, so that no path is as uncertain
_RANGE = 300.0  # how far a stated sigma may lie from its peers', either way; more costs the digits
_ROTATION_FIRST = np.eye(6)[[3, 4, 5, 0, 1, 2]]


class EdgeNoise(NamedTuple):
    sqrt_covariance: np.ndarray  # (m, d, d): L
    level_index: np.ndarray  # (m, d)
    stated_levels: np.ndarray  # (2, 3): by part and kind, the front-end's claim; zero for none


def by_part(levels: np.ndarray) -> np.ndarray:
    """(2, 3): a view of the learned levels, by part and kind."""
    return levels[:FIXED].reshape(2, len(KINDS))


def edge_noise(
    edges: EdgeTable,
    kinds: np.ndarray,
    path_lengths: np.ndarray,
    motion: MotionStatistics,
    stated_levels: np.ndarray | None,
) -> EdgeNoise:
    """Without `stated_levels`, they are taken from these edges."""
    part, identity = motion.space.part, motion.space.identity
    level_index = len(KINDS) * part + kinds[:, None]
    usual = motion.usual_sigmas.T[kinds][:, part]
    # A step gathers noise on its way. Another edge is measured in one go, if the robot moved.
    moved = np.where(kinds == ODOMETRY, path_lengths, np.minimum(path_lengths, 1))
    growth = np.sqrt(np.maximum(moved, hyper.STANDING_STEPS))
    sqrt_covariance = identity * (usual * growth[:, None])[:, None]
    # What a step does not measure, it still holds loosely.
    loosest = motion.gap_sigmas[part] * np.where(kinds == ODOMETRY, 1, _UNMEASURED)[:, None]
    is_measured = motion.measured_parts(edges).T[:, part]
    fixed_sigmas = np.where(is_measured, edges.guess_sigmas.T[:, part], loosest)
    is_place_match = (kinds == LOOP) & edges.says_no_motion
    if motion.place_steps:
        sqrt_covariance[is_place_match] = identity * motion.place_sigmas[part]
        level_index[is_place_match] = AS_STATED

    rows = np.flatnonzero(edges.has_covariance & ~edges.is_guess)
    if len(rows):
        stated = _stated_square_roots(edges[rows], usual[rows], motion)
        sigmas = diagonals(stated)
        too_wide = sigmas > motion.unmeasured_sigmas[part]
        capped = np.minimum(sigmas, loosest[rows])
        fixed_sigmas[rows] = np.where(too_wide, capped, fixed_sigmas[rows])
        usable = (fixed_sigmas[rows] == 0) & (edges.stated_variances.T[rows][:, part] > 0)
        as_stated = usable & is_place_match[rows, None]
        usable &= ~as_stated
        ratios = sigmas / usual[rows] * usable
        if stated_levels is None:
            weights = np.minimum(path_lengths[rows], 1)
            stated_levels = _median_ratios(ratios, kinds[rows], weights, motion)
        claims = stated_levels.ravel()[level_index]
        # Loose covariances say little of an edge that came without one, from another sensor
        # perhaps. It is taken to lie halfway between them and a usual robot's.
        sqrt_covariance /= np.sqrt(np.maximum(claims, 1))[:, None]
        usable &= claims[rows] > 0
        among_peers = np.clip(ratios / np.where(usable, claims[rows], 1), 1 / _RANGE, _RANGE)
        at_level_one = stated * (among_peers * usual[rows] / sigmas)[:, None]
        sqrt_covariance[rows] = np.where(usable[:, None], at_level_one, sqrt_covariance[rows])
        if as_stated.any():
            sqrt_covariance[rows] = np.where(as_stated[:, None], stated, sqrt_covariance[rows])
            level_index[rows] = np.where(as_stated, AS_STATED, level_index[rows])

    is_fixed = fixed_sigmas > 0
    sqrt_covariance = np.where(is_fixed[:, None], identity * fixed_sigmas[:, None], sqrt_covariance)
    level_index[is_fixed] = FIXED
    if stated_levels is None:
        stated_levels = np.zeros((2, len(KINDS)))
    return EdgeNoise(sqrt_covariance, level_index, stated_levels)


def _stated_square_roots(
    edges: EdgeTable, usual: np.ndarray, motion: MotionStatistics
) -> np.ndarray:
    """(m, d, d): of the front-end's covariances, at keyframe j."""
    space = motion.space
    basis = _ROTATION_FIRST @ space.basis
    covariances = basis.T @ np.array(edges.covariance.tolist()).clip(-1e30, 1e30) @ basis
    if edges.flipped.any():
        adjoint = transposed(space.turn(edges.i_R_j)) @ space.shift(edges.i_t_j)
        adjoint[~edges.flipped] = space.identity
        covariances = adjoint @ covariances @ transposed(adjoint)
    # A variance of zero is a certainty beside the edge's other axes, or else it is unknown.
    of_part = edges.stated_variances.T[:, space.part]
    floor = np.where((of_part > 0) & (of_part < usual**2), of_part, usual**2) / _RANGE**2
    sigmas = np.sqrt(np.maximum(diagonals(covariances), floor))
    correlation = covariances / sigmas[:, None] / sigmas[:, :, None]
    correlation += space.identity * (1 + _RANGE**-2 - diagonals(correlation))[:, None]
    try:
        lower = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:  # Rounding in a file has made one of them indefinite.
        deficit = np.maximum(-np.linalg.eigvalsh(correlation)[:, 0], 0)[:, None, None]
        lower = np.linalg.cholesky(correlation + 2 * deficit * space.identity)
    return sigmas[:, :, None] * lower


def _median_ratios(
    ratios: np.ndarray, kinds: np.ndarray, weights: np.ndarray, motion: MotionStatistics
) -> np.ndarray:
    """(2, 3): by part and kind, of the stated sigmas to the usual ones; zero for none."""
    parts = motion.space.parts
    axes = (ratios > 0) @ parts
    by_edge = np.sqrt(ratios**2 @ parts / np.maximum(axes, 1)).T
    medians = np.zeros((2, len(KINDS)))
    for part, kind in np.ndindex(medians.shape):
        counted = (by_edge[part] > 0) & (kinds == kind)
        medians[part, kind] = weighted_median(by_edge[part], (weights + 1e-9) * counted)
    return medians
