"""The least-squares problem over whole poses and the calibration terms."""

import numpy as np
from scipy.sparse import bsr_matrix, csc_matrix

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.factor import Factor
from rotavg_ros.core.algebra.laplacian import Laplacian, compress
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.measurements.table import LOOP
from rotavg_ros.core.model import calibration
from rotavg_ros.core.model.holding import TIGHT, Holding
from rotavg_ros.core.model.shapes import Shapes

_DAMPING = 2e-15  # a few roundings, which keeps the factor definite
_LONGEST_TURN = 0.7  # rad; the linear model does not hold for a longer step


class JointProblem:
    """Edges whose first ones are the steps of `forest`. Without priors, keyframe 0 stays put.

    Unless the calibration holds `everywhere`, it is kept to the steps that lie in a cycle.
    """

    def __init__(
        self,
        forest: Forest,
        shapes: Shapes,
        everywhere: bool = True,
        holding: Holding | None = None,
    ) -> None:
        self.forest, self.shapes, self.holding, count = forest, shapes, holding, len(forest.parent)
        # A prior is a row from its keyframe to itself.
        held = np.r_[holding.anchors.k, 0] if holding else np.zeros(0, np.intp)
        self.i, self.j = np.r_[shapes.edges.i, held], np.r_[shapes.edges.j, held]
        self.place = Laplacian(count, shapes.edges.i, shapes.edges.j).elimination_places()
        i, j = self.place[self.i], self.place[self.j]
        slots, *self.pattern = compress(count, i, j)
        self.diagonal = slots[-count:]
        self.at_ends = _summing(i, count), _summing(j, count)
        self.at_pairs = [_summing(s, len(self.pattern[0])) for s in np.split(slots[:-count], 2)]
        self.whitening = np.linalg.inv(shapes.root)
        self._effects = calibration.effects(shapes.edges[: count - 1], shapes.sender.twists)
        if not everywhere:
            loops = shapes.edges[shapes.kinds == LOOP]
            self._effects[forest.crossings(loops.i, loops.j, np.ones(len(loops)))[1:] < 0.5] = 0

    def effects(self, poses: Poses, axes: np.ndarray) -> np.ndarray:
        """What a unit of each calibration term adds to each edge, in the edge's axes.

        A near edge gets the sum of the steps that it spans, so only loops bear on the terms.
        """
        edges, twists, steps = self.shapes.edges, self.shapes.sender.twists, poses.size - 1
        own = np.zeros((len(edges), twists.size, calibration.TERMS))
        own[:steps] = self._effects
        near = steps + np.flatnonzero(self.shapes.kinds[steps:] != LOOP)
        if len(near):
            outward = np.where(edges.j[:steps] == np.arange(1, poses.size), 1, -1)[:, None, None]
            added = (
                twists.shift(-poses.t[:, edges.j[:steps]]) @ axes[:steps] @ own[:steps] * outward
            )
            sums = self.forest.from_root(np.concatenate([0 * added[:1], added]))
            back = transposed(axes[near]) @ twists.shift(poses.t[:, edges.j[near]])
            own[near] = back @ (sums[edges.j[near]] - sums[edges.i[near]])
        return own


def _summing(slots: np.ndarray, count: int) -> csc_matrix:
    return csc_matrix((np.ones(len(slots)), slots, np.arange(len(slots) + 1)), (count, len(slots)))


