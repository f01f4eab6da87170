"""Rotation averaging and positions, with priors. Each world axis has a Laplacian of its own."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.averaging.costs import irls_weights
from rotavg_ros.core.averaging.irls import LIGHTEST
from rotavg_ros.core.averaging.positions import position_weights
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.holding import Holding, widths


def average_anchored(
    edges: Edges, variances: np.ndarray, poses: Poses, holding: Holding, cost: str
) -> tuple[Poses, np.ndarray, int]:
    """As `average_and_place`, from poses that stand in the priors' frame."""
    laplacian, anchors = Laplacian(poses.size, edges.i, edges.j, anchored=True), holding.anchors
    noise, information = (
        priors.OUTLIER_SIGMAS * np.sqrt(variances[0]),
        (anchors.whitening**2).sum(1),
    )

    def step(weights: np.ndarray, residuals: np.ndarray, part: int, width: float) -> np.ndarray:
        weights = np.maximum(weights, LIGHTEST * weights.max())
        change, off = laplacian.gather(weights * residuals), anchors.linearize(poses)[0].T
        firm = information.T * holding.weights(anchors.misfit(poses), width)
        for axis, row in enumerate(change, 3 * part):
            held = np.bincount(anchors.k, firm[axis], poses.size)
            row += np.bincount(anchors.k, firm[axis] * off[axis], poses.size)
            held[laplacian.root] += 10 * LIGHTEST * weights.max()  # where no prior holds the axis
            row[:] = laplacian.factor(weights, held)(row)
        return change

    for iteration, width in enumerate(widths(holding.width(poses)), 1):
        residuals = edges.rotation_residuals(poses.R)
        robust = irls_weights(cost, np.sqrt(so3.squared_norm(residuals)), noise, iteration)
        turns = step(robust / variances[0], residuals, 0, width)
        poses = Poses(so3.multiply(so3.exp(turns), poses.R), poses.t)
        weights = position_weights(edges, robust / variances[1]) + 1e-30
        poses = Poses(
            poses.R, poses.t + step(weights, edges.translation_residuals(poses), 1, width)
        )
    return poses, np.minimum(robust, 1), iteration
