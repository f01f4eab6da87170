"""One measurement between two keyframes, checked as it is made."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError

Key = int | str

MAX_KEY_LENGTH = 256  # characters; room for a file's path, and a bound on a key's memory
MAX_TRANSLATION = 1e9  # m; beyond any map of the Earth, and far from overflow when squared
UNMEASURED_VARIANCE = 1e6  # m² or rad²; senders mark an axis that they do not measure so
NORM_TOLERANCE = 0.1  # of a quaternion's norm; more is a mistake, and not a matter of few digits
UNIT_TOLERANCE = 1e-14  # of a quaternion's norm; normalising leaves less than this

_UNKNOWN_VARIANCE = -1  # ROS's mark for a quantity that is not estimated
_ASYMMETRY_TOLERANCE = 1e-5  # of the largest entry; it allows for numbers printed with six digits
_EIGENVALUE_TOLERANCE = 1e-6  # of the largest entry; a singular matrix may round to below zero

# A covariance's axes are x, y, z, roll, pitch, yaw.
_TRANSLATION = slice(0, 3)
_OUT_OF_PLANE = slice(2, 5)
_YAW = 5
_PLANAR_UNMEASURED = [False, False, True, True, True, False]


@dataclass(frozen=True, eq=False, init=False, slots=True)
class Edge:
    """The pose of keyframe `target` in the frame of keyframe `source`.

    Keys are integers or text. Without a `translation` the edge measures rotation alone.
    `stamp_ns` is the time of the newer keyframe.

    `covariance` is 6x6, translation first, rotation in radians, in the axes of `target`. All zeros
    means unknown. A translation variance of -1, infinity or at least 1e6 means rotation only. An
    unusable covariance is dropped, and `warning` says why; anything else that is wrong raises
    `RotavgError`.
    """

    source: Key
    target: Key
    quat_xyzw: tuple[float, ...]
    translation: tuple[float, ...] | None
    covariance: np.ndarray | None
    stamp_ns: int | None
    warning: str | None

    def __init__(
        self,
        source: Key,
        target: Key,
        quat_xyzw: Iterable[float],
        translation: Iterable[float] | None = None,
        *,
        covariance: ArrayLike | None = None,
        stamp_ns: int | None = None,
    ) -> None:
        source, target = checked_key(source), checked_key(target)
        if source == target:
            raise RotavgError(f"self-edge: both keys are {source!r}")
        if stamp_ns is not None and not (isinstance(stamp_ns, Integral) and abs(stamp_ns) < 2**62):
            raise RotavgError(f"stamp_ns must be whole nanoseconds below 2**62, not {stamp_ns!r}")
        shift = None if translation is None else checked_translation(translation)
        matrix, metric, warning = None, shift is not None, None
        if covariance is not None:
            matrix, metric, warning = checked_covariance(_covariance_bytes(covariance), metric)
        assign = object.__setattr__
        assign(self, "source", source)
        assign(self, "target", target)
        assign(self, "quat_xyzw", checked_quaternion(quat_xyzw))
        assign(self, "translation", shift if metric else None)
        assign(self, "covariance", matrix)
        assign(self, "stamp_ns", None if stamp_ns is None else int(stamp_ns))
        assign(self, "warning", warning)


def pose_of_edge(edge: Edge) -> Poses:
    """source_T_target, as a single pose. A translation that is not measured is zero."""
    return Poses(np.array(edge.quat_xyzw), np.array(edge.translation or (0.0, 0.0, 0.0)))


def position_first(covariance: np.ndarray) -> np.ndarray:
    """A twist's 6x6 covariance as users have it."""
    return np.roll(covariance, 3, axis=(0, 1))


def rotation_first(covariance: np.ndarray) -> np.ndarray:
    """A user's 6x6 covariance as that of a twist."""
    return np.roll(covariance, -3, axis=(0, 1))


def rekeyed(edge: Edge, source: Key, target: Key) -> Edge:
    """The same measurement between other keys."""
    if (source, target) == (edge.source, edge.target):
        return edge
    copy = Edge(
        source,
        target,
        edge.quat_xyzw,
        edge.translation,
        covariance=edge.covariance,
        stamp_ns=edge.stamp_ns,
    )
    object.__setattr__(copy, "warning", edge.warning)
    return copy


def checked_key(key: Key) -> Key:
    if isinstance(key, str):
        if not key.strip():
            raise RotavgError("empty key")
        if len(key) > MAX_KEY_LENGTH:
            raise RotavgError(f"key too long: {len(key)} characters, the limit is {MAX_KEY_LENGTH}")
        return key
    if type(key) is int or isinstance(key, Integral):  # The first test is much faster.
        return int(key)
    raise RotavgError(f"a key must be an integer or text, not {type(key).__name__}")