class System:
    """One linearisation, factored. Residuals are whitened, (m, size, k) for k problems at once.

    The priors' rows follow the edges', with Cauchy weights of that `width`.
    """

    def __init__(
        self,
        problem: JointProblem,
        poses: Poses,
        sigmas: np.ndarray,
        weights: np.ndarray,
        width: float = TIGHT,
    ) -> None:
        self.problem, self.poses, shapes = problem, poses, problem.shapes
        edges, twists = shapes.edges, shapes.sender.twists
        residual, axes = shapes.linearize(poses)
        scale = np.sqrt(weights)[:, None] / sigmas[shapes.level]
        whitening = problem.whitening * scale[:, :, None]
        self.at_j = whitening @ transposed(axes)
        self._at_i = -self.at_j @ twists.shift(poses.t[:, edges.j] - poses.t[:, edges.i])
        # Solving for the calibration's columns too eliminates the poses: a Schur complement.
        sides = whitening @ np.concatenate([residual[:, :, None], problem.effects(poses, axes)], 2)
        if problem.holding:
            at_k, off = problem.holding.rows(poses, width)
            self._jacobians = np.r_[self._at_i, 0 * at_k], np.r_[self.at_j, at_k]
            self._at_i, self.at_j = self._jacobians
            sides = np.r_[sides, off[:, :, None] * np.eye(sides.shape[2])[0]]
        else:
            self._at_i[edges.i == 0] = 0
            self._jacobians = self._at_i, self.at_j
            if not edges.j.all():
                self._jacobians = self._at_i, self.at_j * (edges.j > 0)[:, None, None]
        self._factor = Factor(self._normal(), "NATURAL", twists.size)
        self._changes, self._left = self._solve(sides)
        flat = self._left.reshape(-1, 1 + calibration.TERMS)
        self.information, self.pull = flat[:, 1:].T @ flat[:, 1:], flat[:, 1:].T @ flat[:, 0]

    def _normal(self) -> csc_matrix:
        problem, (at_i, at_j) = self.problem, self._jacobians
        count, size = len(problem.place), at_i.shape[1]
        coupling = transposed(at_i) @ at_j
        data = problem.at_pairs[0] @ coupling.reshape(len(coupling), -1)
        data += problem.at_pairs[1] @ transposed(coupling).reshape(len(coupling), -1)
        data = data.reshape(-1, size, size)
        data[problem.diagonal] = self._gather(at_i, at_j) * (1 + _DAMPING * np.eye(size))
        if not problem.holding:
            data[problem.diagonal[problem.place[0]]] = np.eye(size)
        return bsr_matrix((data, *problem.pattern), (count * size,) * 2).tocsr().T

    def _gather(self, for_i: np.ndarray, for_j: np.ndarray) -> np.ndarray:
        """The transposed Jacobian times (m, size, k) arrays, by place in the elimination order."""
        ends = zip(self.problem.at_ends, self._jacobians, (for_i, for_j), strict=True)
        total = sum(at @ (transposed(by) @ x).reshape(len(x), -1) for at, by, x in ends)
        return np.reshape(total, (-1, *for_i.shape[1:]))

    def _solve(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of each pose, and the residuals that are left."""
        edges, pulls = self.problem, self._gather(whitened, whitened)
        x = self._factor.solve(pulls.reshape(-1, pulls.shape[2])).reshape(pulls.shape)
        x = x[self.problem.place]
        return x, whitened - self._at_i @ x[edges.i] - self.at_j @ x[edges.j]

    def _terms(self, spreads: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        inner = spreads.T @ self.information @ spreads + np.eye(calibration.TERMS)
        return spreads @ np.linalg.solve(inner, pulls)

    def terms(self, spreads: np.ndarray) -> np.ndarray:
        """The calibration terms under a hypothesis."""
        return self._terms(spreads, self.pull @ spreads)

    def left(self, terms: np.ndarray) -> np.ndarray:
        """The residuals that a step leaves."""
        return self._left @ np.r_[1, -terms]

    def step(self, terms: np.ndarray) -> tuple[Poses, float]:
        """The new poses, and the largest turn."""
        twists, change = self.problem.shapes.sender.twists, times(self._changes, np.r_[1, -terms])
        turn = float(np.sqrt(change**2 @ twists.parts[:, 0]).max())
        move = twists.exp(change * _LONGEST_TURN / max(turn, _LONGEST_TURN))
        poses = Poses(so3.multiply(move.R, self.poses.R), self.poses.t + move.t)
        return poses, turn

    def covariance(
        self, keyframes: np.ndarray, maps: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """Of the sum of some keyframes' twists, each through its matrix in `maps`."""
        loads, size = np.zeros((len(self._changes), *maps.shape[1:])), maps.shape[1]
        moves = (keyframes > 0) | bool(self.problem.holding)
        np.add.at(loads, self.problem.place[keyframes[moves]], transposed(maps[moves]))
        loads = loads.reshape(-1, size)
        effects = (maps @ self._changes[keyframes, :, 1:]).sum(axis=0)
        return (
            loads.T @ self._factor.solve(loads)
            + effects @ self._terms(spreads, spreads.T) @ effects.T
        )

    def simulate(self, spreads: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Pass noise through the same solve: how far it moves the poses, and what it leaves."""
        rng, effects = np.random.default_rng(seed), self._left[:, :, 1:]
        noise = 2.0 * rng.integers(0, 2, (*self.at_j.shape[:2], count), np.int8) - 1
        changes, left = self._solve(noise)
        if spreads.any():
            pulls = spreads.T @ np.tensordot(effects, left, ([0, 1], [0, 1]))
            terms = self._terms(spreads, pulls + rng.normal(size=pulls.shape))
            changes, left = changes - self._changes[:, :, 1:] @ terms, left - effects @ terms
        return changes, left
