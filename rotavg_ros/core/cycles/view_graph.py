"""Orientations of an unordered view graph, where triangles are many and no edge is odometry.

1. Sampled triangles give the noise level and each edge's trust (`algebra.triangle_consistency`).
2. IRLS with the configured cost starts from the most trusted spanning tree.
3. Cameras that are stuck in a local minimum are re-initialised (view_graph_restarts.py).
4. IRLS goes on with Geman and McClure's cost. Steps 3 and 4 are repeated.
5. Edges whose residuals are likelier for an outlier than for an inlier are rejected.

For a residual angle r and a width c, that cost has the weight w = 1 / (1 + u)², with u = r² / c².
The width is the one that minimises the estimate's variance, by Huber's sandwich formula:

    variance ∝ Σ w² r² / (Σ w (1 - 4/3 u / (1 + u)))²

The denominator holds the cost's curvature, averaged over the three axes.

There are n cameras and m edges. `level`, the noise level, is two sigmas about one axis, in radians.
"""

from functools import partial

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest, keep_connected
from rotavg_ros.core.algebra.triangle_consistency import (
    Triangles,
    edge_trust,
    noise_level,
    sample_triangles,
)
from rotavg_ros.core.averaging.costs import GEMAN_MCCLURE_WIDTH
from rotavg_ros.core.averaging.irls import average_rotations
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.view_graph_restarts import inlier_odds, reinitialize_cameras
from rotavg_ros.core.measurements.edge_table import KINDS, NEAR_SPAN, EdgeTable
from rotavg_ros.core.model.solution import Solution

MEDIAN_NORM = 1.54  # sigmas; of a normal vector in three dimensions

# Telling a view graph from a trajectory
_MIN_EDGES_PER_CAMERA = 2  # Fewer leave too few triangles.
_MEDIAN_GAP_DIVISOR = 20  # A view graph's median edge spans at least n / 20 cameras.
_CHAINED_SHARE = 0.9  # In a trajectory, at least this share of keyframes is tied to a recent one.
_TRIANGLES_PER_EDGE = 8  # Trust only has to give IRLS its start.

# IRLS
_SIGMAS_PER_LEVEL = 2  # as `noise_level` defines it
_CORRELATION = 0.1  # between the errors of one camera's edges, which match the same features
_FIRST_ITERATIONS = 8  # with the configured cost; a group that the tree misplaced needs them
_ROUNDS = 2  # of re-initialisation; the second sees neighbours that the first has moved
_LAST_ITERATIONS = 2  # with Geman and McClure's cost after each, which starts near its minimum
_TOLERANCE = 0.02  # noise levels; a mean turn that ends IRLS early
_WEIGHT_RANGE = 1e-4, 1e4  # times the median; keeps the Laplacian well conditioned
_MIN_SIGMA = 0.25  # noise levels; the fit shrinks residuals, above all in a sparse graph

# The width of Geman and McClure's cost
_WIDTHS = 2 ** np.arange(-0.5, 3, 0.5)  # noise levels; from heavy tails to Gaussian noise
_WIDTH_SAMPLE = 4000  # residuals that suffice to choose among them
_TINY = 1e-300  # rad; avoids a division by zero if all residuals are zero


def view_triangles(count: int, edges: EdgeTable, rng: np.random.Generator) -> Triangles | None:
    """The graph's triangles if it is a view graph: rotations alone, tied far and near.

    So is a trajectory with many false loops. But that has a chain of odometry, and few triangles.
    """
    if edges.has_translation.any() or len(edges) < _MIN_EDGES_PER_CAMERA * count:
        return None
    gaps = edges.j - edges.i
    if np.median(gaps) < count / _MEDIAN_GAP_DIVISOR:
        return None
    triangles = sample_triangles(
        count, edges.i, edges.j, edges.i_R_j, rng, per_edge=_TRIANGLES_PER_EDGE
    )
    edges_in_triangles = np.count_nonzero(np.bincount(triangles.edge))
    if edges_in_triangles > len(edges) / 2:
        return triangles
    chained_keyframes = np.count_nonzero(np.bincount(edges.j[gaps <= NEAR_SPAN]))
    has_odometry = chained_keyframes >= _CHAINED_SHARE * (count - 1)
    return triangles if edges_in_triangles > 0 and not has_odometry else None


