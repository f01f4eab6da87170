"""What neighbouring priors say of each other: their noise levels, and which ones stand out.

Drift is smooth, so a prior's residual r should lie on the line between its neighbours'. At the
share a of the way from one to the other,

    (r - (1 - a) r_before - a r_after) / sqrt(1 + a^2 + (1 - a)^2)

has the variance of one prior's white noise.
"""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammaincinv

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, times
from rotavg_ros.core.measurements.edge_table import ROTATION, TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper

_FEWEST = 10  # priors of one sort, for a variance or a median to mean anything
_LOWEST_LEVEL = 0.01  # times the stand-in for an unknown sigma; a receiver may filter its fixes


def learn_prior_levels(poses: Poses, priors: PriorTable, step_sigmas: np.ndarray) -> np.ndarray:
    """For `PriorTable.at_levels`. Shared errors cancel here, so no stated sigma is lowered."""
    levels, residuals = np.ones((2, 2)), priors.residuals(poses)
    for part, is_stated in np.ndindex(levels.shape):
        of_sort = (priors.dimensions[:, part] > 0) & (priors.is_stated[:, part] == is_stated)
        rows = _along_the_way(priors, of_sort)
        if len(rows) < _FEWEST:
            continue
        variance = _white_variance(priors[rows], residuals[rows], part)
        if not is_stated:
            levels[part, is_stated] = max(variance**0.5, _LOWEST_LEVEL)
            continue
        by_odometry = hyper.STANDS_OUT**2 * _drift_variance(poses, priors[rows], step_sigmas, part)
        if variance > max(by_odometry, np.exp(hyper.HONEST_SPREAD)):
            levels[part, is_stated] = variance**0.5
    return levels


def first_trust(poses: Poses, priors: PriorTable) -> np.ndarray:
    """Weights. Braking and multipath come and go, so those priors leave the running median."""
    residuals, squared_errors = priors.residuals(poses), np.zeros(len(priors))
    for part, window in enumerate(hyper.FALSE_PRIOR_WINDOWS):
        rows = _along_the_way(priors, priors.dimensions[:, part] > 0)
        if len(rows) < _FEWEST:
            continue
        of_part = residuals[rows] * (part == SPATIAL.part)
        odd_window = min(window, (len(rows) - 1) | 1)
        deviations = of_part - median_filter(of_part, (odd_window, 1), mode="reflect")
        squares = (times(priors.whitening[rows], deviations) ** 2).sum(axis=1)
        width_squared = max(hyper.OUTLIER_SIGMAS**2, hyper.STANDS_OUT**2 * np.median(squares))
        squared_errors[rows] += squares / width_squared
    return (1 + squared_errors) ** -2


def _along_the_way(priors: PriorTable, chosen: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(priors.keyframe[rows], kind="stable")]


def _white_variance(priors: PriorTable, residuals: np.ndarray, part: int) -> float:
    """Per direction, in the priors' own sigmas, though most triples may be wild."""
    before, middle, after = priors.keyframe[:-2], priors.keyframe[1:-1], priors.keyframe[2:]
    share = ((middle - before + 1e-9) / (after - before + 2e-9))[:, None]
    errors = residuals[1:-1] - (1 - share) * residuals[:-2] - share * residuals[2:]
    errors *= (SPATIAL.part == part) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    squares = (times(priors.whitening[1:-1], errors) ** 2).sum(axis=1)

    dimensions = float(np.median(priors.dimensions[1:-1, part]))
    chi_squared_quantile = 2 * gammaincinv(dimensions / 2, hyper.CLEAN_PRIOR_SHARE)
    rough = np.quantile(squares, hyper.CLEAN_PRIOR_SHARE) / chi_squared_quantile
    plausible = squares <= rough * (4 * dimensions + 4)  # all but 1% of chi-squared
    return float(squares[plausible].mean() / dimensions)


def _drift_variance(poses: Poses, priors: PriorTable, step_sigmas: np.ndarray, part: int) -> float:
    """What the odometry's random walk between the neighbours adds to that, typically."""
    before, after = priors.keyframe[:-2], priors.keyframe[2:]
    per_step = step_sigmas[part] ** 2
    if part == TRANSLATION:  # A turn moves the middle sideways.
        way = np.linalg.norm(poses.t[:, after] - poses.t[:, before], axis=0)
        per_step = per_step + (step_sigmas[ROTATION] * way) ** 2 / 12
    at_middle = (after - before) * per_step / 4
    return np.median(at_middle * priors.mean_information[1:-1, part])
