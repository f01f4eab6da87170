"""The fast update: take new edges into the last solution, whatever its refinement gained.

A solution is an optimum, so its edges pull no further. Only the new edges' residuals drive a step,
and the old edges answer through the Laplacian alone.
"""

from dataclasses import dataclass

import numpy as np

from rotavg_ros.core import so3
from rotavg_ros.core.calibration import corrected
from rotavg_ros.core.config import Config
from rotavg_ros.core.edges import LOOP, Edges
from rotavg_ros.core.irls import LIGHTEST
from rotavg_ros.core.laplacian import Laplacian
from rotavg_ros.core.losses import irls_weights
from rotavg_ros.core.noise import Noise, reach
from rotavg_ros.core.online.growing import GrowingInverse
from rotavg_ros.core.poses import Poses
from rotavg_ros.core.solution import Solution
from rotavg_ros.core.trees import components, keep_connected

_CHUNK = 12  # edges that are tested and solved together
_RUN_REACH = 30  # keyframes between rejected edges that can belong to one run


@dataclass
class _Run:
    """Rejected edges from one place that ask for the same turn."""

    i: int
    j: int
    turn: np.ndarray
    rows: list[int]


class Tracker:
    """Carries a `Solution` forward. `poses` and `weights` are replaced, never changed in place."""

    def __init__(self, solution: Solution, edges: Edges) -> None:
        self.solution, self.poses, self.weights = solution, solution.poses, solution.weights
        self.iterations = solution.iterations
        self.dissent: list[int] = []  # the longest run of rejected edges
        self._noise, self._step_variance = solution.noise, solution.noise.step_variance(edges)
        self._runs: list[_Run] = []
        rows = keep_connected(
            self.poses.size, edges.i, edges.j, self.weights > 0, edges.j - edges.i
        )
        held = edges[rows]
        self._i, self._j, self._metric = held.i, held.j, held.metric
        self._stiffness = self._floored(np.maximum(self.weights[rows], 0.01), held)
        self._inverses: list[GrowingInverse] = []

    def prepare(self) -> None:
        """Factor afresh. `advance` does so when it must; calling this takes that off its path."""
        laplacian = Laplacian(self.poses.size, self._i, self._j)
        rows = self._stiffness[: 1 + self._metric.any()]
        self._inverses = [GrowingInverse(laplacian, row) for row in rows]

    def advance(
        self, edges: Edges, tail: Poses, first_edges: np.ndarray, joins: bool, config: Config
    ) -> None:
        """Take in the unseen edges, and the keyframes that `first_edges` have put at `tail`."""
        seen, known = len(self.weights), self.poses.size
        new, weights = corrected(edges[seen:], self.solution.drift), np.zeros(len(edges) - seen)
        steps = first_edges[first_edges >= 0] - seen
        weights[steps] = 1
        self.poses = Poses(
            *(np.concatenate(pair, axis=1) for pair in zip(self.poses, tail, strict=True))
        )
        if len(steps):
            self._extend(new[steps], known, edges)
        if joins:
            self._join(new, weights)
        closing, self.iterations = np.flatnonzero(weights == 0), 0
        near = closing[new.kinds[closing] != LOOP]
        if len(near) > _CHUNK:
            weights[near] = self._close_short_cycles(new[near], config)
            closing = np.setdiff1d(closing, near)
        for start in range(0, len(closing), _CHUNK):
            rows = closing[start : start + _CHUNK]
            weights[rows] = self._close_cycles(new[rows], config)
        self.weights = np.concatenate([self.weights, weights])
        if not weights.all():
            rejected = np.flatnonzero(weights == 0)
            self._note_dissent(new[rejected], seen + rejected)

    def _extend(self, steps: Edges, known: int, edges: Edges) -> None:
        if not len(self.solution.weights):
            self._noise = Noise.prior(edges)
        stiffness = self._hold(steps, np.ones(len(steps)))
        chain = known + len(steps) == self.poses.size and (steps.j - steps.i == 1).all()
        if chain and self._inverses and self._inverses[0].has_room(len(steps), 0):
            for inverse, row in zip(self._inverses, stiffness, strict=False):
                inverse.extend(row)
        else:
            self._inverses = []

    def _join(self, new: Edges, weights: np.ndarray) -> None:
        """An edge between two components closes no cycle: move the later one to fit it."""
        root = components(self.poses.size, self._i, self._j)
        for row in np.flatnonzero(root[new.i] != root[new.j]):
            edge = new[row : row + 1]
            near, far = root[edge.i[0]], root[edge.j[0]]
            if near != far:
                move = self.poses.take(edge.i) @ edge.measured @ self.poses.take(edge.j).inverse()
                moved, later = (
                    (move if far > near else move.inverse()) @ self.poses,
                    root == max(near, far),
                )
                self.poses = Poses(
                    np.where(later, moved.R, self.poses.R), np.where(later, moved.t, self.poses.t)
                )
                root[later], weights[row], self._inverses = min(near, far), 1, []
                self._hold(edge, np.ones(1))

    def _floored(self, weights: np.ndarray, edges: Edges) -> np.ndarray:
        stiffness = weights / self._noise.variances(edges)
        stiffness[1] *= edges.metric
        return np.maximum(stiffness, LIGHTEST / self._noise.usual[:, :1])

    def _hold(self, edges: Edges, weights: np.ndarray) -> np.ndarray:
        stiffness = self._floored(weights, edges)
        if not self._metric.any() and edges.metric.any():
            self._inverses = []
        self._i, self._j = np.concatenate([self._i, edges.i]), np.concatenate([self._j, edges.j])
        self._metric = np.concatenate([self._metric, edges.metric])
        self._stiffness = np.concatenate([self._stiffness, stiffness], axis=1)
        return stiffness

    def _close_short_cycles(self, near: Edges, config: Config) -> np.ndarray:
        """Many near edges in one step. Their cycles' variance is about that of the edge again."""
        own, turns = self._noise.variances(near), near.rotation_residuals(self.poses.R)
        passed = (near.squared_residuals(self.poses) / own).max(axis=0) <= 2 * config.gate**2
        near, turns, own = near[passed], turns[:, passed], own[:, passed]
        robust = irls_weights(config.cost, np.sqrt(so3.squared_norm(turns)), 4 * own[0] ** 0.5, 1)
        weights = np.zeros(len(passed))
        weights[passed] = np.minimum(robust, 1)
        if len(near):
            pulls = self._hold(near, weights[passed])[0] * turns
            self.prepare()
            self._move(self._inverses[0].solve(self._gather(pulls, near.i, near.j)), near)
            self.iterations += 1
        return weights

    def _close_cycles(self, edges: Edges, config: Config) -> np.ndarray:
        """Weigh the cycles that the edges close, average rotations, place positions."""
        if not self._inverses or not self._inverses[0].has_room(0, len(edges)):
            self.prepare()
        turns = edges.rotation_residuals(self.poses.R)
        own = self._noise.variances(edges)
        potentials = [inverse.potentials(edges.i, edges.j) for inverse in self._inverses]
        passed = self._test(edges, turns, own, potentials, config.gate)
        weights = np.zeros(len(edges))
        if not passed.all():
            if not passed.any():
                return weights
            edges, turns, own = edges[passed], turns[:, passed], own[:, passed]
            potentials = [rows[passed] for rows in potentials]
        couplings = [rows[:, edges.j] - rows[:, edges.i] for rows in potentials]
        pulls, weights[passed] = self._average(turns, own[0], couplings[0], config.cost)
        inverses, stiffness = self._inverses, self._hold(edges, weights[passed])
        for inverse, *terms in zip(inverses, potentials, couplings, stiffness, strict=False):
            inverse.add(*terms)
        if not self._inverses:
            self.prepare()
        self._move(pulls @ potentials[0], edges)
        return weights

    def _test(
        self,
        edges: Edges,
        turns: np.ndarray,
        own: np.ndarray,
        potentials: list[np.ndarray],
        gate: float,
    ) -> np.ndarray:
        """Test each edge against all paths between its ends at once: their effective resistance."""
        rows = np.arange(len(edges))
        path = [x[rows, edges.j] - x[rows, edges.i] for x in potentials]
        allowance = reach(gate, 1) ** 2 * self._noise.allowance(path[0], self._step_variance)
        passed = so3.squared_norm(turns) / 3 <= gate**2 * own[0] + allowance * path[0]
        if len(path) == 2 and passed.any():
            shift = so3.squared_norm(edges.translation_residuals(self.poses)) / 3
            excess = shift - gate**2 * own[1] - allowance * path[1]
            for k in np.flatnonzero(passed & (excess > 0)):
                # Each edge's doubt about its rotation moves the far end by its lever arm.
                x, world_t = potentials[0][k], self.poses.t
                doubt = self._stiffness[0] * (x[self._j] - x[self._i]) ** 2
                levers = so3.squared_norm(world_t - world_t[:, edges.j[k], None])[self._j]
                passed[k] = excess[k] <= allowance[k] * 2 / 3 * (doubt @ levers)
        return passed

    def _average(
        self, turns: np.ndarray, variances: np.ndarray, coupling: np.ndarray, cost: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """IRLS over the new edges' weights, in their own small space: their pulls and weights."""
        weights, noise = np.ones(len(variances)), 3 * np.sqrt(variances)
        for iteration in range(1, 11):
            compliance = variances / weights
            pulls = np.linalg.solve(coupling + np.diag(compliance), turns.T).T
            left = np.sqrt(so3.squared_norm(pulls)) * compliance
            update = np.clip(irls_weights(cost, left, noise, iteration), LIGHTEST, 1)
            if np.abs(update - weights).max() < 0.02:
                break
            weights = update
        self.iterations += iteration
        return pulls, weights

    def _move(self, turns: np.ndarray, new: Edges) -> None:
        """Turn every keyframe, then place positions with the orientations fixed."""
        change, world_t = so3.exp(turns), self.poses.t
        self.poses = Poses(so3.multiply(change, self.poses.R), world_t)
        if len(self._inverses) == 2:
            i, j = self._i, self._j
            steps = world_t.take(j, axis=1) - world_t.take(i, axis=1)
            residuals = so3.rotate(change.take(i, axis=1), steps) - steps
            residuals[:, -len(new) :] = new.translation_residuals(self.poses)
            shifts = self._inverses[1].solve(self._gather(self._stiffness[1] * residuals, i, j))
            self.poses = Poses(self.poses.R, world_t + shifts)

    def _gather(self, pulls: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        count = self.poses.size
        return np.array([np.bincount(j, row, count) - np.bincount(i, row, count) for row in pulls])

    def _note_dissent(self, edges: Edges, rows: np.ndarray) -> None:
        """Follow runs of rejected edges that agree: a long one calls for a full review."""
        turns, variances = edges.rotation_residuals(self.poses.R).T, self._noise.variances(edges)[0]
        for row, i, j, turn, variance in zip(rows, edges.i, edges.j, turns, variances, strict=True):
            self._runs = [run for run in self._runs[-64:] if abs(run.j - j) <= _RUN_REACH]
            for run in self._runs:
                if (
                    abs(run.i - i) <= _RUN_REACH
                    and so3.squared_norm(run.turn - turn) < 50 * variance
                ):
                    run.i, run.j, run.turn = i, j, turn
                    run.rows.append(row)
                    break
            else:
                self._runs.append(run := _Run(i, j, turn, [row]))
            self.dissent = max(self.dissent, run.rows, key=len)