def checked_numbers(values: Any, count: int, name: str) -> tuple[float, ...]:
    """Exactly `count` finite floats. An error calls them `name`."""
    try:
        numbers = tuple(map(float, values))
    except (TypeError, ValueError, OverflowError):
        raise RotavgError(f"{name} must be {count} numbers") from None
    if len(numbers) != count:
        raise RotavgError(f"{name} must be {count} numbers, not {len(numbers)}")
    if not all(map(math.isfinite, numbers)):
        raise RotavgError(f"{name} is not finite (NaN or infinite)")
    return numbers


def checked_translation(values: Any) -> tuple[float, ...]:
    translation = checked_numbers(values, 3, "translation")
    if math.hypot(*translation) > MAX_TRANSLATION:
        raise RotavgError(f"translation too long: the limit is {MAX_TRANSLATION:g}")
    return translation


def checked_quaternion(values: Any) -> tuple[float, ...]:
    """The quaternion, normalised."""
    quat = checked_numbers(values, 4, "quaternion")
    x, y, z, w = quat
    norm = math.hypot(x, y, z, w)
    if norm == 0:
        raise RotavgError("zero quaternion")
    if abs(norm - 1) > NORM_TOLERANCE:
        raise RotavgError(f"quaternion is not of unit length: its norm is {norm:.3g}")
    # Leaving a unit quaternion alone keeps a stored edge bit for bit the same when it is read back.
    return quat if abs(norm - 1) < UNIT_TOLERANCE else (x / norm, y / norm, z / norm, w / norm)


def _covariance_bytes(covariance: ArrayLike) -> bytes:
    """The 36 floats in a form that can be a cache's key."""
    try:
        return np.asarray(covariance, float).reshape(6, 6).tobytes()
    except (TypeError, ValueError):
        raise RotavgError("covariance must be 6x6, or 36 numbers") from None


@lru_cache(maxsize=64)  # Front-ends repeat a few matrices: check and store each of them once.
def checked_covariance(raw: bytes, metric: bool) -> tuple[np.ndarray | None, bool, str | None]:
    """The usable matrix or None, whether translation is measured, and a warning or None.

    `raw` holds 36 floats, and `metric` tells whether the edge came with a translation.
    """
    matrix = np.frombuffer(raw).reshape(6, 6).copy()
    variances = matrix.diagonal().copy()
    unmeasured = (variances == _UNKNOWN_VARIANCE) | (variances >= UNMEASURED_VARIANCE)
    if unmeasured.tolist() == _PLANAR_UNMEASURED:
        # A planar robot marks z, roll and pitch this way, and does measure its translation.
        # They get the variances of the axes that it measures.
        matrix[_OUT_OF_PLANE] = matrix[:, _OUT_OF_PLANE] = 0
        xy_variance, yaw_variance = variances[:2].mean(), variances[_YAW]
        matrix[_OUT_OF_PLANE, _OUT_OF_PLANE] = np.diag([xy_variance, yaw_variance, yaw_variance])
    elif unmeasured[_TRANSLATION].any():
        metric = False
    if not metric:
        matrix[_TRANSLATION] = matrix[:, _TRANSLATION] = 0
    if not matrix.any():
        return None, metric, None
    problem = covariance_problem(matrix)
    if problem:
        return None, metric, f"covariance is {problem}; the default is used"
    return symmetric(matrix), metric, None


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """The symmetric part of one matrix or of a stack, as a read-only copy."""
    half = matrix / 2  # Halving first cannot overflow.
    matrix = half + half.swapaxes(-1, -2)
    matrix.flags.writeable = False
    return matrix


def covariance_problem(matrix: np.ndarray) -> str | None:
    """Why a non-zero matrix, or any of a stack, is no covariance; None if it is one."""
    largest = np.abs(matrix).max(axis=(-2, -1), keepdims=True)
    if not np.isfinite(largest).all():
        return "not finite (NaN or infinite)"
    if (matrix.diagonal(axis1=-2, axis2=-1) < 0).any():
        return "negative"
    scaled = matrix / largest
    if (scaled - scaled.swapaxes(-1, -2)).max() > _ASYMMETRY_TOLERANCE:
        return "asymmetric"
    try:
        np.linalg.cholesky(scaled)  # It clears most matrices, in a tenth of the eigenvalues' time.
    except np.linalg.LinAlgError:
        if np.linalg.eigvalsh(scaled).min() < -_EIGENVALUE_TOLERANCE:
            return "not positive semi-definite"
    return None
