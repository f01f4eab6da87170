"""A factor graph's normal equations at one estimate, factorised. It knows no sensor.

With whitened rows, the increment x and the calibration c = A u minimise

    |r - J x - E c|^2 + |u|^2

J'J is sparse, while E is dense but has only seven columns. So x is solved for r and for each column
of E. What that leaves, r~ and E~, gives c its own normal equations (the Schur complement):

    information H = E~'E~,    gradient g = E~'r~

Covariances come from the same factorisation: exactly for a few keyframes, and for all of them by
passing random unit noise through the solve.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_matrix

from rotavg_ros.core.algebra.cholesky import SparseCholesky
from rotavg_ros.core.algebra.multifrontal import MultifrontalCholesky
from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import TERMS, TURN_SCALE
from rotavg_ros.core.model.factors import Rows
from rotavg_ros.core.model.solution import Estimate
from rotavg_ros.core.refinement.factor_graph import FactorGraph
from rotavg_ros.core.refinement.states import StateColumns

_DAMPING = 2e-15  # of the diagonal: a few roundings, which keeps the matrix definite


class LeastSquares(NamedTuple):
    """The solutions for k right-hand sides at once."""

    twists: np.ndarray  # (unknowns, d, k), by slot
    states: np.ndarray  # (numbers, k), as in `StateColumns`
    residuals: np.ndarray  # (rows, d, k): what the solve leaves


class LinearSystem:
    def __init__(
        self, graph: FactorGraph, estimate: Estimate, weights: Sequence[np.ndarray]
    ) -> None:
        """`weights` has an array for each of the graph's `factors`."""
        self.graph, self.estimate = graph, estimate
        pairs = zip(graph.factors, weights, strict=True)
        self.linearizations = [factors.linearize(estimate, robust) for factors, robust in pairs]
        self.states = StateColumns(graph, self.linearizations, estimate.states)
        at_i, self.jacobians_j, columns = self._stacked_rows()
        at_j = self.jacobians_j
        if graph.first_keyframe_is_fixed:
            at_i[graph.i == 0] = 0
            if not graph.j.all():
                at_j = at_j * (graph.j > 0)[:, None, None]
        self._jacobians = at_i, at_j
        self._cholesky = self._factorized()
        self._solved = self._solve(columns)

        left = self._solved.residuals.reshape(-1, 1 + TERMS)
        self.information = left[:, 1:].T @ left[:, 1:]
        self.gradient = left[:, 1:].T @ left[:, 0]

    def calibration(self, prior: np.ndarray) -> np.ndarray:
        """The best one under a calibration prior."""
        calibration = self._through_posterior(prior, self.gradient @ prior)
        limit = hyper.MOST_TURN_SCALE
        calibration[TURN_SCALE] = np.clip(calibration[TURN_SCALE], -limit, limit)
        return calibration

    def residuals(self, calibration: np.ndarray) -> list[np.ndarray]:
        """What the increment leaves, whitened and weighted: (m, d) for each set of factors."""
        left = times(self._solved.residuals, np.r_[1, -calibration])
        pairs = zip(self.linearizations, self.graph.rows, strict=True)
        return [linearization.by_factor(left[rows]) for linearization, rows in pairs]

    def predicted_cost(self, calibration: np.ndarray) -> float:
        """After the increment, were the problem linear."""
        return float((times(self._solved.residuals, np.r_[1, -calibration]) ** 2).sum())

    def cost(self, estimate: Estimate) -> float:
        """The true one, with this system's weights."""
        return sum(linearization.cost(estimate) for linearization in self.linearizations)

    def increment(
        self, calibration: np.ndarray, residuals: list[np.ndarray]
    ) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
        """Each keyframe's twist, (n, d), and the change of each array of states."""
        combination = np.r_[1, -calibration]
        twists = times(self._solved.twists, combination)[self.graph.slot]
        for linearization, its_residuals in zip(self.linearizations, residuals, strict=True):
            linearization.fill_in(twists, its_residuals, calibration)
        return twists, self.states.by_name(self._solved.states @ combination)

    def covariance(self, keyframes: np.ndarray, maps: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """(d, d): of the sum of some unknown keyframes' twists, each through its one of `maps`."""
        size, slots = self.graph.space.size, self.graph.slot[keyframes]
        moves = (keyframes > 0) | (not self.graph.first_keyframe_is_fixed)
        selection = np.zeros((len(self.graph.unknowns), size, size))
        np.add.at(selection, slots[moves], transposed(maps[moves]))
        selection = np.pad(selection.reshape(-1, size), [(0, self.states.count), (0, 0)])
        by_calibration = (maps @ self._solved.twists[slots, :, 1:]).sum(axis=0)
        of_calibration = by_calibration @ self._through_posterior(prior, prior.T) @ by_calibration.T
        return selection.T @ self._cholesky.solve(selection) + of_calibration

    def sample(self, prior: np.ndarray, count: int, seed: int) -> LeastSquares:
        """Errors of the unknowns and their residuals, for `count` draws of all the noise."""
        rng = np.random.default_rng(seed)
        coins = rng.integers(0, 2, (*self.jacobians_j.shape[:2], count), np.int8)
        samples = self._solve((2 * coins - 1).astype(float))
        if prior.any():
            columns = self._solved.residuals[:, :, 1:].reshape(-1, TERMS)
            gradients = prior.T @ columns.T @ samples.residuals.reshape(-1, count)
            errors = self._through_posterior(prior, gradients + rng.normal(size=gradients.shape))
            for values, solved in zip(samples, self._solved, strict=True):
                values -= (solved[..., 1:].reshape(-1, TERMS) @ errors).reshape(values.shape)
        return samples

    def relative(self, twists: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """How far sampled `twists` take unknown keyframes j from where keyframes i put them."""
        slot, positions = self.graph.slot, self.estimate.poses.t
        carry = self.graph.space.shift(positions[:, j] - positions[:, i])
        return carry @ twists[slot[i]] - twists[slot[j]]

    def _stacked_rows(self) -> Rows:
        rows = [linearization.hand_over_rows() for linearization in self.linearizations]
        return rows[0] if len(rows) == 1 else Rows(*map(np.concatenate, zip(*rows, strict=True)))

    def _through_posterior(self, prior: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """A (A'HA + I)^-1 times `gradients`."""
        return prior @ np.linalg.solve(
            prior.T @ self.information @ prior + np.eye(TERMS), gradients
        )

    def _factorized(self) -> SparseCholesky | MultifrontalCholesky:
        graph, blocks = self.graph, self._normal_blocks()
        if not self.states.count and graph.supernodes:
            with suppress(np.linalg.LinAlgError):  # SuperLU bears a pivot that rounds below zero.
                return MultifrontalCholesky(graph.supernodes, blocks)
        shape = (len(graph.unknowns) * graph.space.size,) * 2
        normal = bsr_matrix((blocks, *graph.pattern), shape).tocsr().T
        del blocks  # The factorisation needs the room.
        if self.states.count:
            return SparseCholesky(self.states.bordering(normal, self._jacobians))
        return SparseCholesky(normal, "NATURAL", graph.space.size)  # The slots are in order.

    def _normal_blocks(self) -> np.ndarray:
        """Of J'J, in the graph's pattern."""
        graph, size = self.graph, self.graph.space.size
        at_i, at_j = self._jacobians
        coupling = transposed(at_i) @ at_j
        blocks = graph.into_blocks[0] @ coupling.reshape(len(coupling), -1)
        blocks += graph.into_blocks[1] @ transposed(coupling).reshape(len(coupling), -1)
        blocks = blocks.reshape(-1, size, size)
        diagonal = self._times_transposed_jacobian(at_i, at_j)
        blocks[graph.diagonal_blocks] = diagonal * (1 + _DAMPING * np.eye(size))
        if graph.first_keyframe_is_fixed:
            blocks[graph.diagonal_blocks[graph.slot[0]]] = np.eye(size)
        return blocks

    def _times_transposed_jacobian(self, for_i: np.ndarray, for_j: np.ndarray) -> np.ndarray:
        """From two arrays (rows, d, k), one for each end, to (unknowns, d, k)."""
        (into_i, into_j), (at_i, at_j) = self.graph.into_slots, self._jacobians
        sums = into_i @ (transposed(at_i) @ for_i).reshape(len(for_i), -1)
        sums += into_j @ (transposed(at_j) @ for_j).reshape(len(for_j), -1)
        return np.reshape(sums, (-1, *for_i.shape[1:]))

    def _solve(self, columns: np.ndarray) -> LeastSquares:
        """Least squares for whitened `columns`, (rows, d, k), which become the residuals."""
        gradients = self._times_transposed_jacobian(columns, columns)
        right_sides = gradients.reshape(-1, columns.shape[2])
        solution = self._cholesky.solve(self.states.with_gradients(right_sides, columns))
        twists, states = np.split(np.ascontiguousarray(solution), [len(right_sides)])
        twists = twists.reshape(gradients.shape)
        columns -= self._jacobians[0] @ twists.take(self.graph.slot_i, axis=0)
        columns -= self._jacobians[1] @ twists.take(self.graph.slot_j, axis=0)
        self.states.subtract_from(columns, states)
        return LeastSquares(twists, states, columns)
