"""Learn the noise levels by restricted maximum likelihood (REML), with a prior.

Let q be the sum of the squared whitened residuals that a level s_0 scales, and f their degrees of
freedom: what q would be on average, were s_0 right. One round of REML takes the level s with the
highest

    log p(s) - f log s - q s_0^2 / (2 s^2)

The prior p has several peaks, so it is a table over a grid of log s: for each kind of edge, one
over its rotation and translation levels together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import map_coordinates

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.measurements.edge_table import KINDS, LOOP, NEAR, ODOMETRY, TRANSLATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.edge_noise import FIXED, by_part
from rotavg_ros.core.model.modelled_edges import ModelledEdges

SAME_LEVEL = 0.15  # Levels that differ by less than this share are a grid cell apart, and stand.
UNBOUNDED = np.full((2, 2), np.inf)  # as a roughness

_GRID = np.arange(-40, 61) / 10  # log s: from a fiftieth of the usual noise to 400 times
_IMPOSSIBLE = -1e9  # as a log density; finite, so that sums stay ordered
_FEWEST_STEPS = 20  # to tell how rough they are
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
_IN_LOWER_NINE_TENTHS = 0.7  # of a sum of squared Gaussian errors


class LevelEvidence(NamedTuple):
    """For each of the seven levels, q and f."""

    squares: np.ndarray
    degrees_of_freedom: np.ndarray

    @staticmethod
    def summed(
        level_index: np.ndarray, squares: np.ndarray, degrees_of_freedom: np.ndarray
    ) -> "LevelEvidence":
        index = level_index.ravel() % (FIXED + 1)
        return LevelEvidence(
            np.bincount(index, squares.ravel(), FIXED + 1),
            np.bincount(index, degrees_of_freedom.ravel(), FIXED + 1),
        )

    def plus(self, other: "LevelEvidence") -> "LevelEvidence":
        return LevelEvidence(
            self.squares + other.squares, self.degrees_of_freedom + other.degrees_of_freedom
        )


NO_EVIDENCE = LevelEvidence(np.zeros(FIXED + 1), np.zeros(FIXED + 1))
LearnLevels = Callable[[np.ndarray, LevelEvidence], np.ndarray]  # from the present ones


@dataclass(frozen=True, eq=False)
class LevelPrior:
    tables: np.ndarray  # (3, grid, grid): log densities, by kind, rotation and translation level

    @staticmethod
    def of(edges: ModelledEdges, roughness: np.ndarray) -> "LevelPrior":
        """The front-end is honest, or roughly right, or its noise is a usual robot's."""
        smooth, jolting = map(_roughness_bound, roughness)
        rough_bound = np.add.outer(*np.maximum(smooth, jolting - hyper.JOLTS_NATS))
        loose, tables = np.full(2, hyper.LOOSE_SPREAD), []
        for kind, claims in enumerate(edges.stated_levels.T):
            claimed = np.log(np.where(claims > 0, claims, 1)).clip(_GRID[0], _GRID[-1])
            honest = _log_normal(claimed, np.where(claims > 0, hyper.HONEST_SPREAD, loose))
            otherwise = np.logaddexp(_log_normal(claimed, loose), _log_normal(np.zeros(2), loose))
            if kind == ODOMETRY:
                otherwise += rough_bound
                # A front-end may know of drift that roughness does not show; the more, the rarer.
                hidden_drift = hyper.ROUGH_NATS + np.add.outer(*_log_excess(roughness[-1]))
                honest += np.maximum(rough_bound, -hidden_drift)
            elif kind == LOOP:
                otherwise += _loop_bound(claims, edges.motion.step_length)
            tables.append(np.logaddexp(honest, otherwise) if claims.any() else otherwise)
        return LevelPrior(np.array(tables))

    def given_short_cycles(self, levels: np.ndarray, evidence: LevelEvidence) -> "LevelPrior":
        """Errors that neighbours share cancel in a short cycle, so it mostly bounds noise below."""
        likelihood = _log_likelihood(levels, evidence)
        likelihood -= likelihood.max(axis=1, keepdims=True)
        above = _GRID - _GRID[likelihood.argmax(axis=1), None]
        spreads = np.tile(hyper.SHARED_ERROR_SPREADS, 2)[:, None]
        if_shared = -hyper.SHARED_ERROR_NATS - (above / spreads) ** 2 / 2
        return self._posterior(np.where(above > 0, np.maximum(likelihood, if_shared), likelihood))

    def log_density(self, levels: np.ndarray) -> float:
        cells = np.abs(np.log(levels[:FIXED, None]) - _GRID).argmin(axis=1)
        rotation, translation = cells.reshape(2, -1)
        return float(self.tables[np.arange(len(KINDS)), rotation, translation].sum())

    def of_steps(self, log_levels: np.ndarray) -> np.ndarray:
        """The log density of the steps' two levels, (2, ...), between the cells too; 0 at best."""
        cells = (np.reshape(log_levels, (2, -1)) - _GRID[0]) / (_GRID[1] - _GRID[0])
        table = self.tables[ODOMETRY]
        densities = map_coordinates(table, cells, order=1, mode="nearest") - table.max()
        return densities.reshape(log_levels.shape[1:])

    def peak(self) -> np.ndarray:
        """(7,): the likeliest levels."""
        cells = np.divmod(self.tables.reshape(len(KINDS), -1).argmax(axis=1), len(_GRID))
        return np.append(np.exp(_GRID[np.concatenate(cells)]), 1)

    def learn(self, levels: np.ndarray, evidence: LevelEvidence) -> np.ndarray:
        """One round of REML from `levels`."""
        return self._posterior(_log_likelihood(levels, evidence)).peak()

    def learn_between(self, lowest: np.ndarray, highest: np.ndarray) -> LearnLevels:
        """`learn`, within bounds by part and kind."""

        def bounded(levels: np.ndarray, evidence: LevelEvidence) -> np.ndarray:
            return np.append(by_part(self.learn(levels, evidence)).clip(lowest, highest), 1)

        return bounded

    def _posterior(self, log_likelihood: np.ndarray) -> "LevelPrior":
        rotation, translation = log_likelihood.reshape(2, len(KINDS), -1)
        return LevelPrior(self.tables + rotation[:, :, None] + translation[:, None, :])


