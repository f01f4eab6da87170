"""Judge every edge of a drive by the cycles that it lies in, whatever was decided before."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.trees import Forest, keep_connected
from rotavg_ros.core.averaging.irls import chordal_start
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.consensus import Consensus, choose_revisits
from rotavg_ros.core.cycles.cycles import Cycles
from rotavg_ros.core.cycles.drift_search import search_drift
from rotavg_ros.core.cycles.fit import Fit
from rotavg_ros.core.cycles.glitches import find_glitches
from rotavg_ros.core.cycles.outvoting import outvoted_by_loops, outvoted_by_near_edges
from rotavg_ros.core.cycles.revisits import AGREE_SIGMAS, Revisits, find_revisits, neighbour_pairs
from rotavg_ros.core.measurements.table import LOOP, NEAR, NEAR_GAP, ODOMETRY, Edges
from rotavg_ros.core.model.calibration import corrected
from rotavg_ros.core.model.noise import Noise, lowest_mode, reach
from rotavg_ros.core.model.solution import Reviewed

_ENOUGH = 5  # cycles, to estimate a noise level from
_REPAIRS = 12
_DISTRUSTED = 1e9


class Review:
    def __init__(
        self, count: int, edges: Edges, noise: Noise, config: Config, rng: np.random.Generator
    ) -> None:
        self.count, self.edges, self.noise, self.config, self.rng = count, edges, noise, config, rng
        self.loops = edges.kinds == LOOP
        # What the spanning tree prefers: short edges, measured translation, small variance.
        variance = self.noise.variances(edges)[0]
        self.cost = edges.j - edges.i + 0.5 * ~edges.metric + 0.4 * variance / variance.max()
        self.cost[self.loops] = np.inf
        self.cycles = self._span()
        self._mended, self.glitches = edges, np.empty(0, np.intp)

    def run(self) -> Reviewed:
        """Short cycles first, then loops against each other, then revisits against the whole."""
        self._check_odometry()
        self.revisits = self._group_loops()
        return self._settle(*self._choose(self.revisits))

    def _span(self) -> Cycles:
        forest = Forest.spanning(self.count, self.edges.i, self.edges.j, self.cost)
        return Cycles(self.edges, forest, self.noise.variances(self.edges))

    def near(self) -> np.ndarray:
        return np.flatnonzero(~self.loops & ~self.cycles.forest.holds(len(self.edges)))

    def _rescale(self, kinds: list[int], scale: np.ndarray) -> None:
        self.noise = self.noise.rescaled(kinds, scale)
        self.cycles = Cycles(self.edges, self.cycles.forest, self.noise.variances(self.edges))

    def _check_odometry(self) -> None:
        """Learn the odometry's noise from near edges, and let them outvote its wrong steps."""
        if not len(near := self.near()):
            return
        if len(near) >= _ENOUGH:
            scale = lowest_mode(self.cycles.against_tree(near).ratios())
            if self.noise.is_credible(
                scale[:, None] * self.noise.stated_variances(self.edges[near])
            ):
                self._rescale([ODOMETRY, NEAR, LOOP], scale)
        for _ in range(_REPAIRS):
            wrong = outvoted_by_near_edges(self.cycles, self.near(), self.config.gate)
            wrong = wrong[self.cost[wrong] < _DISTRUSTED]
            if not len(wrong):
                break
            self.cost[wrong] = _DISTRUSTED
            self.cycles = self._span()

    def _group_loops(self) -> Revisits:
        """Learn the loops' noise from neighbouring loops, group them, and join the components."""
        loops, measured = np.flatnonzero(self.loops), len(self.near()) >= _ENOUGH
        e, f = neighbour_pairs(self.edges, loops, self.cycles.forest)
        if len(e) >= _ENOUGH:
            errors = self.cycles.between(e, f)
            now = self.noise.variances(self.edges[e])
            factor = lowest_mode(errors.ratios())
            agree = (errors.ratios() / factor[:, None]).max(axis=0) <= AGREE_SIGMAS**2
            # Much more noise than usual is believed only if most loops show it.
            i, j = self.edges.i, self.edges.j
            close = np.maximum(np.abs(i[e] - i[f]), np.abs(j[e] - j[f])) <= NEAR_GAP
            shown = np.union1d(e[agree & close], f[agree & close])
            common = 2 * len(shown) > len(loops) and agree[close].mean() > 0.8
            if self.noise.is_credible(factor[:, None] * now) and (common or factor.max() < 16):
                stated = self.noise.stated_variances(self.edges[e])
                scale = factor * np.median(now / stated, axis=1)
                self._rescale([LOOP] if measured else [ODOMETRY, NEAR, LOOP], scale)
        revisits = find_revisits(self.cycles, loops, e, f)
        self.glitches, self.edges = find_glitches(
            self.cycles, revisits, (e, f), self.near(), self.noise
        )
        if len(self.glitches):
            self._mended = self.edges
            self.cycles = self._span()
            revisits = find_revisits(self.cycles, loops, e, f)
        root, leaders = self.cycles.forest.root, revisits.leader
        gap = (self.edges.j - self.edges.i)[leaders]
        self.cost[leaders] = 1e6 * (1 + 1 / revisits.size) + gap / self.count
        if (root[self.edges.i[leaders]] != root[self.edges.j[leaders]]).any():
            self.cycles = self._span()
        return revisits

    def _choose(self, revisits: Revisits) -> tuple[np.ndarray, np.ndarray]:
        """The edges to start from, and orientations that fit them."""
        consensus = self._consensus(revisits)
        calm = consensus.chosen & ~consensus.strained
        calibrate = self.config.refine and self.config.calibrate
        if (
            calibrate
            and (drift := search_drift(self.cycles, revisits, calm, self.noise)) is not None
        ):
            self.edges = corrected(self.edges, drift)
            self.cycles = self._span()
            consensus = self._consensus(revisits)
        for _ in range(_REPAIRS):
            swap = outvoted_by_loops(
                self.cycles, revisits, consensus, self._start(revisits, consensus)
            )
            if swap is None or self.cost[swap[0]] == _DISTRUSTED:
                break
            self.cost[swap[0]], self.cost[swap[1]] = _DISTRUSTED, 1e5
            self.cycles = self._span()
            consensus = self._consensus(revisits)
        self.noise = consensus.noise
        return self._start(revisits, consensus), consensus.world_R

    def _consensus(self, revisits: Revisits) -> Consensus:
        return choose_revisits(self.cycles, revisits, self.noise, self.config.gate, self.rng)

    def _start(self, revisits: Revisits, consensus: Consensus) -> np.ndarray:
        """The tree, the near edges that agree with it, and every loop of the chosen revisits."""
        accepted, near = np.append(consensus.chosen, False)[revisits.group], self.near()
        accepted[near] = self.cycles.against_tree(near).sigmas() <= self.config.gate
        accepted |= self.cycles.forest.holds(len(self.edges)) & ~self.loops
        return accepted

    def _settle(self, accepted: np.ndarray, world_R: np.ndarray) -> Reviewed:
        """Solve, and test each edge against all the others, until the verdicts stand."""
        edges, gate = self.edges, self.config.gate
        own = edges[accepted]
        if np.percentile(so3.squared_norm(own.rotation_residuals(world_R)), 90) > 0.5:
            weights = 1 / self.noise.variances(own)[0]
            world_R = chordal_start(Laplacian(self.count, own.i, own.j), own, weights)
        rows = np.flatnonzero(self.loops | ~self.cycles.forest.holds(len(edges)))
        step_variance, iterations = self.noise.step_variance(edges), 0
        for rounds_left in (3, 2, 1, 0):
            fit = Fit(edges, self.noise.variances(edges), accepted, world_R, self.config.cost)
            world_R, iterations = fit.poses.R, iterations + fit.iterations
            if not rounds_left or not len(rows):
                break
            errors = fit.errors(rows, self.rng)
            allowance = self.noise.allowance(errors.path[0], step_variance)
            share = (reach(gate, np.where(accepted[rows], 10, 1)) / gate) ** 2
            sigmas = errors.sigmas(share * allowance)
            # Drift alone admits no loop here: those have had their chance as revisits.
            leverage = errors.path[0] / errors.own[0] * self.loops[rows]
            pinned = np.where(
                edges.metric[rows], leverage < 2, (leverage < 0.5) & (sigmas < gate / 2)
            )
            verdicts = accepted.copy()
            verdicts[rows] = (sigmas <= gate) & (accepted[rows] | pinned | ~self.loops[rows])
            verdicts = keep_connected(
                self.count, edges.i, edges.j, verdicts, np.where(accepted, 1, np.inf)
            )
            if (verdicts == accepted).all():
                break
            accepted = verdicts
        weights = np.zeros(len(edges))
        weights[accepted] = fit.weights
        return Reviewed(fit.poses, weights, self.noise, iterations, self._mended, self.glitches)
