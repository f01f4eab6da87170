"""Systematic odometry error: a factor on every turn, and a drift about three axes.

A step that turns by the rotation vector w over the length l is off by

    s w + l d + l' e

The seven terms are the turn scale s, the drift d that grows with the way (unequal wheels), and the
drift e that grows with the steps (a camera's bias in each frame, a gyroscope's). l' is the typical
step's length for any step that moves, so both drifts are in radians per metre.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import logsumexp, softmax

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.twists import diagonals, transposed
from rotavg_ros.core.measurements.table import LOOP, ODOMETRY, Edges
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.sender import Sender
from rotavg_ros.core.model.shapes import Shapes

TERMS = 7
AT_ONCE = 4  # terms in one hypothesis: the turn scale, and one of the two drifts
BY_WAY, BY_STEP = slice(1, 4), slice(4, 7)
NONE = np.zeros(TERMS)
OFF = np.zeros((TERMS, TERMS))


def _hypotheses() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each one's four terms; whether those are absent (0), usual (1) or gross (2); and its cost."""
    by_way = np.array(list(product(range(3), repeat=AT_ONCE)))
    by_step = by_way[by_way[:, 1:].any(axis=1)]
    sizes = np.r_[by_way, by_step]
    is_by_step = np.arange(len(sizes)) >= len(by_way)
    terms = np.where(is_by_step[:, None], [0, 4, 5, 6], [0, 1, 2, 3])
    counts = (sizes[:, 0] > 0) + (sizes[:, 1:] > 0).sum(axis=1) ** 0.5 + (sizes == 2).sum(axis=1)
    # At an even pace the two drifts look alike. Then it is taken to be the first.
    return terms, sizes, priors.CALIBRATION_NATS * (counts + is_by_step)


_TERMS, _SIZES, _COSTS = _hypotheses()
_HAS_SCALE, _HAS_DRIFT = _SIZES[:, 0] > 0, _SIZES[:, 1:].any(axis=1)
# In an average there are many ways to drift. Together they get the odds of one term.
_MANY_WAYS_NATS = logsumexp(-_COSTS[_HAS_DRIFT & ~_HAS_SCALE]) + priors.CALIBRATION_NATS
_USUAL = np.array([priors.TURN_SCALE, *[priors.DRIFT_RAD_PER_M] * 3])


def _gross_sigmas(step: float) -> np.ndarray:
    drift = max(priors.GROSS_DRIFT_RAD_PER_STEP / step, priors.DRIFT_RAD_PER_M)
    return np.array([priors.GROSS_TURN_SCALE, *[drift] * 3])


def gross(step: float) -> np.ndarray:
    """The widest hypothesis with a drift by the way."""
    return np.diag(np.r_[_gross_sigmas(step), np.zeros(3)])


def _drift_lengths(edges: Edges, step: float) -> np.ndarray:
    """(2, m): l and l'. A robot that stands does not drift, and neither does a guess."""
    lengths = np.sqrt(so3.squared_norm(edges.i_t_j)) * (edges.doubt[0] == 0)
    return np.array(
        [lengths, np.minimum(lengths / priors.STANDING_STEPS, step * np.abs(edges.j - edges.i))]
    )


def effects(edges: Edges, sender: Sender) -> np.ndarray:
    """What a unit of each term adds to each edge, in the edge's own axes, (m, size, 7)."""
    by_way, by_step = _drift_lengths(edges, sender.step)[:, :, None, None]
    turns = np.empty((len(edges), 3, TERMS))
    turns[:, :, 0] = (so3.log(edges.i_R_j) * (edges.doubt[0] == 0)).T
    turns[:, :, BY_WAY] = by_way * np.eye(3)
    turns[:, :, BY_STEP] = by_step * np.eye(3)
    return sender.twists.basis[:3].T @ turns


def unbiased(pull: np.ndarray, freedom: float) -> np.ndarray:
    """Shrinking every turn shrinks its noise too, which is no evidence.

    `freedom` is the number of degrees of freedom in which the cycles see the steps' turns.
    """
    return pull - freedom * np.eye(TERMS)[0]


class DriftInformation:
    """What some steps would tell of either drift, were each one's error known. At level 1."""

    def __init__(self, steps: Shapes) -> None:
        twists = steps.sender.twists
        turning = np.count_nonzero(twists.part == 0)
        whitening = np.linalg.inv(steps.root[:, :turning, :turning]) @ twists.basis[:3, :turning].T
        self._of_turns = (transposed(whitening) @ whitening).reshape(-1, 9)
        self._squared_lengths = _drift_lengths(steps.edges, steps.sender.step) ** 2

    def summed(self, counted: np.ndarray) -> np.ndarray:
        """(2, 3, 3), over the steps that a mask marks."""
        return (self._squared_lengths * counted @ self._of_turns).reshape(2, 3, 3)


