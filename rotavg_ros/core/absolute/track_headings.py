"""How the odometry stands to a receiver's track, locally: by Wahba's problem on neighbouring fixes.

The ways from each fix to the next, by the fixes and by the odometry, give one scale s for the whole
track, and a rotation Q on either side of each fix. The weights are Geman-McClure's.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.twists import times
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.motion import weighted_median

NEIGHBOURS = 15  # fixes on one side, which give the heading there
_ROUNDS = 2  # of reweighting
_AS_IT_IS = hyper.DETERMINED_RAD**-2  # the information that holds Q and s where fixes say nothing


class Ways(NamedTuple):
    """From each fix to the next."""

    by_fixes: np.ndarray  # (m - 1, 3)
    by_odometry: np.ndarray
    fix_variances: np.ndarray  # (m - 1,): for each axis
    odometry_variances: np.ndarray


class Headings(NamedTuple):
    before: np.ndarray  # (m, 3, 3): Q at each fix, from the fixes before it
    after: np.ndarray
    covariances: np.ndarray  # (m + NEIGHBOURS, 3, 3): of the former first, and the latter last
    scale: float = 1.0
    drift_rate: float = hyper.GROSS_DRIFT_RAD_PER_STEP

    @classmethod
    def unturned(cls, count: int) -> "Headings":
        identities = np.tile(np.eye(3), (count, 1, 1))
        return cls(identities, identities, np.zeros((count + NEIGHBOURS, 3, 3)))


def fit_headings(ways: Ways, keyframes: np.ndarray, clean: slice) -> Headings:
    """The `clean` ways show what misses are usual."""
    count, lengths = len(keyframes), np.linalg.norm(ways.by_odometry, axis=1)
    information = 1 / (ways.fix_variances + ways.odometry_variances)
    ends = np.arange(count + NEIGHBOURS)
    firsts, lasts = np.maximum(ends - NEIGHBOURS, 0), np.minimum(ends, count - 1)  # of windows
    around = np.arange(count - 1) + NEIGHBOURS // 2  # the window that has each way in its middle
    misses = np.linalg.norm(ways.by_fixes, axis=1) - lengths
    least_scale, most_scale = _scale_bounds(Ways(*(column[clean] for column in ways)))
    for _ in range(_ROUNDS):
        squares = misses**2 * information
        usual = hyper.OUTLIER_SIGMAS**2 + hyper.STANDS_OUT**2 * clean_quantile(squares[clean])
        trust = 1 / (1 + squares / usual) ** 2
        weights = information * trust
        sums = _running_sums(weights, ways.by_fixes, ways.by_odometry)
        overall = so3.nearest_matrices(sums[-1:] + np.eye(3))
        rotations = so3.nearest_matrices(sums[lasts] - sums[firsts] + _AS_IT_IS * overall)
        turned = times(rotations[around], ways.by_odometry)
        along = weights @ (turned * ways.by_fixes).sum(axis=1)
        scale = (along + _AS_IT_IS) / (weights @ lengths**2 + _AS_IT_IS)
        scale = min(max(scale, least_scale), most_scale)
        misses = np.linalg.norm(ways.by_fixes - scale * turned, axis=1)
    before, after = rotations[:count], rotations[NEIGHBOURS:]

    # In a sum of ways, the fixes' noise cancels but for that at the ends.
    lasting_variances = ways.fix_variances / NEIGHBOURS + ways.odometry_variances
    sums = _running_sums(trust / lasting_variances, turned, turned)
    spreads = sums[lasts] - sums[firsts]
    inertias = np.trace(spreads, axis1=1, axis2=2)[:, None, None] * np.eye(3) - spreads
    covariances = np.linalg.inv(scale**2 * inertias + _AS_IT_IS * np.eye(3))

    # How fast the heading drifts shows in how the two sides put each way.
    apart = np.linalg.norm(times(before[:-1] - after[:-1], ways.by_odometry), axis=1)
    spans = keyframes[lasts[NEIGHBOURS:-1]] - keyframes[firsts[: count - 1]]
    rate = weighted_median(apart / (lengths * spans / 2 + 1e-30), lengths)
    return Headings(before, after, covariances, scale, max(rate, hyper.GROSS_DRIFT_RAD_PER_STEP))


def clean_quantile(values: np.ndarray) -> float:
    """A value that no false fix has a part in."""
    return float(np.sort(values)[int(hyper.CLEAN_PRIOR_SHARE * len(values))])


def _scale_bounds(ways: Ways) -> tuple[float, float]:
    """What the chords over `NEIGHBOURS` ways allow.

    A receiver may wait and then catch up. Robust weights would keep its waits alone.
    """
    if len(ways.by_fixes) < NEIGHBOURS:
        return 0.0, np.inf
    *chords, _, variances = (
        sliding_window_view(column, NEIGHBOURS, axis=0).sum(axis=-1) for column in ways
    )
    by_fixes, by_odometry = np.linalg.norm(chords, axis=2) + 1e-30
    margins = hyper.OUTLIER_SIGMAS * np.sqrt(variances + ways.fix_variances[: len(variances)])
    least, most = (by_fixes - margins) / by_odometry, (by_fixes + margins) / by_odometry
    return clean_quantile(least), -clean_quantile(-most)


def _running_sums(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of the weighted outer products, up to each fix."""
    products = (weights[:, None] * left)[:, :, None] * right[:, None]
    return np.concatenate([np.zeros((1, 3, 3)), products.cumsum(axis=0)])
