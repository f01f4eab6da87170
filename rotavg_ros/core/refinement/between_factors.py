"""The graph's edges as factors, with the odometry's calibration among their unknowns.

With r = log(T_j^-1 T_i Z) and a calibration c, an edge's error is r - E c. For twists dx in the
world's axes it changes by

    -J_l(r)^-1 R_j' (dx_j - S dx_i)

where J_l is the left Jacobian of exp, and S carries a twist from keyframe i to keyframe j. The rows
are the edges that stand alone, then the chains of steps (chains.py).
"""

from functools import cached_property

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import lower_inverses, times, times_transposed, transposed
from rotavg_ros.core.measurements.edge_table import LOOP
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import (
    TERMS,
    TURN_SCALE,
    DirectDriftInformation,
    calibration_jacobians,
)
from rotavg_ros.core.model.edge_noise import STEP_ROTATION
from rotavg_ros.core.model.factors import Factors, Linearization, Rows, cauchy_weights
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.noise_levels import LevelEvidence
from rotavg_ros.core.model.solution import Estimate
from rotavg_ros.core.refinement.chains import Chains, LinearizedChains


class BetweenFactors(Factors):
    """For `edges` whose first ones are the steps of `forest`.

    The keyframes in `needed` stay unknowns of the system. On the steps that nothing else bears on,
    those outside the mask `tested`, each term of the calibration acts by the share `extrapolated`.
    """

    def __init__(
        self,
        forest: Forest,
        edges: ModelledEdges,
        *,
        needed: np.ndarray,
        tested: np.ndarray,
        extrapolated: np.ndarray | float,
    ) -> None:
        self.forest, self.edges = forest, edges
        self.step_count = steps = len(forest.parent) - 1
        self.chains = chains = Chains(
            forest, edges, np.r_[edges.i[steps:], edges.j[steps:], needed]
        )
        self.alone = np.delete(np.arange(len(edges)), chains.steps)  # rows of `edges`
        i, j = np.r_[edges.i[self.alone], chains.i], np.r_[edges.j[self.alone], chains.j]
        self.keyframes = np.c_[i, j]
        self.whitening = lower_inverses(edges.sqrt_covariance[self.alone])  # at level 1
        self._tested = tested
        self._step_calibration = calibration_jacobians(edges.table[:steps], edges.motion)
        self._step_calibration[~tested] *= extrapolated

    @cached_property
    def direct_drift_information(self) -> np.ndarray:
        return DirectDriftInformation(self.edges[: self.step_count]).of(self._tested)

    def linearize(self, estimate: Estimate, weights: np.ndarray) -> "BetweenLinearization":
        return BetweenLinearization(self, estimate, weights)

    def first_weights(self, estimate: Estimate, width: float) -> np.ndarray:
        return np.ones(len(self.edges))

    def robust_weights(self, squared_errors: np.ndarray, width: float) -> np.ndarray:
        weights = cauchy_weights(squared_errors, width)
        weights[: self.step_count] = weights[: self.step_count].clip(hyper.LEAST_STEP_WEIGHT)
        weights[self.edges.table.forced] = 1
        return weights

    def calibration_jacobians(
        self, estimate: Estimate, residuals: np.ndarray, to_world: np.ndarray
    ) -> np.ndarray:
        """E, (m, d, 7), in each edge's axes."""
        edges, steps = self.edges, self.step_count
        jacobians = np.zeros((len(edges), edges.space.size, TERMS))
        jacobians[:steps] = self._step_calibration
        # The scale acts on the turns without their noise, or shrinking that would count for it.
        noise = residuals[:steps] - times(self._step_calibration, estimate.calibration)
        is_turn = edges.level_index[:steps] == STEP_ROTATION
        jacobians[:steps, :, TURN_SCALE] -= np.where(is_turn, noise, 0.0)
        near = steps + np.flatnonzero(edges.kinds[steps:] != LOOP)
        if len(near):
            jacobians[near] = self._over_steps(near, jacobians[:steps], estimate.poses, to_world)
        return jacobians

    def _over_steps(
        self, near: np.ndarray, of_steps: np.ndarray, poses: Poses, to_world: np.ndarray
    ) -> np.ndarray:
        """A near edge shares the systematic error of the steps that it spans: their sum."""
        edges, space, steps = self.edges, self.edges.space, self.step_count
        outward = np.where(edges.j[:steps] == np.arange(1, poses.size), 1, -1)[:, None, None]
        to_origin = space.shift(-poses.t[:, edges.j[:steps]]) @ to_world[:steps]
        by_keyframe = to_origin @ of_steps * outward
        sums = self.forest.from_root(np.concatenate([np.zeros_like(by_keyframe[:1]), by_keyframe]))
        from_origin = transposed(to_world[near]) @ space.shift(poses.t[:, edges.j[near]])
        return from_origin @ (sums[edges.j[near]] - sums[edges.i[near]])


