"""Rotation averaging and positions, with priors.

A prior adds p (x_k - r)^2 on each world axis that it measures, with its information p there. So it
adds to the diagonal of that axis's Laplacian, and no keyframe needs to be fixed.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.averaging.costs import irls_weights
from rotavg_ros.core.averaging.irls import LEAST_WEIGHT
from rotavg_ros.core.averaging.positions import position_weights
from rotavg_ros.core.measurements.edge_table import ROTATION, TRANSLATION, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.factors import FINAL_WIDTH, first_width, narrowing_widths
from rotavg_ros.core.model.prior_factors import PriorFactors
from rotavg_ros.core.model.solution import Solution

_ROOT_WEIGHT = 10 * LEAST_WEIGHT  # of the largest; it holds an axis that no prior measures


def widths_for(priors: PriorFactors, poses: Poses) -> list[float]:
    """The kernel's, by iteration. The first at the final width only gives the verdicts."""
    first = first_width(priors.table.squared_errors(poses))
    return [*narrowing_widths(first), FINAL_WIDTH, FINAL_WIDTH]


def average_and_place_with_priors(
    edges: EdgeTable, variances: np.ndarray, poses: Poses, priors: PriorFactors, cost: str
) -> Solution:
    """As `average_and_place`, from poses that stand in the priors' frame."""
    laplacian = Laplacian(poses.size, edges.i, edges.j, has_priors=True)
    rotation_variances, translation_variances = variances
    noise = hyper.OUTLIER_SIGMAS * np.sqrt(rotation_variances)
    for iteration, width in enumerate(widths_for(priors, poses), 1):
        residuals = edges.rotation_residuals(poses.R)
        robust = irls_weights(cost, np.sqrt(so3.squared_norm(residuals)), noise, iteration)
        of_priors = _prior_terms(priors, poses, width, ROTATION)
        turns = _increment(laplacian, robust / rotation_variances, residuals, *of_priors)
        poses = Poses(so3.multiply(so3.exp(turns), poses.R), poses.t)

        weights = position_weights(edges, robust / translation_variances) + 1e-30
        of_priors = _prior_terms(priors, poses, width, TRANSLATION)
        shifts = _increment(laplacian, weights, edges.translation_residuals(poses), *of_priors)
        poses = Poses(poses.R, poses.t + shifts)
    weights = np.minimum(robust, 1)
    return Solution(poses, weights, weights, iteration)


def _prior_terms(
    priors: PriorFactors, poses: Poses, width: float, part: int
) -> tuple[np.ndarray, np.ndarray]:
    """(3, n) each: p and p r, summed for each keyframe."""
    table, axes = priors.table, slice(3 * part, 3 * part + 3)
    weights = priors.robust_weights(table.squared_errors(poses), width)
    information = (table.whitening**2).sum(axis=1).T[axes] * weights
    gradients = information * table.residuals(poses).T[axes]

    def by_keyframe(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(table.keyframe, row, poses.size) for row in values])

    return by_keyframe(information), by_keyframe(gradients)


def _increment(
    laplacian: Laplacian,
    weights: np.ndarray,
    residuals: np.ndarray,
    prior_information: np.ndarray,
    prior_gradients: np.ndarray,
) -> np.ndarray:
    """(3, n)"""
    weights = np.maximum(weights, LEAST_WEIGHT * weights.max())
    gradients = laplacian.gather(weights * residuals) + prior_gradients
    prior_information[:, laplacian.root] += _ROOT_WEIGHT * weights.max()
    by_axis = zip(prior_information, gradients, strict=True)
    return np.array([laplacian.factorize(weights, diagonal)(row) for diagonal, row in by_axis])
