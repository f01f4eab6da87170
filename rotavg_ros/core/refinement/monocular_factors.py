"""One camera's edges as factors: they also depend on their parents' units (unit_drift.py)."""

from copy import copy

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.twists import lower_inverses
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.model.factors import StateJacobian
from rotavg_ros.core.model.solution import Estimate
from rotavg_ros.core.model.unit_drift import LOG_UNIT, in_estimated_units
from rotavg_ros.core.refinement.between_factors import BetweenFactors, BetweenLinearization


class MonocularFactors(BetweenFactors):
    """Every keyframe must be `needed`, since each has a unit."""

    def linearize(self, estimate: Estimate, weights: np.ndarray) -> BetweenLinearization:
        return _MonocularLinearization(self, estimate, weights)


class _MonocularLinearization(BetweenLinearization):
    def __init__(self, factors: BetweenFactors, estimate: Estimate, weights: np.ndarray) -> None:
        self._as_given, scaled = factors.edges, copy(factors)
        scaled.edges = edges = in_estimated_units(factors.edges, estimate)
        scaled.whitening = lower_inverses(edges.sqrt_covariance)
        super().__init__(scaled, estimate, weights)

        # A larger unit shrinks the way between the two keyframes, as the edge would measure it.
        poses = estimate.poses
        ways = so3.rotate(
            so3.conjugate(poses.R[:, edges.j]), poses.t[:, edges.j] - poses.t[:, edges.i]
        )
        by_unit = np.zeros((len(edges), 6))
        by_unit[:, 3:] = -ways.T * edges.measured_parts[:, [TRANSLATION]]
        whitened = edges.whitened(by_unit, estimate.levels) * np.sqrt(weights)[:, None]
        self.state_jacobians = (StateJacobian(LOG_UNIT, edges.table.parents, whitened[:, :, None]),)

    def cost(self, estimate: Estimate) -> float:
        return self._cost_of(in_estimated_units(self._as_given, estimate), estimate)
