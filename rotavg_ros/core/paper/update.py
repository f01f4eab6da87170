"""The paper's pipeline for a few more edges: reweigh their cycles, and go on with IRLS."""

import numpy as np

from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.averaging.positions import place_positions
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge_table import EdgeTable
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.paper.filters import updated_cycle_weights
from rotavg_ros.core.paper.pipeline import NOISE, average, rotation_graph, without_outliers

_TOLERANCE = NOISE / 5  # rad; a mean turn that ends IRLS. Loose, since the next update goes on.


def update_as_in_paper(
    edges: EdgeTable,
    start: np.ndarray,
    old_weights: np.ndarray,
    config: Config,
    rng: np.random.Generator,
) -> Solution:
    """Go on from the orientations `start`, (4, n), and the weights that the first edges had there.

    IRLS takes its own weights from the residuals, so it resumes with its last ones.
    """
    count = start.shape[1]
    graph = rotation_graph(count, edges, is_view_graph=False)
    weights, forest = updated_cycle_weights(graph, old_weights, np.radians(config.epsilon_deg), rng)
    weights = without_outliers(weights, forest)

    inliers = weights > 0
    used = edges[inliers]
    base_weights = weights[inliers]
    laplacian = Laplacian(count, used.i, used.j)
    averaged = average(laplacian, used, start, base_weights, cost=config.cost, tolerance=_TOLERANCE)
    world_R = averaged.poses.R
    world_R /= np.linalg.norm(world_R, axis=0)  # Rounding must not add up over the updates.
    poses = place_positions(laplacian, used, world_R, base_weights)
    probabilities = weights  # The paper has no others.
    return Solution(poses, weights, probabilities, averaged.iterations)
