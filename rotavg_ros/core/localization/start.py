"""A start that a user gives. From a view from above, it has no height and no tilt."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.localization.fixed_map import UP, FixedMap
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, rotation_first
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.model import hyperparameters as hyper

_TILT, _HEIGHT = slice(0, 2), 5  # of a twist
_CLICK_RAD, _CLICK_STEPS = 0.25, 1.0  # how well a user points at a map


def completed_start(
    fixed: FixedMap,
    position: Iterable[float],
    quat_xyzw: Iterable[float],
    covariance: ArrayLike | None,
) -> tuple[Poses, np.ndarray]:
    """The pose, and its twist's covariance. Without any `covariance`, all six axes are meant."""
    given = Prior(0, position, quat_xyzw, covariance=covariance)  # for its checks
    R, t = np.array(given.quat_xyzw)[:, None], np.array(given.position)[:, None]
    matrix = rotation_first(given.covariance)
    is_unknown = (matrix.diagonal() == 0) | (matrix.diagonal() >= UNMEASURED_VARIANCE)
    if not is_unknown.all():
        nearby = fixed.pose(fixed.nearest(t[: 2 if is_unknown[_HEIGHT] else 3, 0]))
        if is_unknown[_HEIGHT]:
            t[2] = nearby.t[2]
        if is_unknown[_TILT].all():
            up = so3.rotate(R, so3.rotate(so3.conjugate(nearby.R), UP))
            R = so3.multiply(so3.upright(up), R)
    usual = np.repeat([_CLICK_RAD, _CLICK_STEPS * fixed.motion.step_length], 3)
    usual[_TILT] = hyper.DETERMINED_RAD
    matrix = matrix * np.outer(~is_unknown, ~is_unknown) + np.diag(is_unknown * usual**2)
    return fixed.levelled(Poses(R, t)), matrix
