"""Short cycles: of each near edge with the steps, and of neighbouring loops with each other.

They hardly drift, so they show the noise levels before any loop has been judged. The levels and the
mixture are learned together, by expectation maximisation from a few starts.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rotavg_ros.core.algebra.blockwise import thinned
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.cycle_errors import CycleErrors
from rotavg_ros.core.cycles.joined_drives import cycles_through_the_map, pairs_across_drives
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.revisits import Revisits, agreement, neighbouring_pairs
from rotavg_ros.core.measurements.edge_table import LOOP, ODOMETRY
from rotavg_ros.core.model.edge_noise import FIXED
from rotavg_ros.core.model.mixture import Mixture, learn_mixture
from rotavg_ros.core.model.noise_levels import NO_EVIDENCE, SAME_LEVEL, LevelEvidence, LevelPrior

_SAMPLE = 300  # near edges, and as many pairs of loops, which give a level to a few percent
_CLOSEST_PERCENT = 25  # of the pairs. Loops that are neighbours by chance are seldom among those.
_STARTS = 1 / 4, 5.0  # times the usual noise, besides the prior's own peak
_MOST_ROUNDS = 8  # from each start; most need three
_SAME_PEAK = 0.5  # Levels within this share of an earlier start's are on their way there.
_ROUNDING = 3e-3  # times the usual noise: a cycle that closes better than this was not measured


class ShortCycleNoise(NamedTuple):
    levels: np.ndarray
    level_prior: LevelPrior  # what follows from them for long cycles
    pair_mixture: Mixture


class ShortCycles:
    """Those of one tree, and what they show."""

    noise: ShortCycleNoise
    revisits: Revisits
    near_log_odds: np.ndarray  # for each revisit that is a near edge; minus infinity for loops

    def __init__(self, tree: OdometryTree, gate: float) -> None:
        self.tree, self._gate = tree, gate
        edges, closing = tree.edges, tree.closing_rows
        measures_nothing = (edges.level_index[closing] == FIXED).all(axis=1)
        self._near_rows = closing[(edges.table.kinds[closing] != LOOP) | measures_nothing]
        self._near_cycles = tree.odometry.cycles(edges[self._near_rows])
        self._rows = np.setdiff1d(closing, self._near_rows[tell_nothing(self._near_cycles)])
        self.pairs = neighbouring_pairs(edges, self._rows[edges.kinds[self._rows] == LOOP])
        first, second = self.pairs
        self._pair_cycles = tree.odometry.pair_cycles(edges[first], edges[second])
        self.pairs_across_drives = pairs_across_drives(tree)
        self._odds_across_drives = np.full(self.pairs_across_drives.shape[1], -np.inf)
        self.regroup(self.learn_noise())

    def learn_noise(self, true_rows: np.ndarray | None = None) -> ShortCycleNoise:
        """If some loops are known to be true, the loops' levels are learned from those alone."""
        edges, rows = self.tree.edges, self._rows
        near_rows = rows[(edges.kinds[rows] != LOOP) & (edges.learning_weights[rows] >= 1)]
        # Pairs have loops in common, so together they count only as often as there are loops.
        pair_weight = len(np.unique(edges.j[self.pairs[1]])) / (len(self._pair_cycles) + 1)
        samples = [
            (self._cycles_of(thinned(near_rows, _SAMPLE)), 1.0),
            (self._pair_cycles[thinned(self._closest_pairs(true_rows), _SAMPLE)], pair_weight),
        ]
        return _learn(self.tree.level_prior, [sample for sample in samples if len(sample[0])])

    def regroup(self, noise: ShortCycleNoise) -> None:
        """Form the revisits, and weigh the near edges, under this `noise`."""
        self.noise = noise
        log_odds = agreement(self._pair_cycles, noise.levels, noise.pair_mixture)
        log_odds = np.r_[log_odds, self._odds_across_drives]
        pairs = np.hstack([self.pairs, self.pairs_across_drives])
        self.revisits = Revisits.grouped(self.tree, self._rows, pairs, log_odds)
        self.near_log_odds = self.near_log_odds_against(self.tree)

    def regroup_across_drives(self, poses: Poses, accepted_rows: np.ndarray) -> bool:
        """Through the map at `poses`. True if that has changed the rejected loops' groups."""
        pairs, noise = self.pairs_across_drives, self.noise
        cycles = cycles_through_the_map(self.tree, pairs, poses)
        log_odds = agreement(cycles, noise.levels, Mixture())
        has_changed = (log_odds > 0) != (self._odds_across_drives > 0)
        if np.isin(pairs[:, has_changed], accepted_rows).any(axis=0).all():
            return False
        self._odds_across_drives = log_odds
        self.regroup(noise)
        return True

    def near_log_odds_against(self, tree: OdometryTree) -> np.ndarray:
        """For a tree with the same edges, whose steps may have other values."""
        revisits = self.revisits
        is_near = tree.edges.kinds[revisits.leaders] != LOOP
        rows = revisits.leaders[is_near]
        same_steps = tree is self.tree
        cycles = self._cycles_of(rows) if same_steps else tree.odometry.cycles(tree.edges[rows])
        densities = cycles.densities(self.noise.levels, gate=self._gate)
        log_odds = np.full(len(is_near), -np.inf)
        log_odds[is_near] = learn_mixture(densities, revisits.support[is_near])[1]
        return log_odds

    def _cycles_of(self, near_rows: np.ndarray) -> CycleErrors:
        return self._near_cycles[np.searchsorted(self._near_rows, near_rows)]

    def _closest_pairs(self, among_rows: np.ndarray | None) -> np.ndarray:
        edges, (first, second) = self.tree.edges, self.pairs
        chosen = np.ones(len(first), bool)
        if among_rows is not None:
            chosen = np.isin(first, among_rows) & np.isin(second, among_rows)
        if chosen.sum() > _SAMPLE / 3:
            ends = np.array([edges.i, edges.j])
            apart = np.abs(ends[:, first] - ends[:, second]).sum(axis=0)
            chosen &= apart <= np.percentile(apart[chosen], _CLOSEST_PERCENT)
        return np.flatnonzero(chosen & (self._pair_cycles.edges.learning_weights >= 1))


