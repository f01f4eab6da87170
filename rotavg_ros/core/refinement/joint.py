"""The least-squares problem over whole poses and the calibration terms."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import bsr_matrix, csc_matrix

from rotavg_ros.core.algebra.factor import Factor
from rotavg_ros.core.algebra.laplacian import Laplacian, compress
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.rows import summing
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.measurements.table import LOOP, ODOMETRY
from rotavg_ros.core.model import calibration, priors
from rotavg_ros.core.model.holding import TIGHT, Holding
from rotavg_ros.core.model.shapes import Linearized, Shapes
from rotavg_ros.core.refinement.runs import Joined, Runs

_DAMPING = 2e-15  # a few roundings, which keeps the factor definite
_NONE = np.zeros(0, np.intp)


class JointProblem:
    """Edges whose first ones are the steps of `forest`. Without priors, keyframe 0 stays put.

    On steps that lie in no cycle, the calibration acts by the share `beyond_cycles`. The
    unknowns are the keyframes that are `wanted`, or that more than two steps meet at. The rows are
    the `single` edges, then the runs, then the priors, each of those from a keyframe to itself.
    """

    def __init__(
        self,
        forest: Forest,
        shapes: Shapes,
        beyond_cycles: np.ndarray | float = 1.0,
        holding: Holding | None = None,
        wanted: np.ndarray = _NONE,
    ) -> None:
        self.forest, self.shapes, self.holding, steps = (
            forest,
            shapes,
            holding,
            len(forest.parent) - 1,
        )
        edges, held = shapes.edges, np.r_[holding.anchors.k, 0] if holding else _NONE
        self.runs = runs = Runs(
            forest, shapes, np.r_[edges.i[steps:], edges.j[steps:], held, wanted]
        )
        self.single = np.delete(np.arange(len(shapes)), runs.steps)
        self.i, self.j = (
            np.r_[edges.i[self.single], runs.i, held],
            np.r_[edges.j[self.single], runs.j, held],
        )
        count, i, j = len(runs.kept), runs.number[self.i], runs.number[self.j]
        places = Laplacian(count, i[i != j], j[i != j]).elimination_places()
        self.place = places[runs.number]  # of each unknown keyframe, in the order of elimination
        self.ends = i, j = places[i], places[j]
        slots, *self.pattern = compress(count, i, j)
        self.diagonal = slots[-count:]
        self.at_ends = summing(i, count), summing(j, count)
        self.at_pairs = [summing(s, len(self.pattern[0])) for s in np.split(slots[:-count], 2)]
        self.whitening = np.linalg.inv(shapes.root[self.single])
        self._effects = calibration.effects(edges[:steps], shapes.sender)
        self._effects[~self.in_cycles] *= beyond_cycles

    @cached_property
    def in_cycles(self) -> np.ndarray:
        """Which steps a loop or a prior bears on."""
        loops = self.shapes.edges[self.shapes.kinds == LOOP]
        crossed = self.forest.crossings(loops.i, loops.j, np.ones(len(loops)))[1:] > 0.5
        return crossed | bool(self.holding)

    @cached_property
    def drift_information(self) -> np.ndarray:
        steps = self.shapes[: len(self.in_cycles)]
        return calibration.DriftInformation(steps).summed(self.in_cycles)

    def effects(self, poses: Poses, linearized: Linearized, terms: np.ndarray) -> np.ndarray:
        """What a unit of each calibration term adds to each edge, in the edge's axes.

        A near edge gets the sum of the steps that it spans, so only loops bear on the terms.
        """
        edges, twists, steps = self.shapes.edges, self.shapes.sender.twists, poses.size - 1
        residual, axes = linearized
        own = np.zeros((len(edges), twists.size, calibration.TERMS))
        own[:steps] = self._effects
        # The scale acts on the turns without their noise, or shrinking that would count for it.
        noise = residual[:steps] - times(self._effects, terms)
        own[:steps, :, 0] -= noise * (self.shapes.level[:steps] == ODOMETRY)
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


class System:
    """One linearisation, factored. Residuals are whitened, (m, size, k) for k problems at once.

    The priors have Cauchy weights of that `width`, widened by their `slack`.
    """

    def __init__(
        self,
        problem: JointProblem,
        poses: Poses,
        sigmas: np.ndarray,
        weights: np.ndarray,
        width: float = TIGHT,
        slack: np.ndarray | float = 1.0,
        terms: np.ndarray = calibration.NONE,
    ) -> None:
        self.problem, self.poses, shapes = problem, poses, problem.shapes
        twists, single, steps = shapes.sender.twists, problem.single, problem.runs.steps
        linearized = shapes.linearize(poses)
        residual, axes = linearized
        self._sigmas, self._weights = sigmas, weights
        scale = np.sqrt(weights)[:, None] / sigmas[shapes.level]
        # Solving for the calibration's columns too eliminates the poses: a Schur complement.
        self._effects = problem.effects(poses, linearized, terms)
        sides = np.concatenate([residual[:, :, None], self._effects], 2)
        whitening = problem.whitening * scale[single, :, None]
        roots = shapes.root[steps] / scale[steps, None]
        # Where one axis is far surer than another, a residual about the loose one couples them.
        curved = residual * shapes.measured[:, :1]
        step_axes = axes[steps] @ twists.jacobian(curved[steps])
        self._joined = joined = Joined(problem.runs, twists, poses, step_axes, roots, sides[steps])
        to_residual = twists.jacobian(-curved[single]) @ transposed(axes[single])
        at_j = [whitening @ to_residual, joined.whitening]
        rows = [whitening @ sides[single], joined.residuals]
        del (
            linearized,
            residual,
            axes,
            sides,
            whitening,
            roots,
            step_axes,
            to_residual,
        )  # The factor needs the room.
        if problem.holding:
            at_k, off, self._prior_weights = problem.holding.rows(poses, width, slack)
            at_j, rows = [*at_j, at_k], [*rows, off[:, :, None] * np.eye(1 + calibration.TERMS)[0]]
        self.at_j, i, j = np.concatenate(at_j), problem.i, problem.j
        self._at_i = self.at_j @ twists.shift(poses.t[:, j] - poses.t[:, i])
        self._at_i *= -1.0 * ((i != j) & ((i > 0) | bool(problem.holding)))[:, None, None]
        self._jacobians = self._at_i, self.at_j
        if not (problem.holding or j.all()):
            self._jacobians = self._at_i, self.at_j * (j > 0)[:, None, None]
        self._factor = Factor(self._normal(), "NATURAL", twists.size)
        self._changes, self._left = self._solve(np.concatenate(rows))
        flat = self._left.reshape(-1, 1 + calibration.TERMS)
        self.information, self.pull = flat[:, 1:].T @ flat[:, 1:], flat[:, 1:].T @ flat[:, 0]

    def cost_function(self, terms: np.ndarray) -> Callable[[Poses], float]:
        """The sum of squares that this system approximates, with its weights and these `terms`."""
        shapes, holding = self.problem.shapes, self.problem.holding
        systematic = times(self._effects, terms)

        def cost(poses: Poses) -> float:
            whitened = shapes.whitened(shapes.residual(poses) - systematic, self._sigmas)
            of_priors = self._prior_weights @ holding.anchors.misfit(poses) if holding else 0.0
            return float(self._weights @ (whitened**2).sum(axis=1) + of_priors)

        return cost

    def predicted_cost(self, terms: np.ndarray) -> float:
        """What the whole step would leave of it, were the problem linear."""
        return float((times(self._left, np.r_[1, -terms]) ** 2).sum())

    def _normal(self) -> csc_matrix:
        problem, (at_i, at_j) = self.problem, self._jacobians
        count, size = len(problem.diagonal), at_i.shape[1]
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
        first, second = (at @ (transposed(by) @ x).reshape(len(x), -1) for at, by, x in ends)
        first += second
        return np.reshape(first, (-1, *for_i.shape[1:]))

    def _solve(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of each unknown, by its place; and what is left, in place of `whitened`."""
        (i, j), pulls = self.problem.ends, self._gather(whitened, whitened)
        x = self._factor.solve(pulls.reshape(-1, pulls.shape[2]))
        x = np.ascontiguousarray(x).reshape(pulls.shape)
        whitened -= self._at_i @ x.take(i, axis=0)
        whitened -= self.at_j @ x.take(j, axis=0)
        return x, whitened

    def _terms(self, spreads: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        inner = spreads.T @ self.information @ spreads + np.eye(calibration.TERMS)
        return spreads @ np.linalg.solve(inner, pulls)

    def terms(self, spreads: np.ndarray) -> np.ndarray:
        """The calibration terms under a hypothesis."""
        terms = self._terms(spreads, self.pull @ spreads)
        terms[0] = np.clip(terms[0], -priors.MOST_TURN_SCALE, priors.MOST_TURN_SCALE)
        return terms

    def left(self, terms: np.ndarray) -> np.ndarray:
        """The residuals that a step leaves, by edge."""
        rows = times(self._left, np.r_[1, -terms])
        return self._by_edge(rows, self._joined.left(rows[self._runs]))

    def mean_squares(self, left: np.ndarray) -> np.ndarray:
        """Of what `simulate` left, by edge."""
        squares = np.einsum("mak,mak->ma", left, left) / left.shape[2]
        return self._by_edge(squares, self._joined.mean_squares(left[self._runs]))

    @property
    def _runs(self) -> slice:
        return slice(first := len(self.problem.single), first + len(self.problem.runs.i))

    def _by_edge(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        problem, edges = self.problem, np.empty((len(self.problem.shapes), rows.shape[1]))
        edges[problem.single], edges[problem.runs.steps] = rows[: len(problem.single)], steps
        return edges

    def step(self, terms: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Each keyframe's twist."""
        problem, mix = self.problem, np.r_[1, -terms]
        change = times(self._changes, mix)[problem.place]
        self._joined.fill(change, left[problem.runs.steps], mix)
        return change

    def covariance(
        self, keyframes: np.ndarray, maps: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """Of the sum of some wanted keyframes' twists, each through its matrix in `maps`."""
        loads, size = np.zeros((len(self._changes), *maps.shape[1:])), maps.shape[1]
        moves, places = (keyframes > 0) | bool(self.problem.holding), self.problem.place[keyframes]
        np.add.at(loads, places[moves], transposed(maps[moves]))
        loads, effects = loads.reshape(-1, size), (maps @ self._changes[places, :, 1:]).sum(axis=0)
        calibrated = effects @ self._terms(spreads, spreads.T) @ effects.T
        return loads.T @ self._factor.solve(loads) + calibrated

    def simulate(self, spreads: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Pass noise through the same solve: the changes by place, and what it leaves by row."""
        rng, effects = np.random.default_rng(seed), self._left[:, :, 1:]
        noise = rng.integers(0, 2, (*self.at_j.shape[:2], count), np.int8)
        changes, left = self._solve((2 * noise - 1).astype(float))
        if spreads.any():
            pulls = spreads.T @ effects.reshape(-1, calibration.TERMS).T @ left.reshape(-1, count)
            terms = self._terms(spreads, pulls + rng.normal(size=pulls.shape))
            for values, each in ((changes, self._changes[:, :, 1:]), (left, effects)):
                values -= (each.reshape(-1, calibration.TERMS) @ terms).reshape(values.shape)
        return changes, left

    def between(self, changes: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """How far simulated `changes` take wanted keyframes j from where keyframes i put them."""
        place, t = self.problem.place, self.poses.t
        twists = self.problem.shapes.sender.twists
        return twists.shift(t[:, j] - t[:, i]) @ changes[place[i]] - changes[place[j]]
