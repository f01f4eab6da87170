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
from scipy.special import softmax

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


def _hypotheses() -> tuple[np.ndarray, np.ndarray]:
    """(h, 7): each term is absent (0), usual (1) or gross (2); and each one's prior cost."""
    sizes = list(product(range(3), repeat=AT_ONCE))
    by_way = [(scale, *drift, 0, 0, 0) for scale, *drift in sizes]
    by_step = [(scale, 0, 0, 0, *drift) for scale, *drift in sizes if any(drift)]
    choices = np.array(by_way + by_step)
    present = choices > 0
    counts = present[:, 0] + present[:, 1:].sum(axis=1) ** 0.5 + (choices == 2).sum(axis=1)
    # At an even pace the two drifts look alike. Then it is taken to be the first.
    return choices, priors.CALIBRATION_NATS * (counts + present[:, BY_STEP].any(axis=1))


_CHOICES, _COSTS = _hypotheses()
_USUAL = np.array([priors.TURN_SCALE, *[priors.DRIFT_RAD_PER_M] * 6])


def _gross_sigmas(step: float) -> np.ndarray:
    drift = max(priors.GROSS_DRIFT_RAD_PER_STEP / step, priors.DRIFT_RAD_PER_M)
    return np.array([priors.GROSS_TURN_SCALE, *[drift] * 6])


def gross(step: float) -> np.ndarray:
    """The widest hypothesis with a drift by the way."""
    return np.diag(_gross_sigmas(step) * (np.arange(TERMS) < AT_ONCE))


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


def drift_information(steps: Shapes, counted: np.ndarray) -> np.ndarray:
    """(2, 3, 3): on either drift, were the error of each `counted` step known. At level 1."""
    twists = steps.sender.twists
    turning = np.count_nonzero(twists.part == 0)
    whitening = np.linalg.inv(steps.root[:, :turning, :turning]) @ twists.basis[:3, :turning].T
    lengths = _drift_lengths(steps.edges, steps.sender.step) * counted
    rows = (whitening * lengths[:, :, None, None]).reshape(2, -1, 3)
    return transposed(rows) @ rows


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
        roots = axes * np.choose(_CHOICES, [NONE, _USUAL, _gross_sigmas(step)])[:, None]
        lower = np.linalg.cholesky(transposed(roots) @ information @ roots + np.eye(TERMS))
        posterior_roots = roots @ transposed(np.linalg.inv(lower))
        gains = ((pull @ posterior_roots) ** 2).sum(axis=1) / 2
        gains -= np.log(diagonals(lower)).sum(axis=1)
        self._information, self._roots = information, roots
        self._posteriors = posterior_roots @ transposed(posterior_roots)
        self._costs = _COSTS + surcharge * (_COSTS > 0)
        # With turns scaled freely, any two places that face a round angle apart could meet.
        too_far = np.abs(self._posteriors[:, 0] @ pull) > priors.MOST_TURN_SCALE
        self._chances = softmax(np.where(too_far, -np.inf, gains - self._costs))

    def best(self) -> tuple[np.ndarray, float]:
        """The likeliest hypothesis, and its prior cost."""
        best = self._chances.argmax()
        return self._roots[best], float(self._costs[best])

    def averaged(self) -> np.ndarray:
        """The one Gaussian prior whose estimate is the mean of theirs, weighted by evidence.

        Unlike the best hypothesis, it does not jump when the data change a little.
        """
        posterior = np.tensordot(self._chances, self._posteriors, 1)
        return _root(np.linalg.solve(np.eye(TERMS) - posterior @ self._information, posterior))

    def chances(self) -> np.ndarray:
        """For each term, that the odometry has it. Those of drift go together."""
        present = np.c_[_CHOICES[:, 0] > 0, _CHOICES[:, 1:].any(axis=1)]
        return np.repeat(self._chances @ present, [1, TERMS - 1])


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
