"""Li and Ling's pipeline alone: filter, IRLS on the cyclic part, then positions."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.averaging.irls import LIGHTEST, average_rotations
from rotavg_ros.core.averaging.positions import place_positions
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.measurements.table import ODOMETRY, Edges
from rotavg_ros.core.paper.filters import cycle_weights, ransac_weights

_LOOP_TRUST = 0.5
NOISE = np.radians(0.1)
_SETTLED = 1e-5  # rad; a mean turn that ends IRLS
_REJECTED_BELOW = 0.01
_NOT_CONVEX = "l_half", "geman_mcclure"


def solve_as_in_paper(
    count: int,
    edges: Edges,
    unordered: bool,
    start: np.ndarray | None,
    config: Config,
    rng: np.random.Generator,
) -> Solution:
    """Solve from the orientations `start`, or else from the most trusted spanning tree."""
    trust = trust_in(edges, unordered)
    weights, epsilon = np.ones(len(edges)), np.radians(config.epsilon_deg)
    if config.filter in ("ransac", "both"):
        weights = ransac_weights(count, edges.i, edges.j, edges.i_R_j, trust, epsilon, rng)
    if config.filter in ("cycles", "both"):
        trust_left = trust * (weights > 0)
        weights = cycle_weights(count, edges.i, edges.j, edges.i_R_j, trust_left, epsilon, rng)
    forest = Forest.spanning(count, edges.i, edges.j, -weights * trust)
    in_tree = forest.holds(len(edges))
    weights = kept_weights(weights, in_tree)

    closing = (weights > 0) & ~in_tree
    cyclic = closing.copy()
    crossed = forest.crossings(edges.i[closing], edges.j[closing], np.ones(closing.sum())) > 0.5
    cyclic[forest.edge[crossed]] = True
    i_R_j, iterations = edges.i_R_j.copy(), 0
    if cyclic.any():
        vertices, ends = np.unique(np.r_[edges.i[cyclic], edges.j[cyclic]], return_inverse=True)
        core = edges[cyclic].between(*ends.reshape(2, -1))
        start = forest.compose(edges.i_R_j).R if start is None else start
        laplacian = Laplacian(len(vertices), core.i, core.j, unordered)
        world_R, iterations = average(
            laplacian, core, start[:, vertices], weights[cyclic], config.cost, _SETTLED
        )
        i_R_j[:, cyclic] = so3.multiply(so3.conjugate(world_R[:, core.i]), world_R[:, core.j])
    # Whatever hangs off the cycles follows by composition.
    world_R, used = forest.compose(i_R_j).R, edges[weights > 0]
    poses = place_positions(Laplacian(count, used.i, used.j), used, world_R, weights[weights > 0])
    return Solution(poses, weights, weights, iterations)


def trust_in(edges: Edges, unordered: bool) -> np.ndarray:
    return np.where((edges.kinds == ODOMETRY) & (not unordered), 1.0, _LOOP_TRUST)


def kept_weights(weights: np.ndarray, in_tree: np.ndarray) -> np.ndarray:
    """Zero for the edges that are rejected. Those of a spanning tree never are."""
    return np.where(in_tree, np.maximum(weights, LIGHTEST), weights * (weights >= _REJECTED_BELOW))


def average(
    laplacian: Laplacian,
    edges: Edges,
    start: np.ndarray,
    weights: np.ndarray,
    cost: str,
    tolerance: float,
) -> tuple[np.ndarray, int]:
    """A cost that is not convex would stay at the tree, so L1 finds its start and its scale."""
    noise, before = NOISE, 0
    if cost in _NOT_CONVEX:
        start, _, before = average_rotations(laplacian, edges, start, weights, noise, "l1", limit=5)
        noise = max(noise, np.median(np.linalg.norm(edges.rotation_residuals(start), axis=0)))
    world_R, _, iterations = average_rotations(
        laplacian, edges, start, weights, noise, cost, tolerance
    )
    return world_R, before + iterations
