"""The paper's last two steps on a drive: IRLS from given orientations, then positions."""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.averaging.chordal import chordal_orientations
from rotavg_ros.core.averaging.irls import average_rotations
from rotavg_ros.core.averaging.positions import place_positions
from rotavg_ros.core.measurements.edge_table import EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.solution import Solution

_WRAPPING = 0.5  # rad^2; from residuals this large, IRLS may turn a cycle the wrong way round
_WRAPPING_PERCENTILE = 90  # Fewer such residuals than the rest are single outliers.
_NEGLIGIBLE_TURN = 1 / 3  # of the edges' sigma
_MOST_ITERATIONS = 12  # The refinement goes on from there.


def average_and_place(
    edges: EdgeTable, variances: np.ndarray, start: np.ndarray, cost: str
) -> Solution:
    """From the orientations `start`. `variances` is (2, m), by part."""
    laplacian = Laplacian(start.shape[1], edges.i, edges.j)
    rotation_variances, translation_variances = variances
    sigmas = np.sqrt(rotation_variances)
    squared = so3.squared_norm(edges.rotation_residuals(start))
    if np.percentile(squared * (sigmas < hyper.GAP_RAD), _WRAPPING_PERCENTILE) > _WRAPPING:
        start = chordal_orientations(laplacian, edges, 1 / rotation_variances)
    averaged = average_rotations(
        laplacian,
        edges,
        start,
        base_weights=1 / rotation_variances,
        noise=hyper.OUTLIER_SIGMAS * sigmas,
        cost=cost,
        tolerance=float(np.median(sigmas)) * _NEGLIGIBLE_TURN,
        limit=_MOST_ITERATIONS,
    )
    weights = averaged.weights / translation_variances
    return replace(averaged, poses=place_positions(laplacian, edges, averaged.poses.R, weights))
