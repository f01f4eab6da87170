"""Move the map as one rigid body to its priors, as far as they determine where."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.measurements.anchors import Anchors
from rotavg_ros.core.model import priors

_STEPS = 8
_SAMPLE = 400  # priors of each part
_STAY = np.diag([1e-3, 1e-3, priors.DETERMINED_RAD**-2])  # In doubt, up stays up.


class Fit(NamedTuple):
    move: Poses
    free: np.ndarray  # (6, 6): the projector onto the motions that are not determined


def fit_frame(poses: Poses, anchors: Anchors, pivot: int = 0) -> Fit:
    """The heading stays as it is until the priors determine it, or plainly contradict it.

    So does the place of the keyframe `pivot`.
    """
    parts = (np.flatnonzero(has) for has in anchors.freedom.T)
    anchors = anchors[np.union1d(*(thinned(rows, _SAMPLE) for rows in parts))]
    centre = Poses(so3.IDENTITY, poses.t[:, pivot]).column
    poses = centre.inverse() @ poses.take(anchors.k)
    anchors = replace(anchors, k=np.arange(len(anchors)), position=anchors.position - centre.t.T)
    move, weights = Poses.identity(1), _plausible(poses, anchors)
    for _ in range(_STEPS):
        move = _best_move(poses, move, anchors, weights)
        misfit = anchors.misfit(move @ poses)
        weights = (1 + misfit / (priors.OUTLIER_SIGMAS**2 + 9 * _low_median(misfit))) ** -2
    turning, shifting = _information(move @ poses, anchors, weights)
    if np.linalg.inv(turning + 1e-9 * np.eye(3))[2, 2] > priors.DETERMINED_RAD**2:
        up = so3.rotate(so3.conjugate(move.R), np.eye(3)[:, 2:])[:, 0]
        swing = np.array([[up[1] + 1e-12], [-up[0]], [0], [1 + up[2]]])
        level = _shifted(swing / np.linalg.norm(swing), poses, anchors, weights)
        if weights @ (anchors.misfit(level @ poses) - misfit) < priors.CONTRADICTION_SIGMAS**2:
            move = level
    free = np.zeros((6, 6))
    free[:3, :3], free[3:, 3:] = _below(turning, priors.DETERMINED_RAD**-2), _below(shifting, 1e-8)
    return Fit(centre @ move @ centre.inverse(), free)


def place_components(poses: Poses, root: np.ndarray, anchors: Anchors) -> tuple[Poses, np.ndarray]:
    """Each by its own priors, or else with the one before; and what the last's leave free."""
    R, t, move, free = poses.R.copy(), poses.t.copy(), Poses.identity(1), np.eye(6)
    placed = np.unique(root[anchors.k])
    for start, end in zip(placed, [*placed[1:], poses.size], strict=True):
        fit = fit_frame(move @ poses, anchors[root[anchors.k] == start], start)
        move, free = fit.move @ move, fit.free if root[-1] == start else np.eye(6)
        rows = np.flatnonzero((root >= start * (start > placed[0])) & (root < end))
        R[:, rows], t[:, rows] = move @ poses.take(rows)
    return Poses(R, t), free


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Evenly, and with the last."""
    return rows[::-1][:: -(-len(rows) // most) or 1][::-1]


def _plausible(poses: Poses, anchors: Anchors) -> np.ndarray:
    """Weights that need no frame: distances between fixes are those between their keyframes."""
    weights, rows = np.ones(len(anchors)), np.flatnonzero(anchors.freedom[:, 1])
    if len(rows):
        fixes, points = anchors.position[rows], poses.apply(anchors.offset.T).T[rows]
        central = np.abs(fixes - np.median(fixes, axis=0)).sum(axis=1).argmin()
        off = np.subtract(*(np.linalg.norm(x - x[central], axis=1) for x in (fixes, points))) ** 2
        allowed = priors.FAR_PRIOR_MISS**2 / _strength(anchors)[rows, 1] + 9 * _low_median(off)
        weights[rows] = (1 + off / allowed) ** -2
    return weights


def _best_move(poses: Poses, move: Poses, anchors: Anchors, weights: np.ndarray) -> Poses:
    """Wahba's problem. What a prior leaves free is filled in from the last `move`."""
    residual, lever = anchors.linearize(placed := move @ poses)
    turning, pulling = (_strength(anchors) * weights[:, None]).T
    wanted = so3.matrices(so3.multiply(so3.exp(residual.T[:3]), move.R))
    axis = anchors.axis[:, :, None]
    spans = np.where(
        (axis != 0).sum(axis=1, keepdims=True), axis * anchors.axis[:, None], np.eye(3) / 2
    )
    profile = _STAY + np.tensordot(turning, spans @ wanted, 1)
    if pulling.any():
        targets, points = (placed.t + lever).T + residual[:, 3:], poses.apply(anchors.offset.T).T
        targets, points = (x - np.average(x, 0, pulling) for x in (targets, points))
        profile += (targets.T * pulling) @ points
    u, _, vt = np.linalg.svd(profile)
    u[:, 2] *= np.linalg.det(u @ vt)
    return _shifted(Rotation.from_matrix(u @ vt).as_quat()[:, None], poses, anchors, weights)


def _shifted(turn: np.ndarray, poses: Poses, anchors: Anchors, weights: np.ndarray) -> Poses:
    residual = anchors.linearize(Poses(turn, np.zeros((3, 1))) @ poses)[0][:, 3:]
    pulling = _strength(anchors)[:, 1] * weights
    total = np.tensordot(pulling, anchors.projector[:, 3:, 3:], 1)
    return Poses(turn, np.linalg.pinv(total, 1e-10) @ (pulling @ residual)[:, None])


def _information(poses: Poses, anchors: Anchors, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """On turning the whole, with its shift unknown; and on shifting it."""
    points = poses.apply(anchors.offset.T)
    centre = np.average(points, 1, _strength(anchors)[:, 1] * weights + 1e-300)[:, None]
    rows = anchors.whitening @ SPATIAL.shift(points - centre) * np.sqrt(weights)[:, None, None]
    total = rows.reshape(-1, 6).T @ rows.reshape(-1, 6)
    both, shifting = total[:3, 3:], total[3:, 3:]
    return total[:3, :3] - both @ np.linalg.pinv(shifting, 1e-10) @ both.T, shifting


def _strength(anchors: Anchors) -> np.ndarray:
    """By part, the mean information of a measured direction."""
    return (anchors.whitening**2).sum(axis=1) @ SPATIAL.parts / np.maximum(anchors.freedom, 1)


def _below(information: np.ndarray, least: float) -> np.ndarray:
    values, axes = np.linalg.eigh(information)
    return axes[:, values < least] @ axes[:, values < least].T


def _low_median(values: np.ndarray) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])
