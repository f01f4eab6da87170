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

_POSITION, _ROTATION = slice(0, 3), slice(3, 6)  # of a covariance's axes
_FREE_VARIANCE = UNMEASURED_VARIANCE * 0.999  # m² or rad²; allows for a slightly turned matrix
_LARGE_ENTRY = 1  # m² or rad²; a larger covariance between two axes is no rounding error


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

    @property
    def kind(self) -> str:
        """One of "position", "rotation" and "pose"."""
        if self.position and self.quat_xyzw:
            return "pose"
        return "position" if self.position else "rotation"

    @property
    def signature(self) -> tuple[object, ...]:
        """The same for a prior that is sent again."""
        return self.key, self.position, self.quat_xyzw, self.offset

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


@lru_cache(maxsize=64)  # Sensors repeat a few matrices: check and store each of them once.
def _covariance(
    raw: bytes, has_position: bool, has_rotation: bool
) -> tuple[np.ndarray, bool, bool]:
    """The 6x6 matrix of 36 or 9 floats; whether it measures any position; and any rotation."""
    given = np.frombuffer(raw)
    matrix = np.zeros((6, 6))
    if given.size == 36:
        matrix[:] = given.reshape(6, 6)
    elif given.size == 9 and not (has_position and has_rotation):
        part = _POSITION if has_position else _ROTATION
        matrix[part, part] = given.reshape(3, 3)
    else:
        raise RotavgError("a prior's covariance must be 6x6, or 3x3 if it has one part")

    # A free direction that is oblique to the axes gives several of them a huge variance, and large
    # covariances. Those axes are not free: a combination of them is still measured.
    oblique = np.count_nonzero(np.abs(matrix) > _LARGE_ENTRY, axis=1) > 1
    free = np.repeat([not has_position, not has_rotation], 3)
    free |= (matrix.diagonal() >= _FREE_VARIANCE) & ~oblique
    matrix[free] = matrix[:, free] = 0
    matrix[free, free] = UNMEASURED_VARIANCE

    problem = covariance_problem(matrix) if matrix.any() else None
    if problem:
        raise RotavgError(f"a prior's covariance is {problem}")
    if free.all():
        raise RotavgError("a prior must measure something: a position, a rotation or both")
    return symmetric(matrix), not free[_POSITION].all(), not free[_ROTATION].all()
