"""Chain contraction: steps that nothing else touches act as one edge, exactly.

Carry each step's residual r and noise L n to the chain's last keyframe, by a matrix A. They add up:

    R = sum A r,    C = sum (A L)(A L)'

The chain is then one row of the system, whitened by C. If the solve leaves it the error E, each
step's share of that is (A L)' C^-1 E, and the inner keyframes follow by a running sum. So the
normal equations grow with the loops, and only a few products with the keyframes.
"""

import numpy as np

from rotavg_ros.core.algebra.blockwise import blocks, summing
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import (
    TwistSpace,
    lower_inverses,
    times,
    times_transposed,
    transposed,
)
from rotavg_ros.core.model.edge_noise import FIXED
from rotavg_ros.core.model.modelled_edges import ModelledEdges

_BLOCK = 1024  # steps whose products fit the cache
_LONGEST = 128  # steps; a longer lever would cost digits


class Chains:
    """Which steps are contracted. Step k - 1 leads to keyframe k."""

    def __init__(self, forest: Forest, edges: ModelledEdges, needed: np.ndarray) -> None:
        """The keyframes in `needed` stay."""
        count = len(forest.parent)
        follows_on = forest.parent[1:] == np.arange(count - 1)
        is_measured = (edges.level_index[: count - 1] < FIXED).all(axis=1)
        by_plain_step = np.r_[False, follows_on & is_measured]
        inner = by_plain_step & np.r_[by_plain_step[1:], False]
        inner[needed] = False
        inner[forest.parent[~by_plain_step]] = False
        inner[::_LONGEST] = False

        self.kept = np.flatnonzero(~inner)  # keyframes
        self.steps = np.flatnonzero(inner[1:] | inner[:-1])  # those in a chain, in order
        begins, ends = ~inner[self.steps], ~inner[self.steps + 1]
        self.first_steps = np.flatnonzero(begins)  # as rows of `steps`
        self.chain_of = np.cumsum(begins) - 1  # for each of `steps`
        self.i = self.steps[begins]  # each chain's first keyframe
        self.j = self.steps[ends] + 1  # and its last
        self._summing = summing(self.chain_of, len(self.i))

    def summed(self, matrices: np.ndarray) -> np.ndarray:
        """From one for each of `steps`, to one for each chain."""
        _, rows, columns = matrices.shape
        return (self._summing @ matrices.reshape(-1, rows * columns)).reshape(-1, rows, columns)


class LinearizedChains:
    """Twists are about each chain's last keyframe, in the world's axes."""

    def __init__(
        self,
        chains: Chains,
        space: TwistSpace,
        poses: Poses,
        *,
        to_world: np.ndarray,
        sqrt_covariance: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        """The arrays have a row for each of the chains' steps, the last two in that step's axes."""
        self._chains, self._space, self._positions = chains, space, poses.t
        self._levers = poses.t[:, chains.j[chains.chain_of]] - poses.t[:, chains.steps + 1]
        carry = space.shift(self._levers) @ to_world
        self._step_noise = carry @ sqrt_covariance
        self._step_columns = carry @ columns
        covariance = chains.summed(times_transposed(self._step_noise, self._step_noise))
        self.whitening = lower_inverses(np.linalg.cholesky(covariance))
        self.columns = self.whitening @ chains.summed(self._step_columns)

    def by_step(self, residuals: np.ndarray) -> np.ndarray:
        """Share the chains' whitened residuals, (chains, d), among their steps."""
        forces = times(transposed(self.whitening), residuals)
        return np.einsum("mab,ma->mb", self._step_noise, forces[self._chains.chain_of])

    def mean_squares_by_step(self, samples: np.ndarray) -> np.ndarray:
        """Of the same, for many residuals: (chains, d, samples)."""
        forces = transposed(self.whitening) @ samples
        squares = np.empty(self._step_noise.shape[:2])
        for rows in blocks(len(squares), _BLOCK):
            shares = transposed(self._step_noise[rows]) @ forces[self._chains.chain_of[rows]]
            squares[rows] = np.einsum("mak,mak->ma", shares, shares) / samples.shape[2]
        return squares

    def fill_in(self, twists: np.ndarray, residuals: np.ndarray, calibration: np.ndarray) -> None:
        """Set the inner keyframes' `twists`, given the `residuals` that the steps keep."""
        chains, positions = self._chains, self._positions
        before = times(self._step_columns, np.r_[1, -calibration])
        moves = before - times(self._step_noise, residuals)
        along_chain = self._space.shift(positions[:, chains.j] - positions[:, chains.i])
        moves[chains.first_steps] += times(along_chain, twists[chains.i])
        sums = moves.cumsum(axis=0)
        of_earlier_chains = sums[chains.first_steps] - moves[chains.first_steps]
        sums -= of_earlier_chains[chains.chain_of]
        twists[chains.steps + 1] = times(self._space.shift(-self._levers), sums)
