"""The fast update: take new edges into the last solution, whatever its refinement gained.

A solution is an optimum, so its edges pull no further. Only the new edges' residuals drive a step,
and the old edges answer through the Laplacian alone.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import components, keep_connected
from rotavg_ros.core.averaging.costs import irls_weights
from rotavg_ros.core.averaging.irls import LIGHTEST
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.table import LOOP, Edges
from rotavg_ros.core.model.calibration import corrected
from rotavg_ros.core.model.noise import Noise, reach
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.dissent import Dissent
from rotavg_ros.core.online.growing import GrowingInverse

_CHUNK = 12  # edges that are tested and solved together
_SAMPLE = 4 * _CHUNK


class Tracker:
    """Carries a `Solution` forward. `poses` and `weights` are replaced, never changed in place."""

    def __init__(self, solution: Solution, edges: Edges) -> None:
        self.solution, self.poses, self.weights = solution, solution.poses, solution.weights
        self.iterations = solution.iterations
        self.dissent = Dissent()
        if solution.unordered:  # A view graph is only ever solved whole.
            edges = edges[:0]
        weights = self.weights[: len(edges)]
        rows = keep_connected(self.poses.size, edges.i, edges.j, weights > 0, edges.j - edges.i)
        self._noise, self._step_variance = solution.noise, solution.noise.step_variance(edges)
        held = edges[rows]
        self._i, self._j, self._metric = held.i, held.j, held.metric
        self._stiffness = self._floored(np.maximum(weights[rows], 0.01), held)
        self._inverses: list[GrowingInverse] = []

    def prepare(self) -> None:
        """Factor afresh. `advance` does so when it must; calling this takes that off its path."""
        self._inverses = []  # Free the old factors first.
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
        self.poses = self.poses.followed_by(tail)
        if len(steps):
            self._extend(new[steps], known, edges)
        if joins:
            self._join(new, weights)
        self._close(new, weights, config)
        self.weights = np.concatenate([self.weights, weights])
        if not weights.all():
            rows = np.flatnonzero(weights == 0)
            variances = self._noise.variances(new[rows])[0]
            self.dissent.note(new[rows], seen + rows, self.poses.R, variances)

    def _close(self, new: Edges, weights: np.ndarray, config: Config) -> None:
        """Weigh the edges that have no weight yet.

        The exact test costs a solve per edge. Of a backlog, a sample is tested so; most of the
        others then fit as they stand, and go in together.
        """
        waiting, self.iterations = np.flatnonzero(weights == 0), 0
        while len(waiting):
            if len(waiting) > _CHUNK:
                edges = new[waiting]
                # A near edge's cycle has about its own variance again.
                allowed = self._noise.variances(edges) * np.where(edges.kinds == LOOP, 0.5, 2)
                fits = (edges.squared_residuals(self.poses) / allowed).max(axis=0) <= config.gate**2
                if fits.sum() > _CHUNK:
                    weights[waiting[fits]] = self._close_together(edges[fits], config.cost)
                    waiting = waiting[~fits]
            stride = -(-len(waiting) // _SAMPLE) or 1
            sample, waiting = waiting[::stride], np.delete(waiting, slice(None, None, stride))
            for start in range(0, len(sample), _CHUNK):
                rows = sample[start : start + _CHUNK]
                weights[rows] = self._close_cycles(new[rows], config)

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
                moved = (move if far > near else move.inverse()) @ self.poses
                later = root == max(near, far)
                self.poses = Poses(*map(np.where, (later, later), moved, self.poses))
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

    def _close_together(self, edges: Edges, cost: str) -> np.ndarray:
        """Take in many edges that nearly hold already, with one new factor and one step."""
        turns, noise = edges.rotation_residuals(self.poses.R), self._noise.variances(edges)[0]
        robust = irls_weights(cost, np.sqrt(so3.squared_norm(turns)), 4 * np.sqrt(noise), 1)
        weights = np.minimum(robust, 1)
        pulls = self._hold(edges, weights)[0] * turns
        self.prepare()
        self._move(self._inverses[0].solve(self._gather(pulls, edges.i, edges.j)), edges)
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
