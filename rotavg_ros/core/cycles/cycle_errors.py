"""The errors of some cycles, and their covariances at any noise levels.

If all its edges are true, a cycle's error e is Gaussian with the covariance

    S = L D^2 L' + sum over levels s of s^2 P_s + (E A)(E A)'

The first term is the closing edge's own, with its levels in D. P_s is what the steps of level s
add along the path. E is the Jacobian for the calibration, and A its prior.
"""

from dataclasses import dataclass

import numpy as np

from rotavg_ros.core.algebra.twists import times, times_transposed, transposed
from rotavg_ros.core.model.calibration import HELD_FIXED
from rotavg_ros.core.model.edge_noise import STEP_LEVELS
from rotavg_ros.core.model.hyperparameters import DEFAULT_GATE
from rotavg_ros.core.model.mixture import Densities
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.noise_levels import LevelEvidence


@dataclass(frozen=True, eq=False)
class CycleErrors:
    """One row for each cycle, in the axes of the one of `edges` that closes it."""

    edges: ModelledEdges
    error: np.ndarray  # (m, d): e
    calibration_jacobians: np.ndarray  # (m, d, 7): E
    step_covariances: np.ndarray  # (m, 3, d, d): P_s, for each of STEP_LEVELS
    sqrt_covariance: np.ndarray  # (m, d, k): L, with the columns of all edges that are not steps
    level_index: np.ndarray  # (m, k)
    numerical_variances: np.ndarray  # (m, d): of rounding, linearisation, and one camera's unit
    from_world: np.ndarray  # (m, d, d): takes the twists of `PathSums` to these axes

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, rows: np.ndarray) -> "CycleErrors":
        return CycleErrors(*(getattr(self, name)[rows] for name in self.__match_args__))

    def own_covariance(self, levels: np.ndarray) -> np.ndarray:
        """(m, d, d): the part of S that no other cycle shares."""
        own = self._sqrt_covariance_at(levels)
        numerical = self.numerical_variances[:, None] * self.edges.space.identity
        return times_transposed(own, own) + numerical

    def covariance(
        self, levels: np.ndarray, calibration_prior: np.ndarray = HELD_FIXED
    ) -> np.ndarray:
        """(m, d, d): S."""
        systematic = self.calibration_jacobians @ calibration_prior
        of_steps = np.einsum("c,mcab->mab", levels[STEP_LEVELS] ** 2, self.step_covariances)
        return self.own_covariance(levels) + of_steps + times_transposed(systematic, systematic)

    def densities(
        self,
        levels: np.ndarray,
        calibration_prior: np.ndarray = HELD_FIXED,
        gate: float = DEFAULT_GATE,
    ) -> Densities:
        """Of each cycle on its own."""
        covariance = self.covariance(levels, calibration_prior)
        return Densities.of(self.error, covariance, self.edges, levels, gate)

    def level_evidence(self, levels: np.ndarray, weights: np.ndarray) -> LevelEvidence:
        """What the cycles say about the levels, taken as true and as independent."""
        information = np.linalg.inv(self.covariance(levels)) * weights[:, None, None]
        multipliers = times(information, self.error) / np.sqrt(weights + 1e-300)[:, None]
        of_steps = LevelEvidence(
            np.einsum("ma,mcab,mb->c", multipliers, self.step_covariances, multipliers),
            np.einsum("mab,mcab->c", information, self.step_covariances),
        )
        return self.level_evidence_given(levels, multipliers, information, of_steps)

    def level_evidence_given(
        self,
        levels: np.ndarray,
        multipliers: np.ndarray,
        information: np.ndarray,
        of_steps: LevelEvidence,
    ) -> LevelEvidence:
        """`multipliers` is S^-1 e, and `information` the diagonal blocks of S^-1.

        `of_steps` has e'S^-1 P_s S^-1 e and the trace of S^-1 P_s, for each of STEP_LEVELS.
        """
        own = self._sqrt_covariance_at(levels)
        squares = times(transposed(own), multipliers) ** 2
        degrees_of_freedom = (own * (information @ own)).sum(axis=1)
        of_edges = LevelEvidence.summed(self.level_index, squares, degrees_of_freedom)
        at_levels = (values * levels[STEP_LEVELS] ** 2 for values in of_steps)
        return of_edges.plus(LevelEvidence.summed(STEP_LEVELS, *at_levels))

    def _sqrt_covariance_at(self, levels: np.ndarray) -> np.ndarray:
        return self.sqrt_covariance * levels[self.level_index][:, None]
