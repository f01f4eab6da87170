"""The noise levels: their prior, and the best ones given what the cycles show."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.measurements.table import KINDS, LOOP, ODOMETRY
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.shapes import FIXED, Shapes

_NEVER = -1e9
_ENOUGH = 20  # steps, to tell how rough they are
_GRID = np.arange(-40, 61) / 10  # the natural logarithms of the levels that are tried


class Evidence(NamedTuple):
    """By level: the squared errors that were `found`, and those that the level `expected`."""

    found: np.ndarray
    expected: np.ndarray

    @staticmethod
    def summed(level: np.ndarray, found: np.ndarray, expected: np.ndarray) -> "Evidence":
        sums = (np.bincount(level.ravel(), x.ravel(), FIXED + 1) for x in (found, expected))
        return Evidence(*sums)

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(self.found + other.found, self.expected + other.expected)


Learn = Callable[[np.ndarray, Evidence], np.ndarray]
NO_EVIDENCE = Evidence(np.zeros(FIXED + 1), np.zeros(FIXED + 1))


@dataclass(frozen=True, eq=False)
class NoisePrior:
    """For each kind of edge, a log density over its rotation and translation levels.

    Levels are passed around as `sigmas`, which `Shapes.level` indexes.
    """

    tables: np.ndarray

    @staticmethod
    def of(stated: np.ndarray, roughness: np.ndarray, step: float) -> "NoisePrior":
        """The sender is honest, or roughly right, or the noise is a usual robot's."""
        smooth, jolting = map(_roughness_bound, roughness)
        bound = np.add.outer(*np.maximum(smooth, jolting - priors.JOLTS_NATS))
        loose, tables = np.full(2, priors.LOOSE_SPREAD), []
        for kind, claims in enumerate(stated.T):
            centre = np.log(np.where(claims > 0, claims, 1)).clip(_GRID[0], _GRID[-1])
            honest = _bell(centre, np.where(claims > 0, priors.HONEST_SPREAD, loose))
            others = np.logaddexp(_bell(centre, loose), _bell(np.zeros(2), loose))
            if kind == ODOMETRY:  # A sender may know of drift that roughness does not show.
                others, honest = others + bound, honest + np.maximum(bound, -priors.ROUGH_NATS)
            elif kind == LOOP:  # Sloppy enough, any two look-alikes would agree.
                most = np.maximum(priors.SLOPPIEST_LOOP, priors.SLOPPIEST_CLAIM * claims)
                most[1] = max(most[1], priors.SLOPPIEST_LOOP_M / step / priors.USUAL_STEPS[LOOP])
                others += np.add.outer(*np.where(np.log(most)[:, None] < _GRID, _NEVER, 0))
            tables.append(np.logaddexp(honest, others) if claims.any() else others)
        return NoisePrior(np.array(tables))

    def given_short_cycles(self, sigmas: np.ndarray, evidence: Evidence) -> "NoisePrior":
        """Errors that neighbours share cancel in a short cycle, so it mostly bounds noise below."""
        fit = _fit(sigmas, evidence)
        fit -= fit.max(axis=1, keepdims=True)
        above = _GRID - _GRID[fit.argmax(axis=1), None]
        spreads = np.tile(priors.SHARED_ERROR_SPREADS, 2)[:, None]
        shared = -priors.SHARED_ERROR_NATS - (above / spreads) ** 2 / 2
        return self._times(np.where(above > 0, np.maximum(fit, shared), fit))

    def _times(self, fit: np.ndarray) -> "NoisePrior":
        rotation, translation = fit.reshape(2, len(KINDS), -1)
        return NoisePrior(self.tables + rotation[:, :, None] + translation[:, None, :])

    def log_density(self, sigmas: np.ndarray) -> float:
        cells = np.abs(np.log(sigmas[:FIXED, None]) - _GRID).argmin(axis=1).reshape(2, -1)
        return float(self.tables[np.arange(len(KINDS)), cells[0], cells[1]].sum())

    def peak(self) -> np.ndarray:
        cells = np.divmod(self.tables.reshape(len(KINDS), -1).argmax(axis=1), len(_GRID))
        return np.append(np.exp(_GRID[np.concatenate(cells)]), 1)

    def between(self, least: np.ndarray, most: np.ndarray) -> Learn:
        """`best`, within bounds by part and kind."""
        return lambda *facts: np.append(by_part(self.best(*facts)).clip(least, most), 1)

    def best(self, sigmas: np.ndarray, evidence: Evidence) -> np.ndarray:
        """One step of restricted maximum likelihood from `sigmas`, with this prior."""
        return self._times(_fit(sigmas, evidence)).peak()


def by_part(sigmas: np.ndarray) -> np.ndarray:
    return sigmas[:FIXED].reshape(2, len(KINDS))


def _fit(sigmas: np.ndarray, evidence: Evidence) -> np.ndarray:
    squares = np.outer(evidence.found * sigmas**2, np.exp(-2 * _GRID))
    return -(np.outer(evidence.expected, _GRID) + squares / 2)[:FIXED]


def _roughness_bound(roughness: np.ndarray) -> np.ndarray:
    """By part, a log density that falls off above that level."""
    excess = np.maximum(_GRID - np.log(np.maximum(roughness, priors.SMOOTHEST))[:, None], 0)
    never = excess > np.log(priors.ROUGH_LIMIT)
    return np.where(never, _NEVER, 0) - (excess / priors.ROUGH_SPREAD) ** 2 / 2


def _bell(centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Cut off above, since a map folds up under enough noise, and then every loop agrees."""
    off = (_GRID - centre[:, None]) / spread[:, None]
    return np.add.outer(
        *(np.where(off > priors.MOST_SPREADS, _NEVER, off**2 / -2) - np.log(spread[:, None]))
    )


def roughness(steps: Shapes) -> np.ndarray:
    """(2, 2): by part, the level that the steps' fourth differences would have as noise.

    The first row takes the roughest tenth for true motion, such as corners; the second for errors.
    """
    edges, twists = steps.edges, steps.sender.twists
    if len(steps) < _ENOUGH:
        return np.full((2, 2), np.inf)
    motions = np.r_[so3.log(edges.i_R_j), edges.i_t_j].T @ twists.basis
    found = np.diff(motions, 4, axis=0) ** 2 @ twists.parts
    own = (steps.root**2).sum(axis=2) @ twists.parts
    ratios = found / (sliding_window_view(own, 5, axis=0) @ np.array([1, 4, 6, 4, 1]) ** 2 + 1e-300)
    moving = np.sort(ratios[steps.say[2:-2] >= np.mean(steps.say) / 2], axis=0)
    smooth = moving[: len(moving) * 9 // 10 + 1].sum(axis=0) / 0.7  # Gaussian noise has 70% there.
    return np.sqrt(np.array([smooth, moving.sum(axis=0)]) / (len(moving) + 1e-9))