def _log_likelihood(levels: np.ndarray, evidence: LevelEvidence) -> np.ndarray:
    """(6, grid)"""
    squares = np.outer(evidence.squares * levels**2, np.exp(-2 * _GRID))
    return -(np.outer(evidence.degrees_of_freedom, _GRID) + squares / 2)[:FIXED]


def _log_normal(centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """(grid, grid). Cut off above: a map folds up under enough noise, and then all loops agree."""
    distance = (_GRID - centre[:, None]) / spread[:, None]
    exponent = np.where(distance > hyper.MOST_SPREADS, _IMPOSSIBLE, distance**2 / -2)
    return np.add.outer(*(exponent - np.log(spread[:, None])))


def _loop_bound(claims: np.ndarray, step_length: float) -> np.ndarray:
    """(grid, grid). Were loops sloppy enough, any two look-alikes would agree."""
    highest = np.maximum(hyper.SLOPPIEST_LOOP, hyper.SLOPPIEST_CLAIM * claims)
    by_metres = hyper.SLOPPIEST_LOOP_M / step_length / hyper.USUAL_STEPS[LOOP]
    highest[TRANSLATION] = max(highest[TRANSLATION], by_metres)
    return np.add.outer(*np.where(np.log(highest)[:, None] < _GRID, _IMPOSSIBLE, 0))


def _log_excess(roughness: np.ndarray) -> np.ndarray:
    """(2, grid): by part, the log of how many times each level is above that one, or zero."""
    return np.maximum(_GRID - np.log(np.maximum(roughness, hyper.SMOOTHEST))[:, None], 0)


def _roughness_bound(roughness: np.ndarray) -> np.ndarray:
    """(2, grid): by part, a log density that falls off above that level."""
    excess = _log_excess(roughness)
    impossible = excess > np.log(hyper.ROUGH_LIMIT)
    return np.where(impossible, _IMPOSSIBLE, 0) - (excess / hyper.ROUGH_SPREAD) ** 2 / 2


def roughness(steps: ModelledEdges) -> np.ndarray:
    """(2, 2): by part, the level that the steps' fourth differences would have as white noise.

    The first row takes the roughest tenth for true motion, such as corners; the second for errors.
    """
    if len(steps) < _FEWEST_STEPS:
        return UNBOUNDED
    space = steps.space
    motions = np.r_[so3.log(steps.table.i_R_j), steps.table.i_t_j].T @ space.basis
    squares = np.diff(motions, 4, axis=0) ** 2 @ space.parts
    variances = (steps.sqrt_covariance**2).sum(axis=2) @ space.parts
    expected = sliding_window_view(variances, 5, axis=0) @ _FOURTH_DIFFERENCE**2
    weights = steps.learning_weights
    moving = weights[2:-2] >= np.mean(weights) / 2
    ratios = np.sort((squares / (expected + 1e-300))[moving], axis=0)
    smooth = ratios[: len(ratios) * 9 // 10 + 1].sum(axis=0) / _IN_LOWER_NINE_TENTHS
    return np.sqrt(np.array([smooth, ratios.sum(axis=0)]) / (len(ratios) + 1e-9))


def near_edge_stiffness(edges: ModelledEdges, step_count: int) -> float:
    """How many times as stiff as the steps the near edges are over a long way, at equal levels."""
    return float((edges.path_lengths[edges.kinds == NEAR] ** 2).sum() / step_count)


def combined_step_levels(levels: np.ndarray, near_stiffness: float) -> np.ndarray:
    """(2,): by part, the level at which steps alone would drift as they do with the near edges."""
    steps, near, _ = by_part(levels).T
    return (steps**-2 + near_stiffness * near**-2) ** -0.5
