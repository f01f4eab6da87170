"""Systematic odometry error: a scale on every turn, and a drift about three axes.

A step that turns by the rotation vector w over the length l is off by

    s w + l d + l' e

The *calibration* is these seven numbers: the turn scale s, the drift d that grows with the way
(unequal wheels), and the drift e that grows with the steps (a camera's bias in each frame, a
gyroscope's). l' is the typical step's length for any step that moves, so both drifts are in radians
per metre. A *calibration prior* is a square root, (7, 7), of their prior covariance.
"""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import lower_inverses, transposed
from rotavg_ros.core.measurements.edge_table import LOOP, ODOMETRY, ROTATION, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.edge_noise import STEP_ROTATION
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.motion import MotionStatistics

TERMS = 7
TURN_SCALE, DRIFT_BY_WAY, DRIFT_BY_STEP = 0, slice(1, 4), slice(4, 7)
NO_CALIBRATION = np.zeros(TERMS)
HELD_FIXED = np.zeros((TERMS, TERMS))  # as a prior: the calibration stays as it is


def _drift_lengths(edges: EdgeTable, step_length: float) -> np.ndarray:
    """(2, m): l and l'. A robot that stands does not drift, and neither does a guess."""
    lengths = np.where(edges.is_guess, 0.0, edges.lengths)
    at_typical_pace = step_length * np.abs(edges.j - edges.i)
    return np.array([lengths, np.minimum(lengths / hyper.STANDING_STEPS, at_typical_pace)])


def _turns(edges: EdgeTable) -> np.ndarray:
    """(3, m): w."""
    return np.where(edges.is_guess, 0.0, so3.log(edges.i_R_j))


def calibration_jacobians(edges: EdgeTable, motion: MotionStatistics) -> np.ndarray:
    """(m, d, 7): what a unit of each term adds to each edge, in the edge's own axes."""
    by_way, by_step = _drift_lengths(edges, motion.step_length)[:, :, None, None]
    turns = np.empty((len(edges), 3, TERMS))
    turns[:, :, TURN_SCALE] = _turns(edges).T
    turns[:, :, DRIFT_BY_WAY] = by_way * np.eye(3)
    turns[:, :, DRIFT_BY_STEP] = by_step * np.eye(3)
    return motion.space.basis[:3].T @ turns


def calibrated(
    edges: EdgeTable, kinds: np.ndarray | int, calibration: np.ndarray, step_length: float
) -> EdgeTable:
    """The edges with the systematic error taken out. Loops have none."""
    if not calibration.any():
        return edges
    drifts = np.c_[calibration[DRIFT_BY_WAY], calibration[DRIFT_BY_STEP]]
    errors = calibration[TURN_SCALE] * _turns(edges)
    errors += drifts @ _drift_lengths(edges, step_length)
    correction = so3.exp(np.where(kinds == LOOP, 0.0, -errors))
    return replace(edges, i_R_j=so3.multiply(edges.i_R_j, correction))


def with_usual_drift(prior: np.ndarray, levels: np.ndarray, steps: ModelledEdges) -> np.ndarray:
    """A wider prior: real odometry always drifts a little, also where loops cannot prove it.

    A front-end drifts less if its noise is low, and less about its surer axes.
    """
    noise_per_m = levels[STEP_ROTATION] * hyper.USUAL_RAD[ODOMETRY] / steps.motion.step_length
    sigma = min(hyper.DRIFT_RAD_PER_M, hyper.DRIFT_PER_NOISE * noise_per_m)
    about_axes = steps.space.basis[:3] @ steps.sqrt_covariance
    variances = np.median((about_axes**2).sum(axis=2), axis=0)
    shares = np.minimum(variances / variances.mean(), 1)
    usual = np.zeros((TERMS, TERMS))
    usual[DRIFT_BY_WAY, DRIFT_BY_WAY] = np.diag(sigma**2 * shares)
    return symmetric_sqrt(prior @ prior.T + usual)


def with_heading_drift(prior: np.ndarray, poses: Poses, motion: MotionStatistics) -> np.ndarray:
    """A wider prior, for `poses` in a world with z up. Biased fixes can prove no term.

    But the heading is what drifts in nearly all odometry, since gravity does not hold it.
    """
    up = so3.matrices(poses.R)[:, 2].mean(axis=0)
    drift = np.zeros(TERMS)
    drift[DRIFT_BY_WAY] = up * heading_drift_sigma(motion.step_length)
    return symmetric_sqrt(prior @ prior.T + np.outer(drift, drift))


def heading_drift_sigma(step_length: float) -> float:
    """In radians per metre. With long steps it is still well below a gross drift."""
    return min(hyper.HEADING_DRIFT_RAD_PER_M, hyper.GROSS_DRIFT_RAD_PER_STEP / 2 / step_length)


def symmetric_sqrt(covariance: np.ndarray) -> np.ndarray:
    """Unlike Cholesky's, it exists for a singular matrix too, and changes smoothly with it."""
    variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T


class DirectDriftInformation:
    """What steps would tell of either drift, were each one's error known."""

    def __init__(self, steps: ModelledEdges) -> None:
        axes = np.count_nonzero(steps.space.part == ROTATION)
        inverse = lower_inverses(steps.sqrt_covariance[:, :axes, :axes])
        whitening = inverse @ steps.space.basis[:3, :axes].T
        self._on_turns = (transposed(whitening) @ whitening).reshape(-1, 9)
        self._squared_lengths = _drift_lengths(steps.table, steps.motion.step_length) ** 2

    def of(self, counted: np.ndarray) -> np.ndarray:
        """(2, 3, 3): summed over the steps that a mask marks, at level 1."""
        return (self._squared_lengths * counted @ self._on_turns).reshape(2, 3, 3)
