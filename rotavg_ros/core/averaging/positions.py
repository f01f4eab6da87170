"""Positions, with the orientations held fixed."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.averaging.irls import LIGHTEST
from rotavg_ros.core.measurements.table import Edges


def position_weights(edges: Edges, weights: np.ndarray) -> np.ndarray:
    """A rotation-only edge keeps a trace of weight, to place keyframes that nothing else does."""
    trace = LIGHTEST * weights.max()
    return np.maximum(weights * edges.metric, trace * np.where(edges.j - edges.i == 1, 1, 1e-3))


def place_positions(
    laplacian: Laplacian, edges: Edges, world_R: np.ndarray, weights: np.ndarray
) -> Poses:
    """The least-squares positions, with each component's first keyframe at the origin."""
    if not edges.metric.any():
        return Poses(world_R, np.zeros((3, laplacian.count)))
    weights = position_weights(edges, weights)
    steps = so3.rotate(world_R.take(edges.i, axis=1), edges.i_t_j)
    solve = laplacian.factor(weights)
    world_t = solve(laplacian.gather(weights * steps))
    # Weights far apart cost digits, which a second pass wins back.
    world_t += solve(
        laplacian.gather(weights * (steps + world_t[:, edges.i] - world_t[:, edges.j]))
    )
    return Poses(world_R, np.ascontiguousarray(world_t))
