"""A robot on level ground: edges, priors and poses with all that leaves its plane taken out."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Edge
from rotavg_ros.core.measurements.edge_table import EdgeTable
from rotavg_ros.core.measurements.prior import Prior

_Y, _Z = 1, 2
_WORLD_R_CAMERA = np.array([-0.5, 0.5, -0.5, 0.5])  # A level camera that looks along x.


class Plane(NamedTuple):
    vertical: int  # the keyframes' axis: z for a body, y for a camera

    @property
    def is_of_a_camera(self) -> bool:
        return self.vertical == _Y

    def edges(self, table: EdgeTable) -> EdgeTable:
        i_R_j, i_t_j = _about(self.vertical, table.i_T_j)
        return replace(table, i_R_j=i_R_j, i_t_j=i_t_j)

    def motion(self, motion: tuple[float, ...]) -> tuple[float, ...]:
        """One edge in plain floats: the quaternion, then the translation."""
        sine, cosine = motion[self.vertical], motion[3]
        norm = math.hypot(sine, cosine)
        flat = [0.0, 0.0, 0.0, cosine / norm if norm else 1.0, *motion[4:]]
        flat[self.vertical], flat[4 + self.vertical] = sine / (norm or 1), 0.0
        return tuple(flat)

    def poses(self, poses: Poses, in_world: bool) -> Poses:
        """In the first keyframe's plane; or `in_world`, level and at the height zero."""
        if not in_world or self.vertical == _Z:
            return _about(self.vertical, poses)
        camera = Poses(_WORLD_R_CAMERA, np.zeros(3)).column
        return _about(_Z, poses @ camera.inverse()) @ camera

    def placed(self, pose: Poses) -> Poses:
        """A single pose in the world."""
        R, t = self.poses(pose.column, in_world=True)
        return Poses(R[:, 0], t[:, 0])

    def covariance(self, covariance: np.ndarray, in_world: bool) -> np.ndarray:
        """Of a twist, with rotation first, in the axes that `poses` has."""
        is_vertical = np.arange(3) == (_Z if in_world else self.vertical)
        in_plane = np.r_[is_vertical, ~is_vertical]
        return covariance * np.outer(in_plane, in_plane)

    def prior(self, prior: Prior) -> Prior:
        """Its height is left free. A height alone, and a tilt, become those of the plane."""
        given = Poses(
            np.array(prior.quat_xyzw or so3.IDENTITY), np.array(prior.position or (0.0,) * 3)
        )
        R, t = self.placed(given)
        covariance, offset = prior.covariance.copy(), np.array(prior.offset)
        offset[self.vertical] = 0
        if covariance.diagonal()[:2].min() < UNMEASURED_VARIANCE:
            covariance[_Z] = covariance[:, _Z] = 0
            covariance[_Z, _Z] = UNMEASURED_VARIANCE
        position, quat = t if prior.position else None, R if prior.quat_xyzw else None
        return Prior(prior.key, position, quat, covariance=covariance, offset=offset)


def is_out_of_plane(prior: Prior) -> bool:
    """Whether it measures nothing but a height or a tilt."""
    return bool(prior.covariance.diagonal()[[0, 1, 5]].min() >= UNMEASURED_VARIANCE / 2)


class PlaneFinder:
    """A camera goes along its z and turns about its y, which a body on the ground never does."""

    def __init__(self) -> None:
        self.edge_count, self._like_a_camera = 0, 0.0

    def add(self, edges: Iterable[Edge]) -> None:
        for edge in edges:
            x, y, z = edge.translation or (0.0, 0.0, 0.0)
            along = (z * z - x * x - y * y) / (math.hypot(x, y, z) or 1)
            self._like_a_camera += along + abs(edge.quat_xyzw[_Y]) - abs(edge.quat_xyzw[_Z])
            self.edge_count += 1

    @property
    def plane(self) -> Plane:
        return Plane(_Y if self._like_a_camera > 0 else _Z)


def _about(axis: int, poses: Poses) -> Poses:
    """With the turn about that axis alone, and no shift along it."""
    R, t = np.zeros_like(poses.R), poses.t.copy()
    R[axis], R[3], t[axis] = poses.R[axis], poses.R[3] + 1e-150, 0
    return Poses(R / np.sqrt(so3.squared_norm(R)), t)
