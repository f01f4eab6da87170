"""Li and Ling's pipeline alone: filter, IRLS on the cyclic part, then positions.

The filters give each edge a base weight w. Iteratively reweighted least squares (IRLS) then finds
the orientations that

    minimise  Σ w rho(angle(world_R_i i_R_j world_R_j⁻¹))        over the edges i -> j

with the paper's cost rho(x) = x exp(τ x), or another that is configured. An edge on no cycle can
always be met exactly, so it is left out of IRLS. Positions are solved with the orientations fixed.

There are n keyframes and m edges.
"""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.averaging.irls import LEAST_WEIGHT, average_rotations
from rotavg_ros.core.averaging.positions import place_positions
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge_table import ODOMETRY, EdgeTable
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.paper.filters import cycle_weights, ransac_weights
from rotavg_ros.core.paper.tree_cycles import RotationGraph

NOISE = np.radians(0.1)  # rad; usual for a step. IRLS weighs all smaller residuals alike.
_LOOP_TRUST = 0.5  # beside odometry's 1: any other edge is as likely an outlier as not
_TOLERANCE = 1e-5  # rad; a mean turn that ends IRLS, far below the noise
_REJECTED_BELOW = 0.01  # the weight of an edge whose cycles miss by nearly five allowances
_NOT_CONVEX = "l_half", "geman_mcclure"
_L1_ITERATIONS = 5  # before a cost that is not convex; they only have to find its basin


def solve_as_in_paper(
    count: int,
    edges: EdgeTable,
    is_view_graph: bool,
    start: np.ndarray | None,
    config: Config,
    rng: np.random.Generator,
) -> Solution:
    """Solve from the orientations `start`, (4, n), or else from the most trusted spanning tree.

    `is_view_graph` marks a view graph, in which no edge is odometry.
    """
    graph = rotation_graph(count, edges, is_view_graph)
    weights = _filter_weights(graph, config, rng)
    forest = Forest.spanning(count, edges.i, edges.j, -weights * graph.trust)
    weights = without_outliers(weights, forest)
    inliers = weights > 0

    i_R_j = edges.i_R_j.copy()  # as measured, and on the cycles as averaged
    iterations = 0
    cyclic = _on_cycles(edges, inliers, forest)
    if cyclic.any():
        if start is None:
            start = forest.compose(edges.i_R_j).R
        keyframes, ends = np.unique(np.r_[edges.i[cyclic], edges.j[cyclic]], return_inverse=True)
        i, j = ends.reshape(2, -1)
        cyclic_edges = edges[cyclic].renumbered(i, j)
        laplacian = Laplacian(len(keyframes), i, j, is_view_graph)
        averaged = average(
            laplacian, cyclic_edges, start[:, keyframes], weights[cyclic], cost=config.cost
        )
        cyclic_R, iterations = averaged.poses.R, averaged.iterations
        i_R_j[:, cyclic] = so3.multiply(so3.conjugate(cyclic_R[:, i]), cyclic_R[:, j])
    world_R = forest.compose(i_R_j).R  # Whatever hangs off the cycles follows by composition.

    used = edges[inliers]
    poses = place_positions(Laplacian(count, used.i, used.j), used, world_R, weights[inliers])
    probabilities = weights  # The paper has no others.
    return Solution(poses, weights, probabilities, iterations)


def rotation_graph(count: int, edges: EdgeTable, is_view_graph: bool) -> RotationGraph:
    """The filters' input, in which odometry is trusted more than other edges."""
    trust = np.full(len(edges), _LOOP_TRUST)
    if not is_view_graph:
        trust[edges.kinds == ODOMETRY] = 1.0
    return RotationGraph(count, edges.i, edges.j, edges.i_R_j, trust)


def _filter_weights(graph: RotationGraph, config: Config, rng: np.random.Generator) -> np.ndarray:
    epsilon = np.radians(config.epsilon_deg)
    weights = np.ones(graph.edge_count)
    if config.filter in ("ransac", "both"):
        weights = ransac_weights(graph, epsilon, rng)
    if config.filter in ("cycles", "both"):
        remaining = graph._replace(trust=np.where(weights > 0, graph.trust, 0.0))
        weights = cycle_weights(remaining, epsilon, rng)
    return weights


def without_outliers(weights: np.ndarray, forest: Forest) -> np.ndarray:
    """The weights, (m,), with zero for those that are rejected. The forest's edges never are."""
    thresholded = np.where(weights >= _REJECTED_BELOW, weights, 0.0)
    return np.where(forest.edge_mask(len(weights)), np.maximum(weights, LEAST_WEIGHT), thresholded)


def _on_cycles(edges: EdgeTable, inliers: np.ndarray, forest: Forest) -> np.ndarray:
    """A mask, (m,), of the inliers outside the forest, and of the paths that they close."""
    cyclic = inliers & ~forest.edge_mask(len(edges))
    crossed = forest.on_paths(edges.i[cyclic], edges.j[cyclic])
    cyclic[forest.edge[crossed]] = True
    return cyclic


def average(
    laplacian: Laplacian,
    edges: EdgeTable,
    start: np.ndarray,
    base_weights: np.ndarray,
    *,
    cost: str,
    tolerance: float = _TOLERANCE,
) -> Solution:
    """IRLS from the orientations `start`, until the mean turn is under `tolerance` radians."""
    noise = NOISE
    l1_iterations = 0
    if cost in _NOT_CONVEX:
        # Such a cost would stay at the tree, so L1 finds its start and its scale.
        l1 = average_rotations(
            laplacian, edges, start, base_weights, noise=noise, cost="l1", limit=_L1_ITERATIONS
        )
        start = l1.poses.R
        l1_iterations = l1.iterations
        residual_angles = np.linalg.norm(edges.rotation_residuals(start), axis=0)
        noise = max(noise, np.median(residual_angles))
    result = average_rotations(
        laplacian, edges, start, base_weights, noise=noise, cost=cost, tolerance=tolerance
    )
    return replace(result, iterations=l1_iterations + result.iterations)