class BetweenLinearization(Linearization):
    def __init__(self, factors: BetweenFactors, estimate: Estimate, weights: np.ndarray) -> None:
        edges, space, poses = factors.edges, factors.edges.space, estimate.poses
        alone, chained = factors.alone, factors.chains.steps
        self._factors, self._weights = factors, weights

        residuals, to_world = edges.linearize(poses)
        self._calibration_jacobians = factors.calibration_jacobians(estimate, residuals, to_world)
        columns = np.concatenate([residuals[:, :, None], self._calibration_jacobians], axis=2)
        inverse_levels = np.sqrt(weights)[:, None] / estimate.levels[edges.level_index]
        # J_l matters where one axis is far surer than another: a residual about one couples them.
        twists = np.where(edges.has_rotation[:, None], residuals, 0.0)

        self._chains = LinearizedChains(
            factors.chains,
            space,
            poses,
            to_world=to_world[chained] @ space.jacobian(twists[chained]),
            sqrt_covariance=edges.sqrt_covariance[chained] / inverse_levels[chained, None],
            columns=columns[chained],
        )
        whitening = factors.whitening * inverse_levels[alone, :, None]
        from_world = times_transposed(space.jacobian(-twists[alone]), to_world[alone])
        columns = np.concatenate([whitening @ columns[alone], self._chains.columns])
        at_j = np.concatenate([whitening @ from_world, self._chains.whitening])
        i, j = factors.keyframes.T
        at_i = at_j @ space.shift(poses.t[:, j] - poses.t[:, i])
        at_i *= -1
        self._rows = Rows(at_i, at_j, columns)

    def cost(self, estimate: Estimate) -> float:
        return self._cost_of(self._factors.edges, estimate)

    def _cost_of(self, edges: ModelledEdges, estimate: Estimate) -> float:
        systematic = times(self._calibration_jacobians, estimate.calibration)
        errors = edges.whitened(edges.residuals(estimate.poses) - systematic, estimate.levels)
        return float(self._weights @ (errors**2).sum(axis=1))

    def squared_errors_after(
        self, estimate: Estimate, residuals: np.ndarray | None
    ) -> np.ndarray | None:
        """The linear model's. Stiff edges are far off after any long increment, until the next."""
        return None if residuals is None else self._unweighted_squares(residuals).sum(axis=1)

    def by_factor(self, rows: np.ndarray) -> np.ndarray:
        alone = len(self._factors.alone)
        return self._by_edge(rows[:alone], self._chains.by_step(rows[alone:]))

    def fill_in(self, twists: np.ndarray, residuals: np.ndarray, calibration: np.ndarray) -> None:
        self._chains.fill_in(twists, residuals[self._factors.chains.steps], calibration)

    def degrees_of_freedom(self, sampled_rows: np.ndarray) -> np.ndarray:
        """Hutchinson's estimator of the diagonal of the projection onto the residuals."""
        alone, chained = np.split(sampled_rows, [len(self._factors.alone)])
        squares = np.einsum("mak,mak->ma", alone, alone) / alone.shape[2]
        return self._by_edge(squares, self._chains.mean_squares_by_step(chained))

    def level_evidence(
        self, residuals: np.ndarray, degrees_of_freedom: np.ndarray | None
    ) -> LevelEvidence:
        edges = self._factors.edges
        weights = edges.learning_weights[:, None]
        squares = weights * self._unweighted_squares(residuals)
        return LevelEvidence.summed(edges.level_index, squares, weights * degrees_of_freedom)

    def _unweighted_squares(self, residuals: np.ndarray) -> np.ndarray:
        return residuals**2 / self._weights[:, None]

    def _by_edge(self, of_alone: np.ndarray, of_chained: np.ndarray) -> np.ndarray:
        values = np.empty((len(self._factors.edges), of_alone.shape[1]))
        values[self._factors.alone] = of_alone
        values[self._factors.chains.steps] = of_chained
        return values
