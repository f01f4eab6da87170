"""Check rotations that were read from a file."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.text import line_error

_TOLERANCE = 0.1  # far above rounding, far below what shifted columns give


def check_quaternion(quat: Sequence[float]) -> None:
    norm = math.hypot(*quat)
    if abs(norm - 1) > _TOLERANCE:
        raise RotavgError(f"quaternion is not of unit length: its norm is {norm:.3g}")


def quats_from_matrices(matrices: np.ndarray, path: Path, lines: Sequence[int]) -> np.ndarray:
    """Quaternions of (n, 3, 3) matrices, which stand on the given lines."""
    skew = np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    wrong = (skew > _TOLERANCE) | (np.linalg.det(matrices) <= 0)
    if wrong.any():
        raise line_error(path, lines[int(wrong.argmax())], "the 3x3 matrix is not a rotation")
    return Rotation.from_matrix(matrices).as_quat()
