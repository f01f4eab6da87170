"""A stale fix tells where the robot was: the receiver has stayed behind while the robot moved on.

It may be frozen, find its position less often than it publishes, or round it.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper

_NEAR_SIGMAS = 2**0.5 * hyper.OUTLIER_SIGMAS  # what their noise alone may put between two fixes
_FAR_SIGMAS = 2 * _NEAR_SIGMAS  # the same along a direction that is twice as noisy, as heights are


def are_stale(poses: Poses, fixes: PriorTable) -> np.ndarray:
    """For one receiver's `fixes`, in order."""
    places = poses.t[:, fixes.keyframe]
    return (_repeat_to_the_digit(places, fixes) | _wait(places, fixes)) & ~fixes.is_height


def _repeat_to_the_digit(places: np.ndarray, fixes: PriorTable) -> np.ndarray:
    """Though the robot has left the noise of the last new fix."""
    repeats = np.r_[False, ~np.diff(fixes.position, axis=0).any(axis=1)]
    if not repeats.any():
        return repeats
    squared_ways = so3.squared_norm(places - places[:, _last_new(repeats)])
    return repeats & (squared_ways * fixes.mean_information[:, TRANSLATION] > 1)


def _wait(places: np.ndarray, fixes: PriorTable) -> np.ndarray:
    """Within their noise, until a fix catches up. After wheels have spun, none does."""
    each = np.arange(len(fixes))
    rests = (each > 0) & _are_alike(fixes, each - 1, each)
    first = _last_new(rests)

    def lags(later: np.ndarray) -> np.ndarray:
        by_odometry = np.linalg.norm(places[:, later] - places[:, first], axis=0)
        return by_odometry - np.linalg.norm(fixes.position[later] - fixes.position[first], axis=1)

    is_behind = lags(each) * np.sqrt(fixes.mean_information[:, TRANSLATION]) > _FAR_SIGMAS
    waits = is_behind & _are_alike(fixes, first, each)
    if not waits.any():
        return waits
    end = np.minimum(np.searchsorted(first, first, "right"), each[-1])  # the next new fix
    return waits & ~rests[end] & (abs(lags(end)) < lags(end - 1) / 2)


def _last_new(repeats: np.ndarray) -> np.ndarray:
    """For each fix, the latest up to it that does not repeat."""
    return np.maximum.accumulate(np.where(repeats, 0, np.arange(len(repeats))))


def _are_alike(fixes: PriorTable, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    in_sigmas = times(fixes.whitening[b, :, 3:], fixes.position[b] - fixes.position[a])
    return np.linalg.norm(in_sigmas, axis=1) < _NEAR_SIGMAS
