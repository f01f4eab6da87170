"""Move the map as one rigid body to its priors, as far as they determine where.

The rotation solves Wahba's problem: it is the one nearest to the attitude profile matrix

    B = sum of w (target)(point)' + sum of w (wanted rotation)

by the singular value decomposition. The translation is then linear. IRLS with Geman-McClure weights
w goes round both.
"""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.blockwise import thinned
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper

_ITERATIONS = 8  # of IRLS; six unknowns have settled by then
_SAMPLE = 400  # priors of each part, which are plenty for them
_STAY_UPRIGHT = np.diag([1e-3, 1e-3, hyper.DETERMINED_RAD**-2])  # added to B: in doubt, up stays up
_UNMEASURED_SHIFT = 1e-8  # 1/m^2, a sigma of 10 km
_SINGULAR = 1e-10  # of the largest singular value


def fit_rigidly(poses: Poses, priors: PriorTable, pivot: int = 0) -> tuple[Poses, np.ndarray]:
    """The move, and the projector, (6, 6), onto the motions that the priors do not determine.

    The heading stays as it is until they determine it, or plainly contradict it. So does the place
    of the keyframe `pivot`.
    """
    newest_first = (np.flatnonzero(measures)[::-1] for measures in priors.dimensions.T)
    by_part = (thinned(rows, _SAMPLE) for rows in newest_first)
    priors = priors[np.union1d(*by_part)]
    # From here on, prior k has pose k, and the pivot is the origin.
    centre = Poses(so3.IDENTITY, poses.t[:, pivot]).column
    poses = centre.inverse() @ poses.take(priors.keyframe)
    priors = replace(priors, keyframe=np.arange(len(priors)), position=priors.position - centre.t.T)

    move, weights = Poses.identity(1), np.ones(len(priors))
    for _ in range(_ITERATIONS):
        move = _best_move(poses, move, priors, weights)
        squared_errors = priors.squared_errors(move @ poses)
        weights = _geman_mcclure(squared_errors)

    on_turning, on_shifting = _information(move @ poses, priors, weights)
    heading_variance = np.linalg.inv(on_turning + 1e-9 * np.eye(3))[2, 2]
    if heading_variance > hyper.DETERMINED_RAD**2:
        tilt_only = _with_best_shift(_tilt_of(move), poses, priors, weights)
        worsening = weights @ (priors.squared_errors(tilt_only @ poses) - squared_errors)
        if worsening < hyper.CONTRADICTION_SIGMAS**2:
            move = tilt_only
    free = np.zeros((6, 6))
    free[:3, :3] = _projector_below(on_turning, hyper.DETERMINED_RAD**-2)
    free[3:, 3:] = _projector_below(on_shifting, _UNMEASURED_SHIFT)
    return centre @ move @ centre.inverse(), free


def fit_components(
    poses: Poses, component: np.ndarray, priors: PriorTable
) -> tuple[Poses, np.ndarray]:
    """Each by its own priors, or else with the one before; and the last one's free motions."""
    R, t = poses.R.copy(), poses.t.copy()
    move, last_free = Poses.identity(1), np.eye(6)
    with_priors = np.unique(component[priors.keyframe])
    for first, end in zip(with_priors, [*with_priors[1:], poses.size], strict=True):
        own_priors = priors[component[priors.keyframe] == first]
        further, free = fit_rigidly(move @ poses, own_priors, first)
        move = further @ move
        if first == component[-1]:
            last_free = free
        start = 0 if first == with_priors[0] else first
        rows = np.flatnonzero((component >= start) & (component < end))
        R[:, rows], t[:, rows] = move @ poses.take(rows)
    return Poses(R, t), last_free


def _geman_mcclure(squares: np.ndarray) -> np.ndarray:
    median = np.sort(squares)[(len(squares) - 1) // 2]
    return (1 + squares / (hyper.OUTLIER_SIGMAS**2 + hyper.STANDS_OUT**2 * median)) ** -2


def _best_move(poses: Poses, move: Poses, priors: PriorTable, weights: np.ndarray) -> Poses:
    """What a prior leaves free is filled in from the last `move`."""
    moved = move @ poses
    residuals = priors.residuals(moved)
    on_rotation, on_position = (priors.mean_information * weights[:, None]).T
    wanted = so3.matrices(so3.multiply(so3.exp(residuals.T[:3]), move.R))
    # A tilt is one direction in Wahba's sense, and a whole rotation three at half the weight.
    axis = priors.free_axis
    is_tilt = np.count_nonzero(axis, axis=1)[:, None, None] > 0
    directions = np.where(is_tilt, axis[:, :, None] * axis[:, None], np.eye(3) / 2)
    profile = _STAY_UPRIGHT + np.tensordot(on_rotation, directions @ wanted, 1)
    if on_position.any():
        targets = (moved.t + priors.levers(moved)).T + residuals[:, 3:]
        points = poses.apply(priors.offset.T).T
        targets = targets - np.average(targets, 0, on_position)
        points = points - np.average(points, 0, on_position)
        profile += (targets.T * on_position) @ points
    return _with_best_shift(so3.nearest(profile[None]), poses, priors, weights)


def _tilt_of(move: Poses) -> np.ndarray:
    """The shortest rotation that has the same effect on "up"."""
    return so3.upright(so3.rotate(so3.conjugate(move.R), np.eye(3)[:, 2:]))


def _with_best_shift(
    rotation: np.ndarray, poses: Poses, priors: PriorTable, weights: np.ndarray
) -> Poses:
    residuals = priors.residuals(Poses(rotation, np.zeros((3, 1))) @ poses)[:, 3:]
    on_position = priors.mean_information[:, TRANSLATION] * weights
    information = np.tensordot(on_position, priors.projector[:, 3:, 3:], 1)
    shift = np.linalg.pinv(information, _SINGULAR) @ (on_position @ residuals)[:, None]
    return Poses(rotation, shift)


def _information(
    poses: Poses, priors: PriorTable, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(3, 3) each: on turning the whole map, with its shift unknown; and on shifting it."""
    points = poses.apply(priors.offset.T)
    on_position = priors.mean_information[:, TRANSLATION] * weights
    centre = np.average(points, 1, on_position + 1e-300)[:, None]
    jacobians = priors.whitening @ SPATIAL.shift(points - centre) * np.sqrt(weights)[:, None, None]
    normal = jacobians.reshape(-1, 6).T @ jacobians.reshape(-1, 6)
    turning, coupling, shifting = normal[:3, :3], normal[:3, 3:], normal[3:, 3:]
    return turning - coupling @ np.linalg.pinv(shifting, _SINGULAR) @ coupling.T, shifting


def _projector_below(information: np.ndarray, least: float) -> np.ndarray:
    values, axes = np.linalg.eigh(information)
    return axes[:, values < least] @ axes[:, values < least].T
