"""How likely a cycle's error is if its revisit is true, and if it is false.

All densities are logarithms, and all leave out the same factors of two pi.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rotavg_ros.core.algebra.twists import diagonals
from rotavg_ros.core.measurements.table import LOOP
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.shapes import FIXED, Shapes

_LADDER = np.linspace(0, 1, priors.FALSE_SHARES.shape[1])[:, None]
# By whether the miss has the shape of the edge's covariance, by rotation, and by translation.
_WAYS = np.tile(np.outer(*priors.FALSE_SHARES).ravel(), 2) / 2
_ANY_WAY = np.ones(len(_WAYS))
_TAILS = np.array([1 - priors.TAIL_SHARE, priors.TAIL_SHARE])
_WAYS_COUNT = 10.0  # revisits that the prior on the ways counts as
_OCTAVES = 16
_RELEVANCE = 2.0 ** np.minimum(np.subtract.outer(*[np.arange(_OCTAVES)] * 2), 0)
_TAIL_SIGMAS = np.array([1, priors.TAIL_SIGMAS])
GATE = 5.0


class Densities(NamedTuple):
    """Of some cycles' errors: one row for each, and one column for each way to be true or false."""

    true: np.ndarray  # as the model says, and in the tail
    false: np.ndarray


def densities(
    error: np.ndarray,
    covariance: np.ndarray,
    shapes: Shapes,
    sigmas: np.ndarray,
    gate: float = GATE,
) -> Densities:
    facts = error, covariance, shapes
    return Densities(if_true(*facts, gate), _if_false(*facts, sigmas))


def if_true(error: np.ndarray, covariance: np.ndarray, shapes: Shapes, gate: float) -> np.ndarray:
    """The `gate` setting scales how far a true cycle may be off beyond the expected."""
    squared = np.abs((error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(axis=1))
    axes = (shapes.level < FIXED).sum(axis=1)
    squared += np.maximum(squared - axes, 0) * ((GATE / gate) ** 2 - 1)
    squared, volume = squared[:, None] / _TAIL_SIGMAS**2, axes[:, None] * np.log(_TAIL_SIGMAS)
    return -(squared + np.linalg.slogdet(covariance)[1][:, None]) / 2 - volume


def _if_false(
    error: np.ndarray, covariance: np.ndarray, shapes: Shapes, sigmas: np.ndarray
) -> np.ndarray:
    """One column for each way to be false. Errors are in the edges' own axes.

    Rotation and translation each miss narrowly, widely or in between. A planar robot's false
    loops are planar too, so the miss may have the proportions of the edge's covariance.
    """
    twists, scaled = shapes.sender.twists, shapes.level < FIXED
    own = diagonals(shapes.root) * sigmas[shapes.level] * scaled + 1e-30
    largest = (own[:, :, None] * twists.parts).max(axis=1)[:, twists.part]
    path = priors.FALSE_SHARE_OF_PATH * shapes.sender.step * shapes.reach[:, None]
    near = priors.NEAR_MISS * np.maximum(largest, shapes.sender.usual[twists.part, LOOP])
    near = np.minimum(near, np.where(twists.part, np.inf, priors.FALSE_RAD))
    far = np.where(twists.part, np.maximum(path, near), priors.FALSE_RAD)
    misses = near[:, None] * (far / near)[:, None] ** _LADDER * scaled[:, None]
    misses = np.stack([misses, misses * (own / largest)[:, None]], axis=1)
    variances = misses**2 + np.abs(diagonals(covariance))[:, None, None]
    parts = (error[:, None, None] ** 2 / variances + np.log(variances)) @ twists.parts / -2
    return (parts[:, :, :, None, 0] + parts[:, :, None, :, 1]).reshape(len(error), len(_WAYS))


def support(loops: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """What a revisit's odds grow with. Places look alike for a few loops, and for a short way."""
    return loops * np.maximum(steps / priors.ALIAS_STEPS, 1)


def by_octave(support: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The `shares` of the revisits' support, summed by its octave."""
    return np.bincount(_octave(support), shares * support, _OCTAVES)


def _octave(support: np.ndarray | float) -> np.ndarray:
    return np.minimum(np.log2(support), _OCTAVES - 1).astype(np.intp)


def against(false: np.ndarray, support: np.ndarray | float) -> np.ndarray:
    """How much false support, by octave, speaks against revisits. Strays say little of runs."""
    return priors.FALSE_COUNT + (false @ _RELEVANCE)[..., _octave(support)]


class Crowd(NamedTuple):
    """What a front-end's revisits are like: how many are true, and in which ways they miss."""

    true: float = priors.TRUE_COUNT  # revisits
    false: np.ndarray = np.zeros(_OCTAVES)  # support
    tails: np.ndarray = _TAILS
    ways: np.ndarray = _WAYS

    def if_true(self, densities: Densities) -> np.ndarray:
        return _mixed(densities.true, self.tails)

    def if_false(self, densities: Densities) -> np.ndarray:
        return _mixed(densities.false, self.ways)

    def evidence(self, densities: Densities) -> np.ndarray:
        """Log Bayes factors."""
        return self.if_true(densities) - self.if_false(densities)

    def before(self, support: np.ndarray | float) -> np.ndarray:
        """Prior log odds."""
        return np.log(support * self.true / against(self.false, support))

    def odds(self, densities: Densities, support: np.ndarray | float = 1.0) -> np.ndarray:
        return self.evidence(densities) + self.before(support)

    def log_density(self, densities: Densities) -> float:
        """Of independent cycles, each of which may be either."""
        either = np.logaddexp(0, self.odds(densities)) - np.logaddexp(0, self.before(1.0))
        return float((self.if_false(densities) + either).sum())


def learn_crowd(densities: Densities, support: np.ndarray) -> tuple[Crowd, np.ndarray]:
    """The crowd, by expectation maximisation, and each revisit's log odds given the others."""
    crowd, ((high, tails), (top, ways)) = Crowd(), map(_scaled, densities)
    before, shares = crowd.before(support), crowd.ways
    for _ in range(5):
        parts, true = ways * shares, tails @ crowd.tails
        false = parts @ _ANY_WAY
        chance = expit(odds := high - top + np.log(true / false) + before)
        tail = (chance / true) @ tails * crowd.tails + _WAYS_COUNT * _TAILS
        tail[1] = min(tail[1], tail[0] / 3)  # A heavier tail is a wrong level, or false loops.
        missed, own = ((1 - chance) / false) @ parts + _WAYS_COUNT * _WAYS, (1 - chance) * support
        counts = priors.TRUE_COUNT + chance.sum(), by_octave(support, 1 - chance)
        crowd = Crowd(*counts, tail / tail.sum(), missed / missed.sum())
        before = np.log(support * (crowd.true - chance) / (against(crowd.false, support) - own))
        # By support, as those odds are: or long runs that miss widely would count as near misses.
        parts *= (own / false)[:, None]
        shares = parts.sum(axis=0) * (1 + 1e-12) + _WAYS_COUNT * _WAYS - parts
        shares /= (own.sum() + _WAYS_COUNT - own)[:, None]
    return crowd, odds


def _scaled(densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's highest, and the row in proportion to that."""
    top = densities.max(axis=1)
    return top, np.exp(np.maximum(densities - top[:, None], -100))  # Underflow is slow.


def _mixed(densities: np.ndarray, shares: np.ndarray) -> np.ndarray:
    top, parts = _scaled(densities)
    return top + np.log(parts @ shares)