def tell_nothing(cycles: CycleErrors) -> np.ndarray:
    """Which edges measure nothing, or are near edges that were composed from the steps."""
    edges, part = cycles.edges, cycles.edges.space.part
    errors = np.abs(cycles.error * edges.measured_parts[:, part])
    close_exactly = (errors < _ROUNDING * edges.motion.usual_sigmas[part, ODOMETRY]).all(axis=1)
    return (close_exactly & (edges.table.kinds != LOOP)) | (edges.level_index == FIXED).all(axis=1)


class _Fit(NamedTuple):
    log_posterior: float
    levels: np.ndarray
    evidence: LevelEvidence
    mixture: Mixture  # of the last sample


def _learn(prior: LevelPrior, samples: list[tuple[CycleErrors, float]]) -> ShortCycleNoise:
    """The levels under which the most cycles close tightly, however many do not."""
    starts = [prior.peak()]
    if samples:
        starts += [np.append(np.full(FIXED, level), 1) for level in _STARTS]
    fits: list[_Fit] = []
    for levels in starts:
        for _ in range(_MOST_ROUNDS):
            fit = _fit_at(levels, prior, samples)
            levels = prior.learn(fit.levels, fit.evidence)
            if np.allclose(levels, fit.levels, rtol=SAME_LEVEL):
                break
            if any(np.allclose(levels, other.levels, rtol=_SAME_PEAK) for other in fits):
                fit = fit._replace(log_posterior=-np.inf)
                break
        fits.append(fit)
    best = max(fits, key=lambda fit: fit.log_posterior)
    for_long_cycles = prior.given_short_cycles(best.levels, best.evidence)
    return ShortCycleNoise(best.levels, for_long_cycles, best.mixture)


def _fit_at(
    levels: np.ndarray, prior: LevelPrior, samples: list[tuple[CycleErrors, float]]
) -> _Fit:
    """Each sample is some cycles, of near edges or of pairs, and the weight of each."""
    log_posterior, evidence, mixture = prior.log_density(levels), NO_EVIDENCE, Mixture()
    for cycles, weight in samples:
        densities = cycles.densities(levels)
        mixture, log_odds = learn_mixture(densities, np.ones(len(cycles)))
        log_posterior += weight * mixture.log_likelihood(densities)
        evidence = evidence.plus(cycles.level_evidence(levels, weight * expit(log_odds)))
    return _Fit(log_posterior, levels, evidence, mixture)
