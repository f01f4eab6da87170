"""Rotation averaging by iteratively reweighted least squares."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.factor import Factor
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.averaging.costs import irls_weights
from rotavg_ros.core.measurements.table import Edges

LIGHTEST = 1e-9  # Relative to the heaviest weight; less would be lost in a factorisation.


class Averaged(NamedTuple):
    world_R: np.ndarray
    weights: np.ndarray  # the last IRLS weights, without the prior
    iterations: int


def average_rotations(
    laplacian: Laplacian,
    edges: Edges,
    world_R: np.ndarray,
    prior: np.ndarray,
    noise: np.ndarray | float,
    cost: str,
    tolerance: float = 1e-5,
    limit: int = 50,
) -> Averaged:
    """Step from `world_R` until the mean turn is under `tolerance` radians.

    Residuals are taken in the world frame, so a step is one Laplacian with three right-hand sides.
    """
    for iteration in range(1, limit + 1):
        residuals = edges.rotation_residuals(world_R)
        robust = irls_weights(cost, np.sqrt(so3.squared_norm(residuals)), noise, iteration)
        weights = prior * robust
        weights = np.maximum(weights, LIGHTEST * weights.max())
        turns = laplacian.factor(weights)(laplacian.gather(weights * residuals))
        world_R = so3.multiply(so3.exp(turns), world_R)
        if np.sqrt(so3.squared_norm(turns)).mean() < tolerance:
            break
    return Averaged(world_R, np.minimum(robust, 1.0), iteration)


def chordal_start(laplacian: Laplacian, edges: Edges, weights: np.ndarray) -> np.ndarray:
    """Orientations from the linear relaxation, for drift so large that a tree is no start."""
    from scipy.spatial.transform import Rotation

    count, roots = laplacian.count, np.flatnonzero(~laplacian.free)
    scale = np.sqrt(weights / weights.max())[:, None, None]
    # The unknowns are the transposed matrices X, with X[j] = i_R_j' X[i] and X[root] = I.
    same = np.broadcast_to(np.eye(3), (len(edges) + len(roots), 3, 3))
    blocks = np.r_[-scale * so3.matrices(so3.conjugate(edges.i_R_j)), same]
    blocks[len(edges) : 2 * len(edges)] *= scale
    rows = np.r_[np.arange(len(edges)), np.arange(len(same))]
    row, column = np.indices((3, 3))
    cells = (
        3 * rows[:, None, None] + row,
        3 * np.r_[edges.i, edges.j, roots][:, None, None] + column,
    )
    system = csc_matrix((blocks.ravel(), tuple(map(np.ravel, cells))), (3 * len(same), 3 * count))
    target = np.zeros((count, 3, 3))
    target[roots] = np.eye(3)
    x = Factor((system.T @ system).tocsc()).solve(target.reshape(-1, 3))
    u, _, vt = np.linalg.svd(x.reshape(count, 3, 3).transpose(0, 2, 1))
    u[:, :, 2] *= np.linalg.det(u @ vt)[:, None]
    return Rotation.from_matrix(u @ vt).as_quat().T.copy()