def _visible_axes(information: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """(3, 3): the axes about which cycles see a drift best and worst, as columns.

    Each is as long as the root of the share that they see: their `information` over the `whole`.
    On level ground a drift in pitch bends the map into a bowl, in which all loops still close. The
    thousandth of it that shows is drowned by the odometry's other errors.
    """
    seen, axes = np.linalg.eigh(information)
    all_of_it = diagonals(axes.T @ whole @ axes) + 1e-12 * whole.trace() + 1e-300
    return axes * np.sqrt(np.clip(seen, 0, all_of_it) / all_of_it)


class Hypotheses:
    """Every combination of absent, usual and gross terms, weighed on their normal equations.

    A hypothesis is a root of the terms' prior covariance. A drift's is narrow about an axis that
    the cycles hardly see. Every hypothesis but "none" costs `surcharge` more.
    """

    def __init__(
        self,
        information: np.ndarray,
        pull: np.ndarray,
        whole_drift: np.ndarray,
        step: float,
        surcharge: float,
    ) -> None:
        axes = np.eye(TERMS)
        for drift, whole in zip((BY_WAY, BY_STEP), whole_drift, strict=True):
            axes[drift, drift] = _visible_axes(information[drift, drift], whole)
        sigmas = np.choose(_SIZES, [0, _USUAL, _gross_sigmas(step)])
        self._roots = transposed(axes.T[_TERMS]) * sigmas[:, None]
        self._information, self._costs = information, _COSTS + surcharge * (_COSTS > 0)
        # In units of its prior, each hypothesis has normal equations of its own four terms.
        along_axes = (axes.T @ information @ axes)[_TERMS[:, :, None], _TERMS[:, None]]
        self._normal = sigmas[:, :, None] * along_axes * sigmas[:, None] + np.eye(AT_ONCE)
        pulls = sigmas * (pull @ axes)[_TERMS]
        estimates = np.linalg.solve(self._normal, pulls[:, :, None])[:, :, 0]
        gains = ((pulls * estimates).sum(axis=1) - np.linalg.slogdet(self._normal)[1]) / 2
        # With turns scaled freely, any two places that face a round angle apart could meet.
        too_far = np.abs(sigmas[:, 0] * estimates[:, 0]) > priors.MOST_TURN_SCALE
        self._log_odds = np.where(too_far, -np.inf, gains - self._costs)

    def best(self) -> tuple[np.ndarray, float]:
        """The likeliest hypothesis, and its prior cost."""
        best, root = self._log_odds.argmax(), OFF.copy()
        root[:, :AT_ONCE] = self._roots[best]
        return root, float(self._costs[best])

    def averaged(self) -> tuple[np.ndarray, np.ndarray]:
        """The one Gaussian prior whose estimate is the mean of theirs, weighted by evidence.

        Unlike the best hypothesis, it does not jump when the data change a little. The second
        result says how far each term is proven: from 0 at even odds or worse, up to 1.
        """
        chances = softmax(self._log_odds - _MANY_WAYS_NATS * _HAS_DRIFT)
        posteriors = self._roots @ np.linalg.solve(self._normal, transposed(self._roots))
        posterior = np.tensordot(chances, posteriors, 1)
        prior = np.linalg.solve(np.eye(TERMS) - posterior @ self._information, posterior)
        present = np.repeat([chances @ _HAS_SCALE, chances @ _HAS_DRIFT], [1, TERMS - 1])
        return _root(prior), np.maximum(2 * present - 1, 0)


def with_usual_drift(spreads: np.ndarray, sigmas: np.ndarray, steps: Shapes) -> np.ndarray:
    """Real odometry always drifts a little, also where the loops cannot prove it.

    A front-end drifts less if its noise levels `sigmas` are low, and less about its surer axes.
    """
    rad_per_m = sigmas[ODOMETRY] * priors.USUAL_RAD[ODOMETRY] / steps.sender.step
    rate = min(priors.DRIFT_RAD_PER_M, priors.DRIFT_PER_NOISE * rad_per_m)
    axes = np.median(((steps.sender.twists.basis[:3] @ steps.root) ** 2).sum(axis=2), axis=0)
    usual = OFF.copy()
    usual[BY_WAY, BY_WAY] = np.diag(rate**2 * np.minimum(axes / axes.mean(), 1))
    return _root(spreads @ spreads.T + usual)


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root, which a singular matrix has too, and which changes smoothly with it."""
    variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T


def corrected(edges: Edges, kinds: np.ndarray | int, terms: np.ndarray, step: float) -> Edges:
    """The edges with the systematic error taken out."""
    if not terms.any():
        return edges
    turns = terms[0] * so3.log(edges.i_R_j) * (edges.doubt[0] == 0)
    turns += np.c_[terms[BY_WAY], terms[BY_STEP]] @ _drift_lengths(edges, step)
    return replace(edges, i_R_j=so3.multiply(edges.i_R_j, so3.exp(-turns * (kinds != LOOP))))
