"""Joint compatibility: which of a few cycles are true, where their errors are jointly Gaussian.

Cycles that share steps are correlated. Given the accepted ones a, another cycle b has

    the error         e_b - S_ba S_aa^-1 e_a
    the covariance    S_bb - S_ba S_aa^-1 S_ab

and an accepted cycle has the same, given the rest: its leave-one-out residual. A greedy search
over these takes the place of the usual branch and bound.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.cycles.cycle_errors import CycleErrors

# The log odds of some of the cycles, given which they are, their errors and their covariances.
LogOdds = Callable[[np.ndarray | slice, np.ndarray, np.ndarray], np.ndarray]

_JITTER = 1e-12  # of the diagonal, which keeps S definite where two cycles are nearly the same


def joint_covariance(
    cycles: CycleErrors, of_steps: np.ndarray, levels: np.ndarray, calibration_prior: np.ndarray
) -> np.ndarray:
    """(m d, m d): S, from what the steps and the calibration add, and each cycle's own edge."""
    count, size = cycles.error.shape
    systematic = (cycles.calibration_jacobians @ calibration_prior).reshape(count * size, -1)
    covariance = of_steps + systematic @ systematic.T
    every = np.arange(count)
    covariance.reshape(count, size, count, size)[every, :, every] += cycles.own_covariance(levels)
    covariance.flat[:: count * size + 1] *= 1 + _JITTER
    return covariance


def whitening_of(covariance: np.ndarray) -> np.ndarray:
    """The inverse of its Cholesky factor."""
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0]


def diagonal_blocks(matrix: np.ndarray, size: int) -> np.ndarray:
    every = np.arange(len(matrix) // size)
    return matrix.reshape(len(every), size, len(every), size)[every, :, every]


class JointCompatibility:
    """Verdicts are masks over the cycles."""

    def __init__(self, covariance: np.ndarray, error: np.ndarray, log_odds: LogOdds) -> None:
        self._covariance, self._error, self._log_odds_of = covariance, error, log_odds
        self.bonus = np.zeros(len(error))  # nats that are added to each cycle's odds
        self._size = error.shape[1]
        self._blocks = diagonal_blocks(covariance, self._size)

    def score(self, accepted: np.ndarray) -> float:
        """The log odds of these verdicts against "none is true": each given those before it."""
        if not accepted.any():
            return 0.0
        inside = np.repeat(accepted, self._size)
        whitening = whitening_of(self._covariance[inside][:, inside])
        innovations = (whitening @ self._error[accepted].ravel()).reshape(-1, self._size)
        sqrt_covariances = np.linalg.inv(diagonal_blocks(whitening, self._size))
        errors = times(sqrt_covariances, innovations)
        covariances = sqrt_covariances @ transposed(sqrt_covariances)
        return float(self._log_odds(np.flatnonzero(accepted), errors, covariances).sum())

    def log_odds(self, accepted: np.ndarray) -> np.ndarray:
        """Each cycle's, given all the other accepted ones."""
        if not accepted.any():
            return self._log_odds(slice(None), self._error, self._blocks)
        inside = np.repeat(accepted, self._size)
        with_accepted = self._covariance[inside]
        whitening = whitening_of(with_accepted[:, inside])
        # One product serves both: W S_ab for a cycle outside, and W itself for those inside.
        gains = whitening @ with_accepted
        gains[:, inside] = whitening
        gains = gains.T.reshape(*self._error.shape, -1)
        explained_covariance = gains @ transposed(gains)
        explained = gains @ (whitening @ self._error[accepted].ravel())
        errors, covariances = self._error - explained, self._blocks - explained_covariance
        covariances[accepted] = np.linalg.inv(explained_covariance[accepted])
        errors[accepted] = times(covariances, explained)[accepted]
        return self._log_odds(slice(None), errors, covariances)

    def _log_odds(
        self, rows: np.ndarray | slice, errors: np.ndarray, covariances: np.ndarray
    ) -> np.ndarray:
        return self._log_odds_of(rows, errors, covariances) + self.bonus[rows]

    def improve(
        self,
        accepted: np.ndarray,
        *,
        stop_after: np.ndarray | bool = False,
        pinned: np.ndarray | bool = False,
    ) -> np.ndarray:
        """Drop the worst cycle while one loses; else add the best while one wins.

        The `pinned` ones stay. It ends early on adding one of `stop_after`.
        """
        accepted, flips = accepted.copy(), np.zeros(len(accepted))
        while True:
            log_odds = self.log_odds(accepted)
            losing = accepted & (log_odds < 0) & np.logical_not(pinned)
            if losing.any():
                gains = np.where(losing, -log_odds, 0.0)
            else:  # One that has been in and out stays out, so that this ends.
                gains = np.where(~accepted & (flips < 2), log_odds, 0.0)
            best = gains.argmax()
            if gains[best] <= 0:
                return accepted
            accepted[best] = not accepted[best]
            flips[best] += 1
            if (accepted & stop_after)[best]:
                return accepted
