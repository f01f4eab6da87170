"""One absolute measurement of a keyframe, checked as it is made."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import (
    UNMEASURED_VARIANCE,
    Key,
    checked_key,
    checked_numbers,
    checked_quaternion,
    checked_translation,
    covariance_problem,
    symmetric,
)

_POSITION, _ROTATION = slice(0, 3), slice(3, 6)


@dataclass(frozen=True, eq=False, init=False, slots=True)
class Prior:
    """Where keyframe `key` is in the world, which way it faces, or both. The world has z up.

    `position` is that of the point `offset`, such as an antenna, in the keyframe's frame.

    `covariance` is 6x6, position first, rotation in radians, in the world's axes; or 3x3 for the
    one part that is given. A variance of infinity or at least 1e6 leaves its axis free. A part that
    is otherwise all zeros is unknown. An unusable covariance raises `RotavgError`.
    """

    key: Key
    position: tuple[float, ...] | None
    quat_xyzw: tuple[float, ...] | None
    covariance: np.ndarray  # 6x6, with 1e6 for all that is not measured
    offset: tuple[float, ...]

    def __init__(
        self,
        key: Key,
        position: Iterable[float] | None = None,
        quat_xyzw: Iterable[float] | None = None,
        *,
        covariance: ArrayLike | None = None,
        offset: Iterable[float] = (0.0, 0.0, 0.0),
    ) -> None:
        try:
            given = np.asarray(np.zeros(36) if covariance is None else covariance, float)
        except (TypeError, ValueError):
            raise RotavgError("a prior's covariance must be 6x6 or 3x3 numbers") from None
        matrix, placed, turned = _covariance(
            given.tobytes(), position is not None, quat_xyzw is not None
        )
        assign = object.__setattr__
        assign(self, "key", checked_key(key))
        assign(self, "position", checked_translation(position) if placed else None)
        assign(self, "quat_xyzw", checked_quaternion(quat_xyzw) if turned else None)
        assign(self, "covariance", matrix)
        assign(self, "offset", checked_translation(offset))

    @staticmethod
    def gravity(key: Key, up: Iterable[float], sigma_rad: float | None = None) -> "Prior":
        """`up` is the world's z in the keyframe's axes, as an accelerometer at rest reads it."""
        x, y, z = checked_numbers(up, 3, "the direction of gravity")
        if not (length := math.hypot(x, y, z)):
            raise RotavgError("the direction of gravity is zero")
        quat = (y, -x, 0.0, length + z) if length + z > 1e-9 * length else (1.0, 0.0, 0.0, 0.0)
        variance, norm = (sigma_rad or 0) ** 2, math.hypot(*quat)
        covariance = np.diag([variance, variance, math.inf])
        return Prior(key, None, (value / norm for value in quat), covariance=covariance)


@lru_cache(maxsize=64)
def _covariance(raw: bytes, placed: bool, turned: bool) -> tuple[np.ndarray, bool, bool]:
    """The whole matrix, and whether it leaves anything of the position and of the rotation."""
    given, matrix = np.frombuffer(raw), np.zeros((6, 6))
    if given.size == 36:
        matrix[:] = given.reshape(6, 6)
    elif given.size == 9 and not (placed and turned):
        part = _POSITION if placed else _ROTATION
        matrix[part, part] = given.reshape(3, 3)
    else:
        raise RotavgError("a prior's covariance must be 6x6, or 3x3 if it has one part")
    # Beside a finite variance, a free direction may lie askew. Its axes are then no freer for it.
    askew = np.count_nonzero(np.abs(matrix) > 1, axis=1) > 1
    free = np.repeat([not placed, not turned], 3)
    free |= (matrix.diagonal() >= UNMEASURED_VARIANCE * 0.999) & ~askew
    matrix[free] = matrix[:, free] = 0
    matrix[free, free] = UNMEASURED_VARIANCE
    if matrix.any() and (problem := covariance_problem(matrix)):
        raise RotavgError(f"a prior's covariance is {problem}")
    if free.all():
        raise RotavgError("a prior must measure something: a position, a rotation or both")
    return symmetric(matrix), not free[_POSITION].all(), not free[_ROTATION].all()
