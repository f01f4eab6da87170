"""Between the information matrices of graph files and an `Edge`'s covariance.

Both put translation first. g2o measures rotation by the vector part of a quaternion, which is half
the angle, so its rotation block is four times the one in radians.
"""

from collections.abc import Sequence

import numpy as np

from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Edge

_UPPER = np.triu_indices(6)
_ENTRY = np.zeros((6, 6), np.intp)  # where each element stands among the 21 of the upper triangle
_ENTRY[_UPPER] = _ENTRY.T[_UPPER] = np.arange(21)
_HALF_ANGLE = np.outer([1, 1, 1, 2, 2, 2], [1, 1, 1, 2, 2, 2])
_PLANE = np.ix_([0, 1, 5], [0, 1, 5])


def from_g2o(entries: Sequence[float]) -> np.ndarray:
    return _covariance(np.array(entries)[_ENTRY] / _HALF_ANGLE)


def from_toro(entries: Sequence[float]) -> np.ndarray:
    return _covariance(np.array(entries)[_ENTRY])


def from_g2o_2d(entries: Sequence[float]) -> np.ndarray:
    """Heights are taken to be as certain as x and y, and roll and pitch as yaw."""
    xx, xy, xt, yy, yt, tt = entries
    plane = _covariance(np.array([[xx, xy, xt], [xy, yy, yt], [xt, yt, tt]]))
    height, turn = plane[0, 0] / 2 + plane[1, 1] / 2, plane[2, 2]
    covariance = np.diag([0, 0, height, turn, turn, 0])
    covariance[_PLANE] = plane
    return covariance


def from_toro_2d(entries: Sequence[float]) -> np.ndarray:
    xx, xy, yy, tt, xt, yt = entries
    return from_g2o_2d((xx, xy, xt, yy, yt, tt))


def _covariance(information: np.ndarray) -> np.ndarray:
    """The inverse. What has none comes out as NaN, which `Edge` replaces with a warning."""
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
