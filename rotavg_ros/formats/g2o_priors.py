"""Absolute measurements in g2o files: g2o's own lines, and hdl_graph_slam's."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.algebra.twists import turned
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Key, checked_quaternion
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.formats import text

OFFSET = "PARAMS_SE3OFFSET"
_HALF_ANGLE = np.repeat([1.0, 2.0], 3)
_UNKNOWN = np.repeat([1.0, 4.0], 3)  # variances that read as a usual fix, and as a placeholder

Offsets = Mapping[int, Poses]


def _pose(key: Key, values: np.ndarray, information: np.ndarray, offsets: Offsets) -> Prior:
    """Its error is in the axes of the measured pose, which is that of a sensor at an offset."""
    if (number := int(values[0])) not in offsets and number:
        raise RotavgError(f"no {OFFSET} line before it has the id {number}")
    sensor, quat = offsets.get(number, ORIGIN), np.array(checked_quaternion(values[4:]))
    covariance = turned(quat, _covariance(information / np.outer(_HALF_ANGLE, _HALF_ANGLE)))
    quat = so3.multiply(quat, so3.conjugate(sensor.R))
    return Prior(key, values[1:4], quat, covariance=covariance, offset=sensor.t)


def _planar(key: Key, values: np.ndarray, information: np.ndarray, _: Offsets) -> Prior:
    quat, whole = so3.exp(np.array([0, 0, values[2]])), np.zeros((6, 6))
    whole[np.ix_([0, 1, 5], [0, 1, 5])] = information
    return Prior(key, (*values[:2], 0), quat, covariance=turned(quat, _covariance(whole)))


def _position(key: Key, values: np.ndarray, information: np.ndarray, _: Offsets) -> Prior:
    missing = 0, 3 - len(values)
    return Prior(key, np.pad(values, missing), covariance=_covariance(np.pad(information, missing)))


def _of_origin(key: Key, values: np.ndarray, information: np.ndarray, offsets: Offsets) -> Prior:
    """It names an offset first, which g2o leaves out of the error."""
    return _position(key, values[1:], information, offsets)


def _direction(key: Key, values: np.ndarray, information: np.ndarray, _: Offsets) -> Prior:
    """A direction in the world, and the same as the keyframe sees it."""
    world, seen = (np.array(Prior.gravity(key, v).quat_xyzw) for v in (values[:3], values[3:]))
    axis, unit = (v / np.linalg.norm(v) for v in (values[:3], values[3:]))
    across = (information.trace() - unit @ information @ unit) / 2
    covariance = _covariance(across * (np.eye(3) - np.outer(axis, axis)))
    return Prior(key, None, so3.multiply(so3.conjugate(world), seen), covariance=covariance)


def _rotation(key: Key, values: np.ndarray, information: np.ndarray, _: Offsets) -> Prior:
    return Prior(key, None, np.roll(values, -1), covariance=_covariance(information / 4))


# The number of values, the size of the information matrix, and the reader.
LINES: dict[str, tuple[int, int, Callable[[Key, np.ndarray, np.ndarray, Offsets], Prior]]] = {
    "EDGE_SE3_PRIOR": (8, 6, _pose),
    "EDGE_SE3_XYZ_PRIOR": (4, 3, _of_origin),
    "EDGE_SE2_PRIOR": (3, 3, _planar),
    "EDGE_PRIOR_SE2": (3, 3, _planar),
    "EDGE_PRIOR_SE2_XY": (2, 2, _position),
    "EDGE_SE3_PRIORXY": (2, 2, _position),
    "EDGE_SE3_PRIORXYZ": (3, 3, _position),
    "EDGE_SE3_PRIORVEC": (6, 3, _direction),
    "EDGE_SE3_PRIORQUAT": (4, 3, _rotation),
}


def read_prior(tag: str, key: Key, fields: Sequence[str], offsets: Offsets) -> Prior | None:
    """From the fields after the id. None if it says nothing: no information, or not a number."""
    count, size, read = LINES[tag]
    if len(fields) != count + (entries := size * (size + 1) // 2):
        raise RotavgError(
            f"{tag} needs an id, {count} values and {entries} information entries; "
            f"found {len(fields) + 1} values in all"
        )
    values, information = np.array(text.numbers(fields)), np.zeros((size, size))
    information[np.triu_indices(size)] = information.T[np.triu_indices(size)] = values[count:]
    if not np.isfinite(values).all() or information.max() <= 1 / UNMEASURED_VARIANCE:
        return None
    return read(key, values[:count], information, offsets)


def read_offset(fields: Sequence[str]) -> tuple[int, Poses]:
    if len(fields) != 8:
        raise RotavgError(f"{OFFSET} needs an id and 7 pose values; found {len(fields)} in all")
    pose = np.array(text.finite_numbers(fields[1:]))
    return text.identifier(fields[0]), Poses(np.array(checked_quaternion(pose[3:])), pose[:3])


def prior_lines(priors: Sequence[Prior], ids: Mapping[Key, Key]) -> Iterator[str]:
    """Each as g2o's own EDGE_SE3_PRIOR."""
    offsets: dict[tuple[float, ...], int] = {}
    for prior in priors:
        if prior.offset not in offsets:
            offsets[prior.offset] = len(offsets)
            yield f"{OFFSET} {len(offsets) - 1} {text.joined(prior.offset)} 0 0 0 1"
        quat = np.array(prior.quat_xyzw or so3.IDENTITY)
        covariance = prior.covariance + np.diag(_UNKNOWN * (prior.covariance.diagonal() == 0))
        values, axes = np.linalg.eigh(turned(so3.conjugate(quat), covariance))
        weights = (values < UNMEASURED_VARIANCE / 2) / np.maximum(values, 1e-10)
        information = (axes * weights) @ axes.T * np.outer(_HALF_ANGLE, _HALF_ANGLE)
        entries = " ".join(f"{value + 0.0:.15g}" for value in information[np.triu_indices(6)])
        pose = text.joined((*(prior.position or (0, 0, 0)), *quat.tolist()))
        yield f"EDGE_SE3_PRIOR {ids[prior.key]} {offsets[prior.offset]} {pose} {entries}"


def _covariance(information: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(information)
    if values[0] < -1e-5 * abs(values[-1]):
        raise RotavgError("the information matrix is not positive semi-definite")
    free = values <= max(1 / UNMEASURED_VARIANCE, 1e-12 * values[-1])
    return (axes / np.where(free, 1 / UNMEASURED_VARIANCE, values)) @ axes.T
