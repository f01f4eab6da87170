"""The paper's pipeline for a few more edges: reweigh their cycles, and go on with IRLS."""

import numpy as np

from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.averaging.positions import place_positions
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.paper.filters import renewed_cycle_weights
from rotavg_ros.core.paper.pipeline import NOISE, average, kept_weights, trust_in

_SETTLED = NOISE / 5  # a mean turn that ends IRLS; the next update goes on from there


def update_as_in_paper(
    edges: Edges, start: np.ndarray, known: np.ndarray, config: Config, rng: np.random.Generator
) -> Solution:
    """From the orientations `start`, and the weights `known` that the first edges had there.

    IRLS takes its own weights from the residuals, so it resumes with its last ones.
    """
    count, trust, epsilon = start.shape[1], trust_in(edges, False), np.radians(config.epsilon_deg)
    weights, forest = renewed_cycle_weights(count, edges, trust, known, epsilon, rng)
    weights = kept_weights(weights, forest.holds(len(edges)))
    used, prior = edges[weights > 0], weights[weights > 0]
    laplacian = Laplacian(count, used.i, used.j)
    world_R, iterations = average(laplacian, used, start, prior, config.cost, _SETTLED)
    world_R /= np.linalg.norm(world_R, axis=0)  # Rounding must not add up over the updates.
    return Solution(place_positions(laplacian, used, world_R, prior), weights, weights, iterations)
