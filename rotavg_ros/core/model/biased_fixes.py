"""Priors as the refinement's factors, with each receiver's bias (receiver_bias.py) as states."""

from dataclasses import dataclass, replace

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model.factors import SensorFactors, StateJacobian, cauchy_weights
from rotavg_ros.core.model.prior_factors import PriorFactors
from rotavg_ros.core.model.solution import Estimate, WorldAlignment


@dataclass(frozen=True, eq=False)
class BiasedFixes(PriorFactors):
    """One receiver's. The `table` has their white noise."""

    name: str = ""  # of the states b
    sigmas: np.ndarray | float = 1.0  # (m, 3): S

    def first_states(self, poses: Poses) -> dict[str, np.ndarray]:
        return {self.name: self.table.residuals(poses)[:, 3:] / self.sigmas}

    def residuals(self, estimate: Estimate) -> np.ndarray:
        residuals = super().residuals(estimate)
        residuals[:, 3:] -= self.sigmas * estimate.states[self.name]
        return residuals

    def state_jacobians(self, estimate: Estimate) -> list[StateJacobian]:
        matrices = np.eye(6)[:, 3:] * np.asarray(self.sigmas)[:, None]
        return [StateJacobian(self.name, np.arange(len(self)), matrices)]

    def robust_weights(self, squared_errors: np.ndarray, width: float) -> np.ndarray:
        """Verdicts go by the whole error, and not by its white part."""
        return cauchy_weights(squared_errors, width)


@dataclass(frozen=True, eq=False)
class BiasChain(SensorFactors):
    """Each fix's bias follows from the one before. It bears on no keyframe."""

    name: str
    kept: np.ndarray  # (m,): f; zero for the first

    def residuals(self, estimate: Estimate) -> np.ndarray:
        biases = estimate.states[self.name]
        return self.kept[:, None] * np.roll(biases, 1, axis=0) - biases

    def jacobians(self, estimate: Estimate) -> np.ndarray:
        return np.zeros((len(self), 1, 3, 6))

    def state_jacobians(self, estimate: Estimate) -> list[StateJacobian]:
        rows, identities = np.arange(len(self)), np.tile(np.eye(3), (len(self), 1, 1))
        return [
            StateJacobian(self.name, rows, identities),
            StateJacobian(self.name, (rows - 1).clip(0), -self.kept[:, None, None] * identities),
        ]

    def whitening(self) -> np.ndarray:
        return np.eye(3) / np.sqrt(1 - self.kept**2)[:, None, None]


def with_whole_errors(priors: PriorTable, alignment: WorldAlignment) -> PriorTable:
    """At the learned levels, and with each one's bias as part of its noise."""
    table = priors.at_levels(alignment.levels)
    for rows, bias in alignment.biased(priors):
        whole = bias.in_all(priors[rows])
        table.whitening[rows] = whole.whitening
        table.position_covariances[rows] = whole.position_covariances
    return table


def prior_sensors(
    priors: PriorTable, factors: PriorFactors, alignment: WorldAlignment
) -> list[SensorFactors]:
    """From the `priors` as they were stated, and as `factors` with their whole errors."""
    sensors: list[SensorFactors] = []
    is_white = np.ones(len(priors), bool)
    for number, (rows, bias) in enumerate(alignment.biased(priors)):
        rows = rows[~factors.in_false_run[rows]]
        if len(rows):
            fixes, name = priors[rows], f"bias {number}"
            keyframes, kept = fixes.keyframe[:, None], np.exp(-bias.forgetting(fixes))
            kept[0] = 0
            white = BiasedFixes.of(bias.white(fixes), factors.gate)
            sensors.append(replace(white, name=name, sigmas=bias.sigmas_of(fixes)))
            sensors.append(BiasChain(keyframes, name, kept))
            is_white[rows] = False
    if is_white.any():
        sensors.insert(0, factors[is_white])
    return sensors
