"""Verdicts, counts and covariances, read off the engine as it stands."""

import math
import threading
from contextlib import suppress

import numpy as np

from rotavg_ros.core.absolute.follow import UNSOLVED
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.cycles.views import MEDIAN_NORM
from rotavg_ros.core.engine import Engine, Shown, Sizes
from rotavg_ros.core.errors import BREAKDOWNS
from rotavg_ros.core.measurements.overrules import REJECT, REPLACED, marked
from rotavg_ros.core.measurements.table import LOOP, kinds_of
from rotavg_ros.core.model.calibration import BY_STEP, BY_WAY
from rotavg_ros.core.model.holding import Holding
from rotavg_ros.core.results import Misfits, Status, Verdicts
from rotavg_ros.core.uncertainty import Uncertainty

_TAIL = 200  # keyframes that may hang on a factored graph before it is factored anew


class Readings:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._graph, self._lock = engine, engine.graph, threading.Lock()
        self._kept: tuple[Shown, object, Uncertainty] | None = None

    def verdicts(self, sizes: Sizes, shown: Shown) -> Verdicts:
        """With the kinds as numbers."""
        (count, edges, _), now, unseen = sizes, shown.solution, np.zeros(len(sizes.edges))
        weights = np.r_[now.weights, unseen][: len(edges)]
        chances = np.r_[now.chances, unseen + np.nan][: len(edges)]
        # An edge that brings a keyframe holds from the start.
        steps = np.array(self._graph.first_edge[:count], np.intp)
        steps = steps[steps >= len(now.weights)]
        weights[steps] = chances[steps] = 1
        rank = np.argsort(self._graph.timeline(count, edges)[0]) if count else steps
        return _verdicts(kinds_of(np.abs(rank[edges.j] - rank[edges.i])), weights, chances)

    def prior_verdicts(self, shown: Shown, count: int) -> Verdicts:
        ground, spread = shown.ground or UNSOLVED, self._engine.priors.as_arrived
        weights, chances = spread(ground.weights, count, 0.0), spread(ground.chances, count, np.nan)
        return _verdicts(np.full(count, ""), weights, chances)

    def parts(self, sizes: Sizes) -> np.ndarray:
        """For each keyframe, the first one that edges join it to."""
        edges = sizes.edges
        kept = ~marked(self._engine.overrules.rows, len(edges), REJECT, REPLACED)
        return components(sizes.keyframes, edges.i[kept], edges.j[kept])

    def status(self) -> Status:
        engine = self._engine
        sizes, shown = engine.sizes(), engine.shown
        verdicts, now = self.verdicts(sizes, shown), shown.solution
        priors = self.prior_verdicts(shown, len(engine.priors.every))
        rejected, loops = ~verdicts.accepted & ~verdicts.pending, verdicts.kinds == LOOP
        scale, drift = float(now.terms[0]), now.terms[BY_WAY] + now.terms[BY_STEP]
        parts = len(np.unique(self.parts(sizes))) if engine.overrules.rows else None
        return Status(
            keyframes=len(self._graph.keys),
            edges=len(loops),
            components=parts or self._graph.components,
            loops_accepted=int(np.sum(loops & verdicts.accepted)),
            loops_rejected=int(np.sum(loops & rejected)),
            edges_rejected=int(rejected.sum()),
            edges_pending=int(verdicts.pending.sum()),
            iterations=now.iterations,
            sigma_deg={kind: math.degrees(sigma[0]) for kind, sigma in now.sigmas.items()},
            sigma_m={kind: float(sigma[1]) for kind, sigma in now.sigmas.items() if sigma[1]},
            drift_deg_per_m=tuple(map(math.degrees, drift)) if any(drift) else None,
            turn_scale=1 / (1 - scale) if scale else None,
            length_scale=1 / now.stretch if now.stretch != 1 else None,
            priors=len(priors.weights),
            priors_accepted=int(priors.accepted.sum()),
            priors_rejected=int(np.sum(~priors.accepted & ~priors.pending)),
            edges_overruled=len(engine.overrules.rows),
            fallback=now.fallback,
        )

    def misfits(self) -> Misfits:
        sizes, shown = self._engine.sizes(), self._engine.shown
        if not sizes.keyframes:
            return Misfits(*np.zeros((3, 0)))
        edges = sizes.edges.stretched(shown.solution.stretch)
        poses = self._engine.poses(sizes.keyframes, shown)
        turns = np.sqrt(so3.squared_norm(edges.rotation_residuals(poses.R)))
        metres = np.sqrt(so3.squared_norm(edges.translation_residuals(poses)))
        inside = self.verdicts(sizes, shown).accepted
        if self._engine.unordered:  # Each camera has so many edges that its own doubt is slight.
            sigmas = turns / (np.median(turns[inside]) / MEDIAN_NORM + 1e-12)
        else:
            sigmas = np.full(len(edges), np.nan)
            with self._lock, suppress(*BREAKDOWNS), np.errstate(all="ignore"):
                sigmas = self._uncertainty(sizes, shown, tail=0).sigmas_off(edges, inside)
        return Misfits(metres, np.degrees(turns), sigmas)

    def prior_misfits(self) -> Misfits:
        sizes, shown = self._engine.sizes(), self._engine.shown
        anchors = self._engine.priors.arrays(sizes.priors)
        anchors = anchors.scaled(shown.ground.levels) if shown.ground else anchors
        poses = self._engine.poses(sizes.keyframes, shown)
        turns, metres = np.sqrt(anchors.linearize(poses)[0] ** 2 @ SPATIAL.parts).T
        columns = metres, np.degrees(turns), np.sqrt(anchors.misfit(poses))
        priors = self._engine.priors
        return Misfits(*(priors.as_arrived(x, len(priors.every), np.nan) for x in columns))

    def covariance(self, keyframe: int, other: int | None) -> np.ndarray:
        """Of a twist, in the world's axes; against an `other` keyframe, in its own."""
        sizes, shown, graph = self._engine.sizes(), self._engine.shown, self._graph
        with self._lock:
            uncertainty, steps, ends = self._uncertainty(sizes, shown, _TAIL), set[int](), []
            for end in [keyframe] if other is None else [keyframe, other]:
                while end >= uncertainty.count:  # Steps that both ways take cancel.
                    steps ^= {row := graph.first_edge[end]}
                    end = graph.sources[row] + graph.targets[row] - end
                ends.append(end)
            poses = self._engine.poses(sizes.keyframes, shown)
            at, tail = (
                poses.take(np.array([keyframe])),
                sizes.edges[np.array(sorted(steps), np.intp)],
            )
            covariance = uncertainty.of_sum(ends, [1, -1][: len(ends)], at.t)
            if steps:
                covariance += uncertainty.of_steps(tail, poses.take(tail.j), at.t)
        axes = np.eye(6) if other is None else SPATIAL.turn(at.R)[0]
        covariance = axes.T @ covariance @ axes
        return covariance / 2 + covariance.T / 2

    def _uncertainty(self, sizes: Sizes, shown: Shown, tail: int) -> Uncertainty:
        engine, kept = self._engine, self._kept
        if kept and kept[0] is shown and kept[1] is engine.resting:
            first = kept[2].count
            if (
                0 <= sizes.keyframes - first <= tail
                and -1 not in self._graph.first_edge[first : sizes.keyframes]
            ):
                return kept[2]
        self._kept = kept = None  # Free the old factor first.
        holding, weights = None, self.verdicts(sizes, shown).weights
        if ground := shown.ground:
            anchors = engine.priors.arrays(len(ground.weights)).scaled(ground.levels)
            anchors = anchors[anchors.k < sizes.keyframes]
            holding = Holding(anchors, engine.config.gate, ground.free)
        order, poses = self._graph.timeline(*sizes[:2])[0], engine.poses(sizes.keyframes, shown)
        uncertainty = Uncertainty(sizes.edges, weights, order, poses, shown.solution.model, holding)
        self._kept = shown, engine.resting, uncertainty
        return uncertainty


def _verdicts(kinds: np.ndarray, weights: np.ndarray, chances: np.ndarray) -> Verdicts:
    return Verdicts(kinds, weights, weights > 0, (weights == 0) & ~(chances <= 0.5), chances)
