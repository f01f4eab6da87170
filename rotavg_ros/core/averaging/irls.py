"""Rotation averaging by iteratively reweighted least squares (IRLS).

An edge's residual, taken in the world frame, is r = log(R_i Z R_j'). Turning each keyframe by a
small x changes it to r - (x_j - x_i). So an iteration minimises

    sum of w |x_j - x_i - r|^2

which is one graph Laplacian with three right-hand sides. costs.py has the weights w.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.averaging.costs import irls_weights
from rotavg_ros.core.measurements.edge_table import EdgeTable
from rotavg_ros.core.model.solution import Solution

LEAST_WEIGHT = 1e-9  # of the largest; less would be lost in a factorisation


def average_rotations(
    laplacian: Laplacian,
    edges: EdgeTable,
    world_R: np.ndarray,
    base_weights: np.ndarray,
    noise: np.ndarray | float,
    cost: str,
    tolerance: float = 1e-5,
    limit: int = 50,
) -> Solution:
    """Iterate from `world_R` until the mean turn is under `tolerance` radians, or `limit` times.

    The solution has no positions. Its weights are the last ones of the cost, without the base.
    """
    for iteration in range(1, limit + 1):
        residuals = edges.rotation_residuals(world_R)
        robust = irls_weights(cost, np.sqrt(so3.squared_norm(residuals)), noise, iteration)
        weights = base_weights * robust
        weights = np.maximum(weights, LEAST_WEIGHT * weights.max())
        solve = laplacian.factorize(weights)
        turns = solve(laplacian.gather(weights * residuals))
        world_R = so3.multiply(so3.exp(turns), world_R)
        if np.sqrt(so3.squared_norm(turns)).mean() < tolerance:
            break
    weights = np.minimum(robust, 1.0)
    return Solution(Poses(world_R, np.zeros_like(world_R[:3])), weights, weights, iteration)
