"""Systematic odometry error: a factor on every turn, and a turn per metre about three axes.

Each is a hypothesis that must win on the score. The terms are in that order, four in all.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.twists import Twists, diagonals, transposed
from rotavg_ros.core.measurements.table import LOOP, ODOMETRY, Edges
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.shapes import Shapes

TERMS = 4
NONE = np.zeros(TERMS)
OFF = np.zeros((TERMS, TERMS))
USUAL = np.diag([priors.TURN_SCALE, *[priors.DRIFT_RAD_PER_M] * 3])
_CHOICES = np.array(list(product(range(3), repeat=TERMS)))
_COSTS = priors.CALIBRATION_NATS * (
    (_CHOICES[:, 0] > 0) + (_CHOICES[:, 1:] > 0).sum(axis=1) ** 0.5 + (_CHOICES == 2).sum(axis=1)
)


def gross(step: float) -> np.ndarray:
    """The widest hypothesis. A gyroscope's bias does not care how long a step is."""
    drift = max(priors.GROSS_DRIFT_RAD_PER_STEP / step, priors.DRIFT_RAD_PER_M)
    return np.diag([priors.GROSS_TURN_SCALE, *[drift] * 3])


def effects(edges: Edges, twists: Twists) -> np.ndarray:
    """What a unit of each term adds to each edge, in the edge's own axes, (m, size, 4)."""
    turns = np.empty((len(edges), 3, TERMS))
    turns[:, :, 0] = so3.log(edges.i_R_j).T
    turns[:, :, 1:] = np.sqrt(so3.squared_norm(edges.i_t_j))[:, None, None] * np.eye(3)
    return twists.basis[:3].T @ turns * (edges.doubt[0] == 0)[:, None, None]


def unbiased(pull: np.ndarray, freedom: float) -> np.ndarray:
    """Shrinking every turn shrinks its noise too, which is no evidence.

    `freedom` is the number of degrees of freedom in which the cycles see the steps' turns.
    """
    return pull - freedom * np.eye(TERMS)[0]


def choose(
    information: np.ndarray, pull: np.ndarray, step: float, surcharge: float = 0.0
) -> tuple[np.ndarray, float]:
    """The best hypothesis and its prior cost, given the terms' normal equations.

    A hypothesis is a root of the terms' prior covariance. Drift is taken about the axes that the
    loops see best and worst, so that a gross one about the first does not unleash the last.
    Every hypothesis but "none" costs `surcharge` more.
    """
    axes = np.eye(TERMS)
    axes[1:, 1:] = np.linalg.eigh(information[1:, 1:])[1]
    roots = axes * np.choose(_CHOICES, [NONE, diagonals(USUAL), diagonals(gross(step))])[:, None]
    lower = np.linalg.cholesky(transposed(roots) @ information @ roots + np.eye(TERMS))
    whitened = np.linalg.solve(lower, (pull @ roots)[..., None])
    gains = (whitened**2).sum(axis=(1, 2)) / 2 - np.log(diagonals(lower)).sum(axis=1)
    # With turns scaled freely, any two places that face a round angle apart could be made to meet.
    terms = roots @ np.linalg.solve(transposed(lower), whitened)
    costs = _COSTS + surcharge * (_COSTS > 0)
    best = np.argmax(
        np.where(np.abs(terms[:, 0, 0]) > priors.MOST_TURN_SCALE, -np.inf, gains - costs)
    )
    return roots[best], float(costs[best])


def with_usual_drift(spreads: np.ndarray, sigmas: np.ndarray, steps: Shapes) -> np.ndarray:
    """Real odometry always drifts a little, also where the loops cannot prove it.

    A front-end drifts less if its noise levels `sigmas` are low, and less about its surer axes.
    """
    rad_per_m = sigmas[ODOMETRY] * priors.USUAL_RAD[ODOMETRY] / steps.sender.step
    rate = min(priors.DRIFT_RAD_PER_M, priors.DRIFT_PER_NOISE * rad_per_m)
    axes = np.median(((steps.sender.twists.basis[:3] @ steps.root) ** 2).sum(axis=2), axis=0)
    usual = np.diag(np.r_[0, rate**2 * np.minimum(axes / axes.mean(), 1)] + 1e-24)
    return np.linalg.cholesky(
        spreads @ spreads.T + usual + 1e-14 * np.diag(diagonals(spreads @ spreads.T))
    )


def corrected(edges: Edges, kinds: np.ndarray | int, terms: np.ndarray) -> Edges:
    """The edges with the systematic error taken out."""
    if not terms.any():
        return edges
    turns = terms[0] * so3.log(edges.i_R_j)
    turns += terms[1:, None] * np.sqrt(so3.squared_norm(edges.i_t_j))
    turns *= (kinds != LOOP) & (edges.doubt[0] == 0)
    return replace(edges, i_R_j=so3.multiply(edges.i_R_j, so3.exp(-turns)))
