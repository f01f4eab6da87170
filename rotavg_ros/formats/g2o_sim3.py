"""g2o's similarities, which one camera's graphs are made of.

A line holds the logarithm (w, u, s) of the transform from the child's frame to the parent's, whose
translation is in the parent's unit. Its information is over the same seven, in the child's axes and
unit. The scale is not used: the back-end finds it from the loops.
"""

import numpy as np
from scipy.linalg import expm

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import information

EDGE, VERTEX = "EDGE_SIM3:EXPMAP", "VERTEX_SIM3:EXPMAP"
POSE_SIZE, INFORMATION_SIZE = 7, 28
_LARGEST_LOG = 100.0  # of a rotation or a scale; beyond it the exponential loses every digit


def pose(logarithm: list[float]) -> list[float]:
    """x y z qx qy qz qw."""
    turn, shift, log_scale = np.array(logarithm[:3]), logarithm[3:6], logarithm[6]
    if max(np.abs(turn).max(), abs(log_scale)) > _LARGEST_LOG:
        raise RotavgError("the similarity's rotation or scale is out of range")
    generator = np.zeros((6, 6))
    generator[:3, :3] = so3.skew(turn[:, None])[0] + log_scale * np.eye(3)
    generator[:3, 3:] = np.eye(3)
    return [*expm(generator)[:3, 3:] @ shift, *so3.exp(turn)]


def covariance(entries: np.ndarray, log_scale: float) -> np.ndarray:
    """As an `Edge`'s. The identity stays what it is, a placeholder."""
    matrix = np.zeros((7, 7))
    matrix[np.triu_indices(7)] = matrix.T[np.triu_indices(7)] = entries
    if (matrix == np.eye(7)).all():
        return np.eye(6)
    if matrix[6, 6] > 0:  # Marginalise the scale.
        matrix -= np.outer(matrix[6], matrix[6]) / matrix[6, 6]
    to_parent_unit = np.repeat([np.exp(-log_scale), 1], 3)
    translation_first = np.roll(matrix[:6, :6], 3, axis=(0, 1)) * np.outer(
        to_parent_unit, to_parent_unit
    )
    return information.from_toro(translation_first[np.triu_indices(6)])
