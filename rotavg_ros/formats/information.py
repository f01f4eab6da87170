"""Between the information matrices of graph files and an `Edge`'s covariance.

Both put translation first. g2o measures rotation by the vector part of a quaternion, which is half
the angle, so its rotation block is four times the one in radians. Each `from_` function takes
one line's entries, or a row of them for each of many lines.
"""

from contextlib import suppress

import numpy as np

from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Edge

_UPPER = np.triu_indices(6)
_ENTRY = np.zeros((6, 6), np.intp)  # where each element stands among the 21 of the upper triangle
_ENTRY[_UPPER] = _ENTRY.T[_UPPER] = np.arange(21)
_HALF_ANGLE = np.outer([1, 1, 1, 2, 2, 2], [1, 1, 1, 2, 2, 2])
_PLANE = np.ix_([0, 1, 5], [0, 1, 5])
_PLANE_ENTRY = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def from_g2o(entries: np.ndarray) -> np.ndarray:
    return _covariance(entries.take(_ENTRY, axis=-1) / _HALF_ANGLE)


def from_toro(entries: np.ndarray) -> np.ndarray:
    return _covariance(entries.take(_ENTRY, axis=-1))


def from_g2o_2d(entries: np.ndarray) -> np.ndarray:
    """Heights are taken to be as certain as x and y, and roll and pitch as yaw."""
    plane = _covariance(entries.take(_PLANE_ENTRY, axis=-1))
    covariance = np.zeros((*entries.shape[:-1], 6, 6))
    covariance[..., _PLANE[0], _PLANE[1]] = plane
    covariance[..., 2, 2] = plane[..., 0, 0] / 2 + plane[..., 1, 1] / 2
    covariance[..., 3, 3] = covariance[..., 4, 4] = plane[..., 2, 2]
    return covariance


def from_toro_2d(entries: np.ndarray) -> np.ndarray:
    """TORO's order is xx, xy, yy, tt, xt, yt."""
    return from_g2o_2d(entries.take([0, 1, 4, 2, 5, 3], axis=-1))


def _covariance(information: np.ndarray) -> np.ndarray:
    """The inverse. What has none comes out as NaN, which `Edge` replaces with a warning."""
    if information.ndim > 2:
        if (information.diagonal(0, 1, 2) > 0).all():
            with suppress(np.linalg.LinAlgError):
                return np.linalg.inv(information)
        return np.array(list(map(_covariance, information)))
    diagonal = information.diagonal().tolist()
    if min(diagonal) < 0:  # Its inverse could be -1, which means "not measured".
        return np.full_like(information, np.nan)
    unmeasured = [axis for axis, value in enumerate(diagonal) if value == 0]
    if len(unmeasured) == len(information):
        return np.zeros_like(information)
    for axis in unmeasured:
        information[axis, axis] = 1
    try:
        covariance = np.linalg.inv(information)
    except np.linalg.LinAlgError:
        covariance = np.full_like(information, np.nan)
    for axis in unmeasured:
        covariance[axis, axis] = UNMEASURED_VARIANCE
    return covariance


def to_g2o(edge: Edge) -> list[float]:
    """The 21 entries. Unknown is the identity; an unmeasured translation is zeros."""
    first = 3 if edge.translation is None else 0
    information = np.zeros((6, 6))
    if edge.covariance is None:
        information[first:, first:] = np.eye(6 - first)
    else:
        covariance = edge.covariance[first:, first:]
        try:
            np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:  # A variance of zero has no inverse: make it small.
            covariance = covariance + 1e-5 * covariance.max() * np.eye(6 - first)
        information[first:, first:] = np.linalg.inv(covariance)
        information *= _HALF_ANGLE
    return (information[_UPPER] + 0.0).tolist()
