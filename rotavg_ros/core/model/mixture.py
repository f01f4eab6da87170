"""The inlier-outlier mixture: how likely a cycle's error e is if its revisit is true, and if false.

    p(e | true)  = sum_k a_k N(e; 0, c_k^2 S)          c = 1, and a heavier tail
    p(e | false) = sum_w b_w N(e; 0, diag(S) + M_w)    a miss M_w of each size, in either part

S is the cycle's covariance. A revisit's log odds are

    log p(e | true) - log p(e | false) + log(support * true count / false count)

The shares a and b and both counts are learned from the graph's other revisits, by expectation
maximisation. All densities are logarithms, and all leave out the same powers of two pi.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rotavg_ros.core.algebra.twists import diagonals
from rotavg_ros.core.measurements.edge_table import LOOP, TRANSLATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.edge_noise import FIXED
from rotavg_ros.core.model.modelled_edges import ModelledEdges

# From a near miss (0) to a far one (1), in the logarithm.
_MISS_SIZES = np.linspace(0, 1, hyper.MISS_SHARES.shape[1])[:, None]
# By whether the miss has the proportions of the edge's covariance, by rotation, by translation.
_MISS_SHARES = np.tile(np.outer(*hyper.MISS_SHARES).ravel(), 2) / 2
_EVERY_MISS = np.ones(len(_MISS_SHARES))
_TAIL_SHARES = np.array([1 - hyper.TAIL_SHARE, hyper.TAIL_SHARE])
_TAIL_SIGMAS = np.array([1, hyper.TAIL_SIGMAS])
_OCTAVES = 16  # of support; more than 2^15 is all the same
# Short false revisits say little of long ones: half as much for each octave.
_RELEVANCE = 2.0 ** np.minimum(np.subtract.outer(np.arange(_OCTAVES), np.arange(_OCTAVES)), 0)
_EM_ROUNDS = 5  # The shares have settled by then.
_NEGLIGIBLE_NATS = -100.0  # Underflow beyond this is slow.


class Densities(NamedTuple):
    """Of some cycles' errors: one row for each, and one column for each component."""

    true: np.ndarray  # (m, 2)
    false: np.ndarray  # (m, 32)

    @staticmethod
    def of(
        error: np.ndarray,
        covariance: np.ndarray,
        edges: ModelledEdges,
        levels: np.ndarray,
        gate: float = hyper.DEFAULT_GATE,
    ) -> "Densities":
        """For the cycles that `edges` close. Errors are in those edges' axes."""
        return Densities(
            true_densities(error, covariance, edges, gate),
            _false_densities(error, covariance, edges, levels),
        )


def true_densities(
    error: np.ndarray, covariance: np.ndarray, edges: ModelledEdges, gate: float
) -> np.ndarray:
    """The `gate` setting scales how far a true cycle may be off beyond the expected."""
    weighted = np.linalg.solve(covariance, error[..., None])[..., 0]
    squared = np.abs((error * weighted).sum(axis=1))
    axes = (edges.level_index < FIXED).sum(axis=1)
    squared += np.maximum(squared - axes, 0) * ((hyper.DEFAULT_GATE / gate) ** 2 - 1)
    log_determinant = np.linalg.slogdet(covariance)[1][:, None]
    widening = axes[:, None] * np.log(_TAIL_SIGMAS)
    return -(squared[:, None] / _TAIL_SIGMAS**2 + log_determinant) / 2 - widening


def _false_densities(
    error: np.ndarray, covariance: np.ndarray, edges: ModelledEdges, levels: np.ndarray
) -> np.ndarray:
    variances = _miss_sigmas(edges, levels) ** 2 + np.abs(diagonals(covariance))[:, None, None]
    by_axis = error[:, None, None] ** 2 / variances + np.log(variances)
    rotation, translation = np.moveaxis(by_axis @ edges.space.parts / -2, -1, 0)
    every_pair = rotation[:, :, :, None] + translation[:, :, None, :]
    return every_pair.reshape(len(error), len(_MISS_SHARES))


def _miss_sigmas(edges: ModelledEdges, levels: np.ndarray) -> np.ndarray:
    """(m, 2, sizes, d): alike along all axes, and in the proportions of the edge's covariance.

    The second is for a planar robot, whose false loops are planar too.
    """
    space, motion = edges.space, edges.motion
    is_measured, is_translation = edges.level_index < FIXED, space.part == TRANSLATION
    own = diagonals(edges.sqrt_covariance) * levels[edges.level_index] * is_measured + 1e-30
    largest = (own[:, :, None] * space.parts).max(axis=1)[:, space.part]
    near = hyper.NEAR_MISS * np.maximum(largest, motion.usual_sigmas[space.part, LOOP])
    near = np.minimum(near, np.where(is_translation, np.inf, hyper.FAR_MISS_RAD))
    far_metres = hyper.FAR_MISS_SHARE_OF_PATH * motion.step_length * edges.path_lengths[:, None]
    far = np.where(is_translation, np.maximum(far_metres, near), hyper.FAR_MISS_RAD)
    alike = near[:, None] * (far / near)[:, None] ** _MISS_SIZES * is_measured[:, None]
    return np.stack([alike, alike * (own / largest)[:, None]], axis=1)


