"""Positions, with the orientations held fixed. That is linear, and the same graph Laplacian:

minimise the sum of w |t_j - t_i - R_i z|^2
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.averaging.irls import LEAST_WEIGHT
from rotavg_ros.core.measurements.edge_table import EdgeTable

_BESIDE_A_STEP = 1e-3  # A longer edge without a translation must not pull against the steps.


def position_weights(edges: EdgeTable, weights: np.ndarray) -> np.ndarray:
    """A rotation-only edge keeps a trace of weight, to place keyframes that nothing else does."""
    trace = LEAST_WEIGHT * weights.max() * np.where(edges.j - edges.i == 1, 1, _BESIDE_A_STEP)
    return np.maximum(np.where(edges.has_translation, weights, 0.0), trace)


def place_positions(
    laplacian: Laplacian, edges: EdgeTable, world_R: np.ndarray, weights: np.ndarray
) -> Poses:
    """With each component's first keyframe at the origin."""
    if not edges.has_translation.any():
        return Poses(world_R, np.zeros((3, laplacian.count)))
    weights = position_weights(edges, weights)
    in_world = so3.rotate(world_R.take(edges.i, axis=1), edges.i_t_j)
    solve = laplacian.factorize(weights)
    world_t = solve(laplacian.gather(weights * in_world))
    # Weights far apart cost digits, which a second pass wins back.
    residuals = in_world + world_t[:, edges.i] - world_t[:, edges.j]
    world_t += solve(laplacian.gather(weights * residuals))
    return Poses(world_R, np.ascontiguousarray(world_t))
