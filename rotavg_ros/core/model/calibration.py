"""Systematic odometry drift: a constant turn per metre, about the sensor's own axes."""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.table import LOOP, ODOMETRY, Edges

# On level ground, loops can hardly see drift in pitch. A prior keeps what they miss near zero.
_PRIOR_SIGMA = np.radians(0.003)  # per metre
# Chi-squared at the 5% level, for three unknowns. One revisit cannot tell
# drift from an unlucky turn, so it must show far more.
_SIGNIFICANT, _SIGNIFICANT_ALONE = 7.8, 25.0
_SAME_REVISIT = 50  # keyframes between loops
# Overlapping short edges share errors that their cycles cannot see, so a step is never taken to
# be better than this.
_BEST_STEP = np.radians(0.025)


def corrected(edges: Edges, drift: np.ndarray | None) -> Edges:
    """The edges with the drift taken out."""
    if drift is None:
        return edges
    turns = so3.exp(-drift[:, None] * _lengths(edges) * (edges.kinds != LOOP))
    return replace(edges, i_R_j=so3.multiply(edges.i_R_j, turns))


def _lengths(edges: Edges) -> np.ndarray:
    return np.sqrt(so3.squared_norm(edges.i_t_j))


def turn_per_drift(poses: Poses, edges: Edges) -> np.ndarray:
    """The world-frame turn that a unit of drift adds on the step to each keyframe, (n, 3, 3)."""
    lengths, steps = np.zeros(poses.size), edges.kinds == ODOMETRY
    lengths[edges.j[steps]] = _lengths(edges)[steps]
    return so3.matrices(poses.R) * lengths[:, None, None]


def drift_columns(poses: Poses, edges: Edges) -> np.ndarray:
    """Each edge's world-frame turn per unit of drift, (m, 3, 3).

    A near edge gets the sum of the steps that it spans, so only loops bear on the estimate.
    """
    gathered = np.cumsum(turn_per_drift(poses, edges), axis=0)
    return (gathered[edges.j] - gathered[edges.i]) * (edges.kinds != LOOP)[:, None, None]


def estimate_drift(
    effects: np.ndarray, residuals: np.ndarray, edges: Edges, rotation_variances: np.ndarray
) -> np.ndarray:
    """The drift in rad/m, or zeros where it is not significant.

    `effects` (k, 3) and `residuals` (k,) are whitened, with the poses already eliminated.
    """
    short, gaps = edges.kinds != LOOP, edges.j - edges.i
    step_information = (gaps**2 / rotation_variances)[short].sum() / edges.j.max()
    caution = max(1.0, _BEST_STEP**2 * step_information)
    information, pull = effects.T @ effects / caution, effects.T @ residuals / caution
    strength, axes = np.linalg.eigh(information)
    along, prior = axes.T @ pull, np.full(3, _PRIOR_SIGMA**2)
    # Along axes that the loops see well, a drift far beyond the prior is taken at its word.
    seen = strength * prior > 0.5
    prior[seen] = np.maximum(prior[seen], (along[seen] / strength[seen] / 4) ** 2)
    drift = axes @ (along / (strength + 1 / prior))
    ends = np.sort(edges.j[~short])
    several = len(ends) and (np.diff(ends).max(initial=0) > _SAME_REVISIT)
    return drift if drift @ pull > (_SIGNIFICANT if several else _SIGNIFICANT_ALONE) else 0 * drift
