"""One camera's scale: handed on through the points that keyframes share, and held by the road."""

import math
from collections import deque
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from rotavg_ros.vision.two_view import Depths, Motion
from rotavg_ros.vision.view import View

_SAME_CORNER = 1.5  # pixels
_MIN_SHARED = 10
_POINT_SIGMA = 0.02  # of any depth, so that no single point outweighs the others
_DRIFT = 0.01  # of the scale, at least, each time that it is handed on
_DOUBT = 2.0  # sigmas beyond which the road counts for less: it may be a car's back, or a kerb
_READINGS = 5  # If so many in a row contradict the scale alike, it is the scale that is wrong.


def with_length(motion: Motion, view: View, old: View, old_depths: Depths) -> Motion | None:
    """A motion of length 1, made as long as the old view's depths say."""
    distance, there = cKDTree(old.features.pixels).query(motion.matches.pixels)
    shared = (distance < _SAME_CORNER) & old_depths.clear[there]
    if shared.sum() < _MIN_SHARED:
        return None
    here, there = motion.matches.rows[shared], there[shared]
    inverse, ruler = motion.depths.inverse[here], old_depths.inverse[there]
    z = view.rays[here] @ motion.old_T_new[2, :3] + inverse * motion.old_T_new[2, 3]
    lengths = inverse / z / ruler
    relative = 1 / (old_depths.weight[there] * ruler**2) + _POINT_SIGMA**2
    weights = 1 / (1 / (motion.depths.weight[here] * ruler**2) + np.median(lengths) ** 2 * relative)
    order = np.argsort(lengths)
    length = lengths[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    variance = 1 / weights.sum()
    motion = motion.scaled(max(length, math.sqrt(variance)))
    # In all directions, since a step too short to measure has no direction either.
    return replace(motion, covariance=motion.covariance + np.diag([variance] * 3 + [0] * 3))


class Scale:
    """A Kalman filter on the logarithm of the unit of length, which should be one metre."""

    def __init__(self) -> None:
        self.variance = math.inf
        self._misses: deque[float] = deque(maxlen=_READINGS)

    @property
    def known(self) -> bool:
        return math.isfinite(self.variance)

    def hand_on(self, step: Motion) -> None:
        """The scale is no surer than the step that carries it."""
        shift = step.old_T_new[:3, 3]
        self.variance += _DRIFT**2 + step.covariance[:3, :3].trace() / (shift @ shift)

    def correction(self, measured: tuple[float, float] | None, true_height: float) -> float:
        """The factor on all lengths, given the height that a step has shown, if any."""
        if measured is None:
            return 1.0
        miss, variance = math.log(true_height / measured[0]), measured[1]
        self._misses.append(miss)
        if self.known:
            lasting = float(np.median(self._misses))
            if np.ptp(self._misses) < abs(lasting):
                self.variance = max(self.variance, (lasting / _DOUBT) ** 2 - variance)
            variance = max(variance, (miss / _DOUBT) ** 2 - self.variance)
        gain = 1 / (1 + variance / self.variance)
        self.variance = gain * variance
        self._misses = deque((earlier - gain * miss for earlier in self._misses), _READINGS)
        return math.exp(gain * miss)
