"""Rough poses for the fit to start from. Each is old_T_new."""

import numpy as np

from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.opencv import cv2
from rotavg_ros.vision.patches import Matches
from rotavg_ros.vision.two_view import MIN_DEPTHS, Depths, pose_matrix

_RANSAC_PIXELS = 1.0  # from the epipolar line; depths add their own errors, and get twice as much
_OFF_PLANE = 12.0  # sigmas; a scene with more relief rules the second motion out
_CONFIDENCE = 0.999
_DRAWS = 200  # enough when 40% of the matches are right


def from_epipolar_lines(camera: Camera, rays: np.ndarray, matches: Matches) -> np.ndarray | None:
    new = camera.pixels(rays[matches.rows])
    essential, _ = cv2.findEssentialMat(
        new, matches.pixels, camera.matrix, cv2.RANSAC, _CONFIDENCE, _RANSAC_PIXELS
    )
    if essential is None or not np.isfinite(essential).all():
        return None
    *turns, direction = cv2.decomposeEssentialMat(essential[:3])
    return pose_matrix(max(turns, key=np.trace), direction)  # The other turns the camera around.


def from_points(
    camera: Camera, rays: np.ndarray, matches: Matches, depths: Depths
) -> np.ndarray | None:
    matches = matches.where(depths.known[matches.rows])
    if len(matches.rows) < MIN_DEPTHS:
        return None
    # A point that cannot be told from infinity is put one sigma from it.
    inverse = np.maximum(depths.inverse[matches.rows], depths.weight[matches.rows] ** -0.5)
    found, turn, shift, agreeing = cv2.solvePnPRansac(
        rays[matches.rows] / inverse[:, None],
        matches.pixels,
        camera.matrix,
        None,
        iterationsCount=_DRAWS,
        reprojectionError=2 * _RANSAC_PIXELS,
        confidence=_CONFIDENCE,
        flags=cv2.SOLVEPNP_AP3P,
    )
    if not found or len(agreeing) < MIN_DEPTHS or not np.isfinite([turn, shift]).all():
        return None
    return pose_matrix(cv2.Rodrigues(turn)[0], shift)


def from_plane(
    camera: Camera, rays: np.ndarray, matches: Matches, depths: Depths | None, has_outliers: bool
) -> list[np.ndarray]:
    """The two motions of the plane that fits the matches best, if they lie near one.

    They are the decompositions of its homography (Faugeras and Lustman, 1988).
    """
    new = camera.pixels(rays[matches.rows])
    homography, _ = cv2.findHomography(new, matches.pixels, cv2.LMEDS if has_outliers else 0)
    if homography is None:
        return []
    misses = cv2.perspectiveTransform(new[None], homography)[0] - matches.pixels
    variances = matches.covariances.trace(axis1=1, axis2=2)
    if np.median((misses**2).sum(axis=1) / variances) > _OFF_PLANE**2:
        return []
    _, turns, shifts, normals = cv2.decomposeHomographyMat(homography, camera.matrix)
    distance = 1.0  # of the plane, which is the shifts' unit
    if depths and depths.clear.any():
        distance = 1 / np.median(depths.inverse[depths.clear])
    middle = rays[matches.rows].mean(axis=0)
    poses = (
        pose_matrix(turn, distance * shift)
        for turn, shift, normal in zip(turns, shifts, normals, strict=True)
        if middle @ normal >= 0  # The other two have the plane behind the camera.
    )
    return [pose for pose in poses if np.isfinite(pose).all()]
