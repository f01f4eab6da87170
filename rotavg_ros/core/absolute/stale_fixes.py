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

_OF_TWO_FIXES = 2 * hyper.OUTLIER_SIGMAS**2  # squared sigmas that noise alone may put between them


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
    ways = np.linalg.norm(places - places[:, first], axis=0)
    has_left = ways**2 * fixes.mean_information[:, TRANSLATION] > _OF_TWO_FIXES
    waits = has_left & _are_alike(fixes, first, each)
    if not waits.any():
        return waits

    end = np.minimum(np.searchsorted(first, first, "right"), each[-1])  # the next new fix
    by_fixes = np.linalg.norm(fixes.position[end] - fixes.position[first], axis=1)
    by_odometry = np.linalg.norm(places[:, end] - places[:, first], axis=0)
    return waits & ~rests[end] & (abs(by_odometry - by_fixes) < ways[end - 1] / 2)


def _last_new(repeats: np.ndarray) -> np.ndarray:
    """For each fix, the latest up to it that does not repeat."""
    return np.maximum.accumulate(np.where(repeats, 0, np.arange(len(repeats))))


def _are_alike(fixes: PriorTable, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    in_sigmas = times(fixes.whitening[b, :, 3:], fixes.position[b] - fixes.position[a])
    return (in_sigmas**2).sum(axis=1) < _OF_TWO_FIXES
