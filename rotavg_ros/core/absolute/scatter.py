"""What neighbouring priors say of each other: their noise levels, and which ones stand out."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammaincinv

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, times
from rotavg_ros.core.measurements.anchors import Anchors
from rotavg_ros.core.model import priors

_ENOUGH = 10  # priors of one sort
_CLEAN = 0.3  # the share of the cycles that is taken to be free of false priors
_FINEST = 0.01  # times the stand-in for an unknown sigma


def learn_levels(poses: Poses, anchors: Anchors, step: np.ndarray) -> np.ndarray:
    """For `Anchors.scaled`. `step` is a step's noise in radians and metres.

    Errors that neighbours share cancel, so a stated sigma is only ever raised.
    """
    levels, residual, freedom = np.ones((2, 2)), anchors.linearize(poses)[0], anchors.freedom
    for part, stated in np.ndindex(2, 2):
        rows = np.flatnonzero((freedom[:, part] > 0) & (anchors.stated[:, part] == stated))
        if len(rows) < _ENOUGH:
            continue
        rows = rows[np.argsort(anchors.k[rows], kind="stable")]
        before, middle, after = rows[:-2], rows[1:-1], rows[2:]
        spans = anchors.k[after] - anchors.k[before]
        share = ((anchors.k[middle] - anchors.k[before] + 1e-9) / (spans + 2e-9))[:, None]
        error = residual[middle] - (1 - share) * residual[before] - share * residual[after]
        error *= (SPATIAL.part == part) / np.sqrt(1 + share**2 + (1 - share) ** 2)
        whitening, count = anchors.whitening[middle], freedom[middle, part]
        variance = _variance((times(whitening, error) ** 2).sum(axis=1), float(np.median(count)))
        way = np.linalg.norm(poses.t[:, anchors.k[after]] - poses.t[:, anchors.k[before]], axis=0)
        drift = spans * (step[part] ** 2 + part * (step[0] * way) ** 2 / 12) / 4
        drift = np.median(drift * ((whitening**2).sum(axis=1) @ SPATIAL.parts)[:, part] / count)
        if not stated:
            levels[part, stated] = max(variance**0.5, _FINEST)
        elif variance > max(9 * drift, np.exp(priors.HONEST_SPREAD)):
            levels[part, stated] = variance**0.5
    return levels


def first_trust(poses: Poses, anchors: Anchors) -> np.ndarray:
    """Drift is smooth, while braking and multipath come and go: those leave the running median."""
    residual, misfit = anchors.linearize(poses)[0], np.zeros(len(anchors))
    for part, window in enumerate(priors.FALSE_PRIOR_WINDOWS):
        rows = np.flatnonzero(anchors.freedom[:, part])
        if len(rows) >= _ENOUGH:
            rows = rows[np.argsort(anchors.k[rows], kind="stable")]
            own = residual[rows] * (part == SPATIAL.part)
            off = own - median_filter(own, (min(window, len(rows) - 1 | 1), 1), mode="reflect")
            squared = (times(anchors.whitening[rows], off) ** 2).sum(axis=1)
            misfit[rows] += squared / max(priors.OUTLIER_SIGMAS**2, 9 * np.median(squared))
    return (1 + misfit) ** -2


def _variance(squared: np.ndarray, freedom: float) -> float:
    """Per direction, from squared errors of which most may be wild."""
    rough = np.quantile(squared, _CLEAN) / (2 * gammaincinv(freedom / 2, _CLEAN))
    return float(squared[squared <= rough * (4 * freedom + 4)].mean() / freedom)
