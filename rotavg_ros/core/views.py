"""Orientations of an unordered view graph, where triangles are many and no edge is odometry."""

from dataclasses import replace

import numpy as np

from rotavg_ros.core import so3
from rotavg_ros.core.config import Config
from rotavg_ros.core.edges import Edges
from rotavg_ros.core.irls import average_rotations
from rotavg_ros.core.laplacian import Laplacian
from rotavg_ros.core.losses import irls_weights
from rotavg_ros.core.noise import Noise
from rotavg_ros.core.poses import Poses
from rotavg_ros.core.review import Reviewed
from rotavg_ros.core.trees import Forest
from rotavg_ros.core.triangles import Triangles, edge_errors, sample_triangles


def view_triangles(count: int, edges: Edges, rng: np.random.Generator) -> Triangles | None:
    """The graph's triangles if it is a view graph: rotations alone, densely tied, far and near."""
    gaps = edges.j - edges.i
    if edges.metric.any() or len(edges) < 2 * count or np.median(gaps) < count / 20:
        return None
    triangles = sample_triangles(count, edges.i, edges.j, edges.i_R_j, rng)
    return triangles if 2 * np.count_nonzero(np.bincount(triangles.edge)) > len(edges) else None


def review_views(count: int, edges: Edges, triangles: Triangles, config: Config) -> Reviewed:
    errors = edge_errors(triangles, len(edges))
    level = max(float(np.nanpercentile(errors, 25)), 1e-6)
    errors = np.nan_to_num(errors, nan=max(np.radians(20), 4 * level))
    forest = Forest.spanning(count, edges.i, edges.j, errors)
    world_R = forest.compose(edges.i_R_j).R
    stated = Noise.prior(edges).usual[0, 0] if not edges.given.any() else None
    prior = np.ones(len(edges))
    laplacian = Laplacian(count, edges.i, edges.j, unordered=True)
    trust = irls_weights("geman_mcclure", errors, level, 1)
    first = average_rotations(laplacian, edges, world_R, prior * trust, level/2, config.cost, tolerance=level / 50, limit=10)
    x = np.sqrt(so3.squared_norm(edges.rotation_residuals(first.world_R)))
    sigma = max(np.median(x[errors<4*level]) / 1.54, 1e-6)
    last = average_rotations(laplacian, edges, first.world_R, prior, sigma*1.5, "geman_mcclure", tolerance=sigma / 200, limit=20)
    weights = last.weights * (last.weights > 0.01)
    return Reviewed(Poses(last.world_R, np.zeros((3, count))), weights, Noise.prior(edges), first.iterations + last.iterations)
