"""Pieces of the odometry tree: single steps, or whole chains of them taken as one rigid step."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import TwistSpace, times_transposed
from rotavg_ros.core.model.calibration import calibration_jacobians
from rotavg_ros.core.model.edge_noise import STEP_LEVELS
from rotavg_ros.core.model.modelled_edges import ModelledEdges


class Segments(NamedTuple):
    """From keyframe i to j. Each has one row, in the axes of j."""

    space: TwistSpace
    i: np.ndarray
    j: np.ndarray
    i_T_j: Poses
    covariances: np.ndarray  # (m, 3, d, d): at level 1, for each of STEP_LEVELS
    calibration_jacobians: np.ndarray  # (m, d, 7)

    @staticmethod
    def of(steps: ModelledEdges) -> "Segments":
        sqrt_covariance = steps.sqrt_covariance[:, None]
        column_has_level = steps.level_index[:, None] == STEP_LEVELS[:, None]
        by_level = sqrt_covariance * column_has_level[:, :, None]
        covariances = times_transposed(by_level, sqrt_covariance)
        jacobians = calibration_jacobians(steps.table, steps.motion)
        return Segments(steps.space, steps.i, steps.j, steps.table.i_T_j, covariances, jacobians)

    def linearize(
        self, poses: Poses, centre: np.ndarray, children: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and the matrices that make them world twists about `centre`.

        Those are twists of the `children`: the ends that lie further from the tree's root.
        """
        world_T_j = poses.take(self.j)
        error = world_T_j.inverse() @ poses.take(self.i) @ self.i_T_j
        outward = np.where(self.j == children, 1.0, -1.0)[:, None, None]
        to_world = self.space.shift(centre - world_T_j.t) @ self.space.turn(world_T_j.R) * outward
        return self.space.log(so3.log(error.R), error.t), to_world

    def in_world(
        self, poses: Poses, centre: np.ndarray, children: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each adds to the `covariances` and the `means` of `PathSums`."""
        residuals, to_world = self.linearize(poses, centre, children)
        columns = np.concatenate([residuals[:, :, None], self.calibration_jacobians], axis=2)
        covariances = times_transposed(to_world[:, None] @ self.covariances, to_world[:, None])
        return covariances, to_world @ columns