def support_of(loops: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """What a revisit's odds grow with. Places look alike for a few loops, and for a short way."""
    return loops * np.maximum(steps / hyper.LOOK_ALIKE_STEPS, 1)


def by_octave(support: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The `shares` of the revisits' support, summed by its octave."""
    return np.bincount(_octave(support), shares * support, _OCTAVES)


def false_count(false_support: np.ndarray, support: np.ndarray | float) -> np.ndarray:
    """How much the `false_support`, by octave, speaks against revisits with this `support`."""
    return hyper.FALSE_COUNT + (false_support @ _RELEVANCE)[..., _octave(support)]


def _octave(support: np.ndarray | float) -> np.ndarray:
    return np.minimum(np.log2(support), _OCTAVES - 1).astype(np.intp)


class Mixture(NamedTuple):
    """What a front-end's revisits are like: how many are true, and how the others miss."""

    true_count: float = hyper.TRUE_COUNT  # revisits
    false_support: np.ndarray = np.zeros(_OCTAVES)
    tail_shares: np.ndarray = _TAIL_SHARES
    miss_shares: np.ndarray = _MISS_SHARES

    def if_true(self, densities: Densities) -> np.ndarray:
        return _mixed(densities.true, self.tail_shares)

    def if_false(self, densities: Densities) -> np.ndarray:
        return _mixed(densities.false, self.miss_shares)

    def log_bayes_factors(self, densities: Densities) -> np.ndarray:
        return self.if_true(densities) - self.if_false(densities)

    def prior_log_odds(self, support: np.ndarray | float) -> np.ndarray:
        return np.log(support * self.true_count / false_count(self.false_support, support))

    def log_odds(self, densities: Densities, support: np.ndarray | float = 1.0) -> np.ndarray:
        return self.log_bayes_factors(densities) + self.prior_log_odds(support)

    def log_likelihood(self, densities: Densities) -> float:
        """Of independent cycles, each of which may be true or false."""
        normaliser = np.logaddexp(0, self.prior_log_odds(1.0))
        beyond_false = np.logaddexp(0, self.log_odds(densities)) - normaliser
        return float((self.if_false(densities) + beyond_false).sum())


def learn_mixture(densities: Densities, support: np.ndarray) -> tuple[Mixture, np.ndarray]:
    """The mixture, and each revisit's log odds under what the other revisits say of it."""
    true_peak, true_components = _relative(densities.true)
    false_peak, false_components = _relative(densities.false)
    mixture = Mixture()
    prior_log_odds = mixture.prior_log_odds(support)
    others_miss_shares = mixture.miss_shares
    for _ in range(_EM_ROUNDS):
        # Expectation: how likely each revisit is to be true.
        misses = false_components * others_miss_shares
        if_true = true_components @ mixture.tail_shares
        if_false = misses @ _EVERY_MISS
        log_odds = true_peak - false_peak + np.log(if_true / if_false) + prior_log_odds
        p_true = expit(log_odds)
        p_false = 1 - p_true

        # Maximisation: the shares and counts.
        tails = (p_true / if_true) @ true_components * mixture.tail_shares
        tails += hyper.SHARES_COUNT * _TAIL_SHARES
        tails[1] = min(tails[1], tails[0] / hyper.LEAST_CORE_PER_TAIL)
        all_misses = (p_false / if_false) @ misses + hyper.SHARES_COUNT * _MISS_SHARES
        mixture = Mixture(
            true_count=hyper.TRUE_COUNT + p_true.sum(),
            false_support=by_octave(support, p_false),
            tail_shares=tails / tails.sum(),
            miss_shares=all_misses / all_misses.sum(),
        )

        # No revisit is evidence about itself.
        own_false = p_false * support
        others_false = false_count(mixture.false_support, support) - own_false
        prior_log_odds = np.log(support * (mixture.true_count - p_true) / others_false)
        # By support, as those odds are: or long runs that miss widely would count as near misses.
        misses *= (own_false / if_false)[:, None]
        total = misses.sum(axis=0) * (1 + 1e-12) + hyper.SHARES_COUNT * _MISS_SHARES
        others_miss_shares = total - misses
        others_miss_shares /= (own_false.sum() + hyper.SHARES_COUNT - own_false)[:, None]
    return mixture, log_odds


def _relative(densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's highest log density, and the row's densities in proportion to that."""
    peak = densities.max(axis=1)
    return peak, np.exp(np.maximum(densities - peak[:, None], _NEGLIGIBLE_NATS))


def _mixed(densities: np.ndarray, shares: np.ndarray) -> np.ndarray:
    peak, components = _relative(densities)
    return peak + np.log(components @ shares)
