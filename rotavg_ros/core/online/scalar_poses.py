"""Single poses in plain floats, which for one pose are ten times as fast as arrays."""

import math
from collections.abc import Sequence

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge

ScalarPose = tuple[float, ...]  # the quaternion's x y z w, then the translation's x y z
IDENTITY: ScalarPose = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0)
NO_TRANSLATION = IDENTITY[4:]


def of_edge(edge: Edge) -> ScalarPose:
    return edge.quat_xyzw + (edge.translation or NO_TRANSLATION)


def of_column(pose: Poses) -> ScalarPose:
    return (*pose.R[:, 0].tolist(), *pose.t[:, 0].tolist())


def as_column(pose: ScalarPose) -> Poses:
    column = np.array(pose)[:, None]
    return Poses(column[:4], column[4:])


def compose(a: Sequence[float], b: Sequence[float]) -> ScalarPose:
    ax, ay, az, aw, px, py, pz = a
    bx, by, bz, bw, tx, ty, tz = b
    x = aw * bx + ax * bw + ay * bz - az * by
    y = aw * by - ax * bz + ay * bw + az * bx
    z = aw * bz + ax * by - ay * bx + az * bw
    w = aw * bw - ax * bx - ay * by - az * bz
    norm = math.hypot(x, y, z, w)
    # With v for a's vector part and c = 2 v x t, the rotated t is t + aw c + v x c.
    cx, cy, cz = 2 * (ay * tz - az * ty), 2 * (az * tx - ax * tz), 2 * (ax * ty - ay * tx)
    px += tx + aw * cx + ay * cz - az * cy
    py += ty + aw * cy + az * cx - ax * cz
    pz += tz + aw * cz + ax * cy - ay * cx
    return x / norm, y / norm, z / norm, w / norm, px, py, pz


def inverse(pose: ScalarPose) -> ScalarPose:
    x, y, z, w, tx, ty, tz = pose
    return compose((-x, -y, -z, w, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0, -tx, -ty, -tz))


def difference(pose: ScalarPose, wanted: ScalarPose) -> list[float]:
    """Six numbers in the axes of `pose`, rotation first. Angles are chordal: exact where small."""
    x, y, z, w, *shift = compose(inverse(pose), wanted)
    twice = math.copysign(2, w)
    return [twice * x, twice * y, twice * z, *shift]
