"""The odometry's scale, which no loop can show and position fixes do.

Each fix is paired with one a short way on, over which the heading hardly drifts. The logarithms of
their distances over the keyframes' have a robust mean m, of variance v. The correction is

    exp(m * m^2 / (m^2 + v))

so what the fixes cannot prove is mostly left alone.
"""

import numpy as np
from scipy.ndimage import median_filter

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper

_SPAN_SIGMAS = 100.0  # of a fix: the way between a pair, whose ratio is then good to about 1%
_FEWEST_SPANS = 3  # A shorter drive is cut into so many.
_LEAST_SIGMAS = 20.0  # a pair's distance; noise lengthens a shorter one on average
_FEWEST_PAIRS = 8  # for a median to mean anything
_UNIT_WINDOW = 15  # pairs; the unit hardly drifts over so many, and they outlast a few false fixes
_MOVING_PERCENTILE = 75  # of the pairs' distances: one of a camera that moves, if it ever stands
_STANDING_SHARE = 0.25  # of that distance; over less, the camera's own lengths are mostly noise
_SIGMAS_PER_DEVIATION = 1.5  # of a Gaussian, per median absolute deviation


def learn_length_correction(poses: Poses, component: np.ndarray, priors: PriorTable) -> float:
    """What multiplies all lengths."""
    fixes = priors[np.flatnonzero(priors.dimensions[:, TRANSLATION] >= 2)]
    if len(fixes) <= _FEWEST_PAIRS:
        return 1.0
    fixes = fixes[np.argsort(fixes.keyframe, kind="stable")]
    component = component[fixes.keyframe]
    points = poses.take(fixes.keyframe).apply(fixes.offset.T).T
    sigma = np.median((fixes.whitening[:, :, 3:] ** 2).sum(axis=1).max(axis=1)) ** -0.5

    legs = np.linalg.norm(np.diff(points, axis=0), axis=1) * (np.diff(component) == 0)
    way = np.r_[0, legs.cumsum()]
    span = min(_SPAN_SIGMAS * sigma, way[-1] / _FEWEST_SPANS) + 1e-9
    partner = np.searchsorted(way, way + span).clip(max=len(way) - 1)
    measured_by_both = fixes.projector[:, 3:, 3:] @ fixes.projector[partner, 3:, 3:]

    def distances(places: np.ndarray) -> np.ndarray:
        return np.linalg.norm(times(measured_by_both, places[partner] - places), axis=1)

    by_odometry, by_fixes = distances(points), distances(fixes.position)
    usable = (by_odometry > _LEAST_SIGMAS * sigma) & (component == component[partner])
    spans_an_outage = way[partner] - way > _FEWEST_SPANS * max(span, np.median(legs))
    usable &= ~spans_an_outage
    if usable.sum() < _FEWEST_PAIRS:
        return 1.0

    log_ratios = np.log(by_fixes[usable] / by_odometry[usable] + 1e-9)
    deviations = np.abs(log_ratios - np.median(log_ratios))
    scatter = _SIGMAS_PER_DEVIATION * np.median(deviations) + 1e-9
    weights = np.where(deviations < hyper.STANDS_OUT * scatter, by_odometry[usable] ** 2, 0.0)
    mean = np.average(log_ratios, weights=weights)
    independent_pairs = min(way[-1] / span, len(log_ratios))  # Overlapping ones share errors.
    variance = scatter**2 / independent_pairs
    return float(np.exp(mean**3 / (mean**2 + variance)))


def log_units_from_fixes(poses: Poses, component: np.ndarray, priors: PriorTable) -> np.ndarray:
    """(n,): a first guess for one camera, from the same ratios, but by a running median."""
    fixes = priors[priors.receivers[1]]
    if len(fixes) < 2:
        return np.zeros(poses.size)
    sigma = np.median(fixes.mean_information[:, TRANSLATION]) ** -0.5
    for apart in (2**power for power in range(len(fixes).bit_length())):
        first = np.arange(max(len(fixes) - apart, 1))
        second = np.minimum(first + apart, len(fixes) - 1)
        measured_by_both = fixes.projector[first, 3:, 3:] @ fixes.projector[second, 3:, 3:]
        ways = times(measured_by_both, fixes.position[second] - fixes.position[first])
        by_fixes = np.linalg.norm(ways, axis=1)
        usual_way = np.percentile(by_fixes, _MOVING_PERCENTILE)
        if usual_way > _LEAST_SIGMAS * sigma:
            break
    ends = fixes.keyframe[np.array([first, second])]
    by_odometry = np.linalg.norm(poses.t[:, ends[1]] - poses.t[:, ends[0]], axis=0)
    usable = by_fixes > max(hyper.OUTLIER_SIGMAS * sigma, _STANDING_SHARE * usual_way)
    usable &= (by_odometry > 0) & (component[ends[0]] == component[ends[1]])
    if not usable.any():
        return np.zeros(poses.size)
    log_ratios = np.log(by_fixes[usable] / by_odometry[usable])
    padding = "mirror" if len(log_ratios) >= _UNIT_WINDOW else "nearest"  # SciPy mirrors only once.
    smooth = median_filter(log_ratios, _UNIT_WINDOW, mode=padding)
    return np.interp(np.arange(poses.size), ends.mean(axis=0)[usable], smooth)
