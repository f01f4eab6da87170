"""The part of a fix's error that lasts: a first-order Gauss-Markov process.

    fix = position + S b + white noise,      b(next) = f b + sqrt(1 - f^2) n,      n ~ N(0, I)

S has the bias's sigmas, across and up, and f = exp(-interval / memory). A receiver that states a
far other sigma has changed its kind of solution: S changes with it, and the old bias is forgotten.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.twists import transposed
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable

_FLICKER = 2.0  # A stated sigma changes by this factor while the error stays as it is.
_LEAST_FORGETTING = 1e-4  # Two fixes of one moment must not have exactly the same bias.


class ReceiverBias(NamedTuple):
    """Methods take one receiver's fixes along the way, with their sigmas as they were stated."""

    sigmas: np.ndarray  # (3,): in metres, for a fix that states the `typical_sigma`
    memory: float  # in the unit of `PriorTable.intervals`
    white_level: float  # times the stated sigmas
    typical_sigma: float

    def sigmas_of(self, fixes: PriorTable) -> np.ndarray:
        """(m, 3): S."""
        return self._sizes(fixes)[:, None] * self.sigmas

    def forgetting(self, fixes: PriorTable) -> np.ndarray:
        """(m,): -log f, from the fix before each one."""
        changes = np.abs(np.diff(np.log(self._sizes(fixes)), prepend=0))
        return fixes.intervals / self.memory + changes + _LEAST_FORGETTING

    def correlations(self, fixes: PriorTable) -> np.ndarray:
        """(m, m): of b."""
        so_far = self.forgetting(fixes).cumsum()
        return np.exp(-np.abs(so_far[:, None] - so_far))

    def white(self, fixes: PriorTable) -> PriorTable:
        """With the white noise alone."""
        return fixes.with_sigmas_times(np.tile([1, self.white_level], (len(fixes), 1)))

    def in_all(self, fixes: PriorTable) -> PriorTable:
        """With the whole error of each fix on its own."""
        white, sigmas = self.white(fixes), self.sigmas_of(fixes)[:, None]
        whitened = white.whitening[:, :, 3:] * sigmas
        lower = np.linalg.cholesky(np.eye(6) + whitened @ transposed(whitened))
        is_row = np.any(white.whitening, axis=2, keepdims=True)
        measured = fixes.projector[:, 3:, 3:] * sigmas
        return replace(
            white,
            whitening=np.linalg.solve(lower, white.whitening) * is_row,
            position_covariances=white.position_covariances + measured @ transposed(measured),
        )

    def _sizes(self, fixes: PriorTable) -> np.ndarray:
        ratios = fixes.mean_information[:, TRANSLATION] ** -0.5 / self.typical_sigma
        return ratios / ratios.clip(1 / _FLICKER, _FLICKER)
