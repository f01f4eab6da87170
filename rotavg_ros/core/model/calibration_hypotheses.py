"""Which calibration the cycles show: Bayesian model selection, and model averaging.

With the poses eliminated, the calibration c has the log likelihood g'c - c'Hc / 2, for a gradient g
and an information H. A hypothesis says that each term is absent, usual or gross, which is a prior
c = A u with u ~ N(0, I). Its log evidence is

    g'A N^-1 A'g / 2 - log det N / 2,    N = A'HA + I

Drift is taken about the axes that the cycles see best and worst. Its prior variance about each is
cut to the share of it that they see at all. On level ground a drift in pitch bends the map into a
bowl, in which all loops still close; the thousandth that shows is drowned by other errors.
"""

from itertools import product

import numpy as np
from scipy.special import logsumexp, softmax

from rotavg_ros.core.algebra.twists import diagonals, transposed
from rotavg_ros.core.measurements.edge_table import ODOMETRY, ROTATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import (
    DRIFT_BY_STEP,
    DRIFT_BY_WAY,
    TERMS,
    TURN_SCALE,
    symmetric_sqrt,
)
from rotavg_ros.core.model.edge_noise import STEP_ROTATION
from rotavg_ros.core.model.modelled_edges import ModelledEdges

TERMS_AT_ONCE = 4  # in one hypothesis: the turn scale, and one of the two drifts
_ABSENT, _USUAL, _GROSS = range(3)


def _every_hypothesis() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each one's terms, (h, 4); their sizes, (h, 4); and its prior cost in nats."""
    by_way = np.array(list(product((_ABSENT, _USUAL, _GROSS), repeat=TERMS_AT_ONCE)))
    by_step = by_way[by_way[:, 1:].any(axis=1)]
    sizes = np.r_[by_way, by_step]
    is_by_step = np.arange(len(sizes)) >= len(by_way)
    terms = np.where(is_by_step[:, None], [0, 4, 5, 6], [0, 1, 2, 3])
    present = sizes != _ABSENT
    # Drifts about several axes have one cause, so they cost less than their number.
    counts = present[:, 0] + present[:, 1:].sum(axis=1) ** 0.5 + (sizes == _GROSS).sum(axis=1)
    # At an even pace the two drifts look alike. Then it is taken to be the one by the way.
    return terms, sizes, hyper.CALIBRATION_NATS * (counts + is_by_step)


_TERMS, _SIZES, _COSTS = _every_hypothesis()
_HAS_SCALE, _HAS_DRIFT = _SIZES[:, 0] != _ABSENT, _SIZES[:, 1:].any(axis=1)
# In an average there are many ways to drift. Together they get the odds of one term.
_MANY_WAYS_NATS = logsumexp(-_COSTS[_HAS_DRIFT & ~_HAS_SCALE]) + hyper.CALIBRATION_NATS
_USUAL_SIGMAS = np.array([hyper.TURN_SCALE, *[hyper.DRIFT_RAD_PER_M] * 3])


def _gross_sigmas(edges: ModelledEdges, levels: np.ndarray) -> np.ndarray:
    """A poor gyroscope's bias may be all of a step's error, if that is both stated and seen."""
    level = min(edges.stated_levels[ROTATION, ODOMETRY], levels[STEP_ROTATION])
    per_step = max(hyper.GROSS_DRIFT_RAD_PER_STEP, level * hyper.USUAL_RAD[ODOMETRY])
    drift = max(per_step / edges.motion.step_length, hyper.DRIFT_RAD_PER_M)
    return np.array([hyper.GROSS_TURN_SCALE, *[drift] * 3])


def gross_prior(edges: ModelledEdges, levels: np.ndarray) -> np.ndarray:
    """The widest hypothesis with a drift by the way."""
    return np.diag(np.r_[_gross_sigmas(edges, levels), np.zeros(TERMS - TERMS_AT_ONCE)])


def _visible_axes(information: np.ndarray, direct_information: np.ndarray) -> np.ndarray:
    """(3, 3): a drift's axes as columns, each as long as the root of the share that cycles see."""
    seen, axes = np.linalg.eigh(information)
    whole = diagonals(axes.T @ direct_information @ axes)
    whole = whole + 1e-12 * direct_information.trace() + 1e-300  # A plane has no pitch at all.
    return axes * np.sqrt(np.clip(seen, 0, whole) / whole)


class CalibrationHypotheses:
    """All of them, weighed. Each but "no calibration" costs `surcharge` nats more."""

    def __init__(
        self,
        information: np.ndarray,
        gradient: np.ndarray,
        direct_drift_information: np.ndarray,
        edges: ModelledEdges,
        levels: np.ndarray,
        surcharge: float,
    ) -> None:
        axes = np.eye(TERMS)
        drifts = DRIFT_BY_WAY, DRIFT_BY_STEP
        for drift, direct in zip(drifts, direct_drift_information, strict=True):
            axes[drift, drift] = _visible_axes(
                information[drift, drift], direct / levels[STEP_ROTATION] ** 2
            )
        sigmas = np.choose(_SIZES, [0, _USUAL_SIGMAS, _gross_sigmas(edges, levels)])
        self._information = information
        self._priors = transposed(axes.T[_TERMS]) * sigmas[:, None]  # A, (h, 7, 4)
        self._costs = np.where(_COSTS > 0, _COSTS + surcharge, 0.0)

        along_axes = (axes.T @ information @ axes)[_TERMS[:, :, None], _TERMS[:, None]]
        self._normal = sigmas[:, :, None] * along_axes * sigmas[:, None] + np.eye(TERMS_AT_ONCE)
        gradients = sigmas * (gradient @ axes)[_TERMS]
        estimates = np.linalg.solve(self._normal, gradients[:, :, None])[:, :, 0]
        fit = (gradients * estimates).sum(axis=1)
        log_evidence = (fit - np.linalg.slogdet(self._normal)[1]) / 2
        turn_scales = sigmas[:, TURN_SCALE] * estimates[:, TURN_SCALE]
        possible = np.abs(turn_scales) <= hyper.MOST_TURN_SCALE
        self._log_odds = np.where(possible, log_evidence - self._costs, -np.inf)

    def best(self) -> tuple[np.ndarray, float]:
        """The likeliest hypothesis as a calibration prior, and its cost in nats."""
        best = self._log_odds.argmax()
        prior = np.zeros((TERMS, TERMS))
        prior[:, :TERMS_AT_ONCE] = self._priors[best]
        return prior, float(self._costs[best])

    def averaged(self) -> tuple[np.ndarray, np.ndarray]:
        """The one prior whose estimate is the mean of theirs, weighted by their probabilities.

        Unlike the best hypothesis, it does not jump when the data change a little. The second
        result, (7,), says how far each term is proven: from 0 at even odds or worse, up to 1.
        """
        probabilities = softmax(self._log_odds - _MANY_WAYS_NATS * _HAS_DRIFT)
        posteriors = self._priors @ np.linalg.solve(self._normal, transposed(self._priors))
        posterior = np.tensordot(probabilities, posteriors, 1)
        prior = np.linalg.solve(np.eye(TERMS) - posterior @ self._information, posterior)
        scale, drift = probabilities @ _HAS_SCALE, probabilities @ _HAS_DRIFT
        present = np.repeat([scale, drift], [1, TERMS - 1])
        return symmetric_sqrt(prior), np.maximum(2 * present - 1, 0)
