"""The motion between two views, and how far it can be trusted.

Two views of a nearly flat scene fit two motions: one turns where the other steps aside. So the fit
starts from several poses. Of the motions that it ends at, the one with the least robust cost wins.
A rival is beaten if the matches' excess costs d under it pass Vuong's test:

    sum(d) > z * sqrt(sum(d²))

If one is left, a third view is asked, since only the true motion's depths can explain it too. If
one is still left, the winner's covariance is widened to reach it.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.vision import starts
from rotavg_ros.vision.patches import Matches
from rotavg_ros.vision.two_view import MIN_POINTS, Depths, Fit, Motion, refine, robust_costs

_DISTINCT = np.radians(1.0)  # Motions that turn more alike than this are one.
_VUONG_Z = 4.0  # high, since matches share some errors, such as a rolling shutter's
_RIVAL_PROBABILITY = 0.5  # that a rival which is not beaten is the true motion


def measure(
    camera: Camera,
    rays: np.ndarray,
    matches: Matches,
    depths: Depths | None = None,
    guess: np.ndarray | None = None,
    third_view: Callable[[], Matches] | None = None,
) -> Motion | None:
    """The motion that takes the new view's `rays` to their `matches`, if enough of them agree.

    `third_view` finds the same corners in another image, which is costly and seldom needed.
    """
    motions = _candidates(camera, rays, matches, depths, guess)
    if len(motions) < 2:
        return motions[0] if motions else None
    fit = Fit(camera, rays, matches, depths)
    costs = np.zeros((len(motions), len(rays)))
    costs[:, matches.rows] = robust_costs([(fit, motion.old_T_new) for motion in motions])
    unbeaten = _unbeaten(costs)
    motions, costs = [motions[row] for row in unbeaten], costs[unbeaten]
    if len(motions) > 1 and third_view:
        costs += _third_costs(camera, rays, third_view(), motions)
        motions = [motions[row] for row in _unbeaten(costs)]
    return _widened(*motions)


def _candidates(
    camera: Camera,
    rays: np.ndarray,
    matches: Matches,
    depths: Depths | None,
    guess: np.ndarray | None,
) -> list[Motion]:
    """The distinct motions that enough matches agree on."""
    if len(matches.rows) < MIN_POINTS:
        return []
    if guess is None and depths:
        guess = starts.from_points(camera, rays, matches, depths)
    elif guess is None:
        guess = starts.from_epipolar_lines(camera, rays, matches)
    first = None if guess is None else refine(camera, rays, matches, guess, depths)
    motions = [first] if first else []
    # What agrees with a wrong motion lies near one plane, or it would not agree.
    agreeing = first.matches if first else matches
    for start in starts.from_plane(camera, rays, agreeing, depths, has_outliers=not first):
        if _is_distinct(start, motions):
            motion = refine(camera, rays, matches, start, depths)
            if motion and _is_distinct(motion.old_T_new, motions):
                motions.append(motion)
    return motions


def _is_distinct(pose: np.ndarray, motions: Iterable[Motion]) -> bool:
    turns = (_difference(motion.old_T_new, pose)[3:] for motion in motions)
    return all(np.linalg.norm(turn) > _DISTINCT for turn in turns)


def _unbeaten(costs: np.ndarray) -> list[int]:
    """The row with the least cost, and then the others that it does not beat."""
    order = np.argsort(costs.sum(axis=1))
    excess = costs[order] - costs[order[0]]
    is_beaten = excess.sum(axis=1) > _VUONG_Z * np.linalg.norm(excess, axis=1)
    return order[~is_beaten].tolist()


def _third_costs(
    camera: Camera, rays: np.ndarray, matches: Matches, motions: list[Motion]
) -> np.ndarray:
    """Each corner's cost in a third view under each motion's depths, (motions, corners)."""
    has_depth = np.all([motion.depths.known for motion in motions], axis=0)
    matches, fits = matches.where(has_depth[matches.rows]), []
    for depths in (motion.depths for motion in motions):
        start = starts.from_points(camera, rays, matches, depths)
        third = None if start is None else refine(camera, rays, matches, start, depths)
        fits.append((Fit(camera, rays, matches, depths), third.old_T_new if third else None))
    costs = np.zeros((len(motions), len(rays)))
    costs[:, matches.rows] = robust_costs(fits)
    return costs


def _widened(motion: Motion, *rivals: Motion) -> Motion:
    if not rivals:
        return motion
    ways = np.array([_difference(motion.old_T_new, rival.old_T_new) for rival in rivals])
    # Shift and turn apart: the way between the two motions is no straight line.
    doubt = block_diag(*(part.T @ part for part in np.hsplit(ways, 2)))
    return replace(motion, covariance=motion.covariance + _RIVAL_PROBABILITY * doubt)


def _difference(pose: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The shift and the turn from one pose to the other, as a covariance counts them."""
    relative = np.linalg.solve(pose, other)
    return np.r_[relative[:3, 3], Rotation.from_matrix(relative[:3, :3]).as_rotvec()]
