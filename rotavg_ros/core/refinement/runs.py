"""Runs of steps that nothing else touches. Each acts as one edge, exactly, and is filled in after.

So the normal equations grow with the loops, and only a few products with the keyframes.
"""

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.rows import blocks, summing
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import Twists, times, transposed
from rotavg_ros.core.model.shapes import FIXED, Shapes

_BLOCK = 1024  # steps whose products fit the cache
_LONGEST = 128  # steps; a longer lever would cost digits


class Runs:
    """Step k - 1 leads to keyframe k. `steps` are those in a run, in order."""

    def __init__(self, forest: Forest, shapes: Shapes, needed: np.ndarray) -> None:
        count = len(forest.parent)
        plain = np.r_[False, (forest.parent[1:] == np.arange(count - 1))]
        plain[1:] &= (shapes.level[: count - 1] < FIXED).all(axis=1)
        inner = plain & np.r_[plain[1:], False]
        inner[needed] = inner[forest.parent[~plain]] = inner[::_LONGEST] = False
        self.kept, self.number = np.flatnonzero(~inner), np.cumsum(~inner) - 1
        self.steps = np.flatnonzero(inner[1:] | inner[:-1])
        begins = ~inner[self.steps]
        self.firsts, self.run = np.flatnonzero(begins), np.cumsum(begins) - 1
        self.i, self.j = self.steps[begins], self.steps[~inner[self.steps + 1]] + 1
        self.summing = summing(self.run, len(self.firsts))


class Joined:
    """The runs at one linearisation. Twists are about each run's last keyframe."""

    def __init__(self, runs: Runs, twists: Twists, poses: Poses, *of_steps: np.ndarray) -> None:
        """`of_steps` are the runs' steps' axes, and in those their roots and their residuals."""
        axes, roots, sides = of_steps
        self._runs, self._twists, self._poses = runs, twists, poses
        self._levers = poses.t[:, runs.j[runs.run]] - poses.t[:, runs.steps + 1]
        carried = twists.shift(self._levers) @ axes
        self._noise, self._sides = carried @ roots, carried @ sides
        self.whitening = np.linalg.inv(
            np.linalg.cholesky(self._sum(self._noise @ transposed(self._noise)))
        )
        self.residuals = self.whitening @ self._sum(self._sides)

    def left(self, left: np.ndarray) -> np.ndarray:
        """Share what the runs leave among their steps, whitened."""
        pulls = times(transposed(self.whitening), left)
        return np.einsum("mab,ma->mb", self._noise, pulls[self._runs.run])

    def mean_squares(self, left: np.ndarray) -> np.ndarray:
        """Of the same, over the last axis of `left`."""
        pulls, squares = transposed(self.whitening) @ left, np.empty(self._noise.shape[:2])
        for rows in blocks(len(squares), _BLOCK):
            shares = transposed(self._noise[rows]) @ pulls[self._runs.run[rows]]
            squares[rows] = np.einsum("mak,mak->ma", shares, shares) / left.shape[2]
        return squares

    def fill(self, changes: np.ndarray, left: np.ndarray, mix: np.ndarray) -> None:
        """Set the inner keyframes' `changes`, given what the steps have `left` of this `mix`."""
        runs, t = self._runs, self._poses.t
        moves = times(self._sides, mix) - times(self._noise, left)
        moves[runs.firsts] += times(
            self._twists.shift(t[:, runs.j] - t[:, runs.i]), changes[runs.i]
        )
        sums = moves.cumsum(axis=0)
        sums -= (sums[runs.firsts] - moves[runs.firsts])[runs.run]
        changes[runs.steps + 1] = times(self._twists.shift(-self._levers), sums)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        _, rows, columns = values.shape
        return (self._runs.summing @ values.reshape(-1, rows * columns)).reshape(-1, rows, columns)
