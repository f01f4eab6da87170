"""The paper's last two steps on a drive: IRLS from given orientations, then positions."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.averaging.irls import average_rotations, chordal_start
from rotavg_ros.core.averaging.positions import place_positions
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model import priors

_WRAPPING = 0.5  # rad^2; from residuals this large, IRLS may turn a cycle the wrong way round


def average_and_place(
    edges: Edges, variances: np.ndarray, start: np.ndarray, cost: str
) -> tuple[Poses, np.ndarray, int]:
    """The poses, the edges' last IRLS weights, and the number of steps."""
    laplacian, noise = Laplacian(start.shape[1], edges.i, edges.j), np.sqrt(variances[0])
    squared = so3.squared_norm(edges.rotation_residuals(start))
    if np.percentile(squared * (noise < priors.GAP_RAD), 90) > _WRAPPING:
        start = chordal_start(laplacian, edges, 1 / variances[0])
    noise, tolerance = priors.OUTLIER_SIGMAS * noise, float(np.median(noise)) / 3
    world_R, weights, iterations = average_rotations(
        laplacian, edges, start, 1 / variances[0], noise, cost, tolerance, limit=12
    )
    return place_positions(laplacian, edges, world_R, weights / variances[1]), weights, iterations
