"""Choose which of a few cycles are true, where their errors are jointly Gaussian."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.cycles.errors import Cycles

# The log odds of some of the cycles, given their errors and covariances.
Odds = Callable[[np.ndarray | slice, np.ndarray, np.ndarray], np.ndarray]


def joint_covariance(
    cycles: Cycles, steps: np.ndarray, sigmas: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """S: the shared `steps`, the calibration's hypothesis `spreads`, and each cycle's own edge."""
    (count, size), every = cycles.error.shape, np.arange(len(cycles))
    effects = (cycles.effects @ spreads).reshape(count * size, -1)
    covariance = steps + effects @ effects.T
    covariance.reshape(count, size, count, size)[every, :, every] += cycles.own(sigmas)
    covariance.flat[:: count * size + 1] *= 1 + 1e-12
    return covariance


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0]


def diagonal_blocks(matrix: np.ndarray, size: int) -> np.ndarray:
    every = np.arange(len(matrix) // size)
    return matrix.reshape(len(every), size, len(every), size)[every, :, every]


class Contest:
    def __init__(self, covariance: np.ndarray, error: np.ndarray, odds: Odds) -> None:
        self._covariance, self._error, self._odds = covariance, error, odds
        self._size = error.shape[1]
        self._blocks = diagonal_blocks(covariance, self._size)

    def score(self, accepted: np.ndarray) -> float:
        """The log odds of these verdicts against "none is true": each given those before it."""
        if not accepted.any():
            return 0.0
        inside = np.repeat(accepted, self._size)
        root = inverse_root(self._covariance[inside][:, inside])
        lower = np.linalg.inv(diagonal_blocks(root, self._size))
        error = times(lower, (root @ self._error[accepted].ravel()).reshape(-1, self._size))
        return float(self._odds(np.flatnonzero(accepted), error, lower @ transposed(lower)).sum())

    def odds(self, accepted: np.ndarray) -> np.ndarray:
        """Each cycle's log odds, given all the other accepted ones."""
        if not accepted.any():
            return self._odds(slice(None), self._error, self._blocks)
        inside = np.repeat(accepted, self._size)
        rows = self._covariance[inside]
        root = inverse_root(rows[:, inside])
        # A cycle outside is conditioned on those inside; one inside is left out in turn.
        links = root @ rows
        links[:, inside] = root
        links = links.T.reshape(*self._error.shape, -1)
        gram, pull = links @ transposed(links), links @ (root @ self._error[accepted].ravel())
        error, blocks = self._error - pull, self._blocks - gram
        blocks[accepted] = np.linalg.inv(gram[accepted])
        error[accepted] = times(blocks, pull)[accepted]
        return self._odds(slice(None), error, blocks)

    def climb(
        self, accepted: np.ndarray, last: np.ndarray | bool = False, held: np.ndarray | bool = False
    ) -> np.ndarray:
        """Drop the worst cycle while one loses; else add the best while one wins.

        Those `held` stay. The climb ends early on adding one of `last`.
        """
        accepted, flips = accepted.copy(), np.zeros(len(accepted))
        while True:
            odds = self.odds(accepted)
            losing = accepted & (odds < 0) & np.logical_not(held)
            gains = -odds * losing if losing.any() else odds * (~accepted & (flips < 2))
            if gains[best := gains.argmax()] <= 0:
                return accepted
            accepted[best] ^= True
            flips[best] += 1
            if (accepted & last)[best]:
                return accepted
