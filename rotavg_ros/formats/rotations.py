"""Check rotations that were read from a file."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.text import line_error

_TOLERANCE = 0.1  # far above rounding, far below what shifted columns give


def is_unit(quat: Iterable[float]) -> bool:
    return abs(math.hypot(*quat) - 1) <= _TOLERANCE


def check_quaternion(quat: Sequence[float]) -> None:
    if not is_unit(quat):
        raise RotavgError(f"quaternion is not of unit length: its norm is {math.hypot(*quat):.3g}")


def is_rotation(matrices: np.ndarray) -> np.ndarray:
    """For each of (n, 3, 3) matrices, which may hold anything."""
    with np.errstate(all="ignore"):
        skew = np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
        return (skew <= _TOLERANCE) & (np.linalg.det(matrices) > 0)


def quats_from_matrices(matrices: np.ndarray, path: Path, lines: Sequence[int]) -> np.ndarray:
    """Quaternions of (n, 3, 3) matrices, which stand on the given lines."""
    wrong = ~is_rotation(matrices)
    if wrong.any():
        raise line_error(path, lines[int(wrong.argmax())], "the 3x3 matrix is not a rotation")
    return Rotation.from_matrix(matrices).as_quat()


def quat_from_euler(roll: float, pitch: float, yaw: float) -> tuple[float, ...]:
    """x y z w, from radians about the fixed axes."""
    from transforms3d.euler import euler2quat

    w, x, y, z = euler2quat(roll, pitch, yaw).tolist()
    return x, y, z, w
