"""One camera's unit of length: a state for each keyframe, its logarithm s, which walks at random.

    an edge from keyframe i:    z = exp(-s_i) R_i' (t_j - t_i) + noise
    a step from i to j:         s_j = s_i + trend + noise

The states are what is still to be added to `MotionStatistics.log_units`.
"""

from dataclasses import dataclass, replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.factors import SensorFactors, StateJacobian
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.solution import Estimate

LOG_UNIT, TREND = "log unit", "unit trend"  # the states' names
_FARTHEST = 15.0  # A line search may try any unit, and must not overflow.
_FIXED_UNIT = 1e-4  # as a sigma: without fixes, the first keyframe's unit is the map's


def first_units(keyframe_count: int) -> dict[str, np.ndarray]:
    return {LOG_UNIT: np.zeros((keyframe_count, 1)), TREND: np.zeros((1, 1))}


def in_estimated_units(edges: ModelledEdges, estimate: Estimate) -> ModelledEdges:
    if LOG_UNIT not in estimate.states:
        return edges
    units = np.exp(estimate.states[LOG_UNIT][edges.table.parents].clip(-_FARTHEST, _FARTHEST))
    by_axis = np.where(edges.space.part == TRANSLATION, units, 1.0)
    table = replace(edges.table, i_t_j=edges.table.i_t_j * units.T)
    return replace(edges, table=table, sqrt_covariance=edges.sqrt_covariance * by_axis[:, :, None])


@dataclass(frozen=True, eq=False)
class UnitWalk(SensorFactors):
    """One for each step."""

    applied: np.ndarray  # (m,): the change of `log_units` over it
    path_lengths: np.ndarray  # (m,), in steps
    sigmas: np.ndarray

    def residuals(self, estimate: Estimate) -> np.ndarray:
        before, after = estimate.states[LOG_UNIT][self.keyframes.T, 0]
        by_trend = self.path_lengths * estimate.states[TREND][0]
        return (by_trend - (after - before + self.applied))[:, None]

    def jacobians(self, estimate: Estimate) -> np.ndarray:
        return np.zeros((len(self), 2, 1, 6))

    def state_jacobians(self, estimate: Estimate) -> list[StateJacobian]:
        ones, (before, after) = np.ones((len(self), 1, 1)), self.keyframes.T
        return [
            StateJacobian(LOG_UNIT, before, -ones),
            StateJacobian(LOG_UNIT, after, ones),
            StateJacobian(TREND, np.zeros_like(before), -self.path_lengths[:, None, None]),
        ]

    def whitening(self) -> np.ndarray:
        return 1 / self.sigmas[:, None, None]


@dataclass(frozen=True, eq=False)
class UnitPrior(SensorFactors):
    """The first keyframe's unit, and the trend."""

    first_sigma: float

    def residuals(self, estimate: Estimate) -> np.ndarray:
        return -np.c_[estimate.states[LOG_UNIT][0], estimate.states[TREND][0]]

    def jacobians(self, estimate: Estimate) -> np.ndarray:
        return np.zeros((1, 1, 2, 6))

    def state_jacobians(self, estimate: Estimate) -> list[StateJacobian]:
        first, (of_unit, of_trend) = np.zeros(1, np.intp), np.eye(2)[:, None, :, None]
        return [StateJacobian(LOG_UNIT, first, of_unit), StateJacobian(TREND, first, of_trend)]

    def whitening(self) -> np.ndarray:
        return np.diag([1 / self.first_sigma, 1 / hyper.UNIT_TREND])[None]


def unit_factors(steps: ModelledEdges, is_measured: bool) -> list[SensorFactors]:
    """None for metric odometry. The unit `is_measured` if some sensor shows the map's size."""
    log_units = steps.motion.log_units
    if log_units is None:
        return []
    path_lengths = np.where(steps.is_loose, 0.0, steps.path_lengths)
    turns = so3.angle(steps.table.i_R_j)
    sharp_turns = turns**2 / (turns + hyper.STEP_RAD)  # In a gentle one, points stay in view.
    on_the_way = hyper.UNIT_WALK**2 * np.maximum(path_lengths, hyper.STANDING_STEPS)
    sigmas = np.sqrt(on_the_way + hyper.UNIT_WALK_IN_TURNS**2 * sharp_turns)
    sigmas[steps.is_loose] = hyper.NEW_UNIT
    applied = log_units[steps.j] - log_units[steps.i]
    return [
        UnitWalk(np.c_[steps.i, steps.j], applied, path_lengths, sigmas),
        UnitPrior(np.zeros((1, 1), np.intp), hyper.NEW_UNIT if is_measured else _FIXED_UNIT),
    ]