def solve_view_graph(
    count: int, edges: EdgeTable, triangles: Triangles, config: Config
) -> Solution:
    """Solve a view graph, by the five steps above."""
    level = noise_level(triangles)
    trust = edge_trust(triangles, len(edges), level)
    independence = _independence(count, edges)
    covariance_weights = _covariance_weights(edges)
    laplacian = Laplacian(count, edges.i, edges.j, is_view_graph=True)
    irls = partial(average_rotations, laplacian, edges, tolerance=_TOLERANCE * level)

    triangle_weights = trust * independence
    tree = Forest.spanning(count, edges.i, edges.j, -triangle_weights)
    start = tree.compose(edges.i_R_j).R
    base_weights = covariance_weights * triangle_weights
    sigma = level / _SIGMAS_PER_LEVEL
    result = irls(start, base_weights, noise=sigma, cost=config.cost, limit=_FIRST_ITERATIONS)
    iterations = result.iterations

    base_weights = covariance_weights  # From here on, residuals tell more than sampled triangles.
    for _ in range(_ROUNDS):
        start = reinitialize_cameras(edges, result.poses.R, trust, independence, level)
        noise = _best_width(edges, start, level) / GEMAN_MCCLURE_WIDTH
        result = irls(
            start, base_weights, noise=noise, cost="geman_mcclure", limit=_LAST_ITERATIONS
        )
        iterations += result.iterations

    squared_residuals = so3.squared_norm(edges.rotation_residuals(result.poses.R))
    odds = inlier_odds(squared_residuals, level)
    kept = keep_connected(count, edges.i, edges.j, kept=odds > 1, cost=squared_residuals)
    poses = Poses(result.poses.R, np.zeros((3, count)))
    weights = np.where(kept, result.weights, 0.0)
    probabilities = 1 - 1 / (1 + odds)
    variance = max(np.median(squared_residuals[kept]) / MEDIAN_NORM**2, (_MIN_SIGMA * level) ** 2)
    sigmas = {KINDS[kind]: np.sqrt([variance, 0]) for kind in np.unique(edges.kinds[kept])}
    return Solution(poses, weights, probabilities, iterations, sigmas)


def _independence(count: int, edges: EdgeTable) -> np.ndarray:
    """What each edge is worth in independent measurements, (m,).

    It is one over Kish's design effect, 1 + correlation (k - 1), for the k edges at its end with
    fewer. Many similar photos repeat one mistake, and must not outvote a few distinct ones.
    """
    degree = np.bincount(np.r_[edges.i, edges.j], minlength=count)
    cluster_size = np.minimum(degree[edges.i], degree[edges.j])
    return 1 / (1 + _CORRELATION * (cluster_size - 1))


def _best_width(edges: EdgeTable, world_R: np.ndarray, level: float) -> float:
    """The width c, in radians, that leaves the least variance: narrower for heavier tails."""
    stride = 1 + len(edges) // _WIDTH_SAMPLE
    squared_residuals = so3.squared_norm(edges[::stride].rotation_residuals(world_R))
    u = squared_residuals / (level * _WIDTHS[:, None]) ** 2  # (widths, residuals)
    w = 1 / (1 + u) ** 2
    curvature = (w * (1 - 4 / 3 * u / (1 + u))).sum(axis=1)
    gradient_sigma = np.sqrt(w**2 @ squared_residuals)
    inverse_sigma = curvature / np.maximum(gradient_sigma, _TINY)
    return level * float(_WIDTHS[np.argmax(inverse_sigma)])


def _covariance_weights(edges: EdgeTable) -> np.ndarray:
    """The median of the given rotation variances over each edge's, (m,); 1 where none is given."""
    variances = edges.stated_variances[0]
    if not variances.any():
        return np.ones(len(edges))
    is_given = variances > 0
    median = np.median(variances[is_given])
    return np.clip(median / np.where(is_given, variances, median), *_WEIGHT_RANGE)
