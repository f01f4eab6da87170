"""Verdicts, counts and covariances, read off the engine as it stands."""

import math
import threading
from contextlib import suppress
from dataclasses import astuple, replace

import numpy as np

from rotavg_ros.core.absolute.rigid_fit import fit_rigidly
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.cycles.view_graph import MEDIAN_NORM
from rotavg_ros.core.engine import Arrived, Engine, Published
from rotavg_ros.core.errors import NUMERICAL_ERRORS
from rotavg_ros.core.measurements.edge_table import LOOP, TRANSLATION, kinds_of
from rotavg_ros.core.measurements.overrules import REJECT, REPLACED, marked
from rotavg_ros.core.measurements.plane import is_out_of_plane
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model.biased_fixes import prior_sensors, with_whole_errors
from rotavg_ros.core.model.calibration import DRIFT_BY_STEP, DRIFT_BY_WAY, TURN_SCALE
from rotavg_ros.core.model.factors import SensorFactors
from rotavg_ros.core.model.prior_factors import GaugeFactor, GaugeOnEarth, PriorFactors
from rotavg_ros.core.model.solution import NOT_ALIGNED
from rotavg_ros.core.reasons.edges import JudgedEdges, edge_reasons
from rotavg_ros.core.reasons.priors import NO_KEYFRAME, OUT_OF_PLANE, prior_reasons
from rotavg_ros.core.results import Misfits, Status, Verdicts
from rotavg_ros.core.uncertainty import Uncertainty, with_curved_swing

_LONGEST_TAIL = 200  # keyframes after a factorised graph; summing more costs as much as a new one


class Queries:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._graph = engine, engine.graph
        self._lock = threading.Lock()  # for the factorisation that is kept
        self._kept: tuple[Published, Uncertainty] | None = None
        self._judged: JudgedEdges | None = None

    def verdicts(self, arrived: Arrived, published: Published) -> Verdicts:
        """With the kinds as numbers."""
        count, edges, solution = arrived.keyframes, arrived.edges, published.solution
        weights = np.r_[solution.weights, np.zeros(len(edges))][: len(edges)]
        probabilities = np.r_[solution.probabilities, np.full(len(edges), np.nan)][: len(edges)]
        # An edge that brings a keyframe holds from the start.
        steps = np.array(self._graph.first_edge[:count], np.intp)
        steps = steps[steps >= solution.edge_count]
        weights[steps] = probabilities[steps] = 1
        rank = np.argsort(self._graph.timeline(count, edges)[0]) if count else steps
        return Verdicts.of(kinds_of(np.abs(rank[edges.j] - rank[edges.i])), weights, probabilities)

    def prior_verdicts(self, published: Published, count: int) -> Verdicts:
        alignment, priors = published.solution.alignment or NOT_ALIGNED, self._engine.priors
        weights = priors.as_received(alignment.weights, count, missing=0.0)
        probabilities = priors.as_received(alignment.probabilities, count, missing=np.nan)
        if self._engine.plane:
            unused = np.fromiter(map(is_out_of_plane, priors.received[:count]), bool)
            weights[unused], probabilities[unused] = 0, np.nan
        return Verdicts.of(np.full(count, ""), weights, probabilities)

    def components(self, arrived: Arrived) -> np.ndarray:
        """For each keyframe, the first one that edges join it to."""
        edges = arrived.edges
        kept = ~marked(self._engine.overrules.rows, len(edges), REJECT, REPLACED)
        return components(arrived.keyframes, edges.i[kept], edges.j[kept])

    def status(self) -> Status:
        engine = self._engine
        arrived, published = engine.arrived(), engine.published
        solution, edges = published.solution, self.verdicts(arrived, published)
        priors = self.prior_verdicts(published, len(engine.priors.received))
        rejected, is_loop = edges.rejected, edges.kinds == LOOP
        component_count = self._graph.components
        if engine.overrules.rows:
            component_count = len(np.unique(self.components(arrived)))
        excess = float(solution.calibration[TURN_SCALE])
        drift = solution.calibration[DRIFT_BY_WAY] + solution.calibration[DRIFT_BY_STEP]
        correction = solution.length_correction
        return Status(
            keyframes=len(self._graph.keys),
            edges=len(is_loop),
            components=component_count,
            loops_accepted=int(np.sum(is_loop & edges.accepted)),
            loops_rejected=int(np.sum(is_loop & rejected)),
            edges_rejected=int(rejected.sum()),
            edges_pending=int(edges.pending.sum()),
            iterations=solution.iterations,
            sigma_deg={kind: math.degrees(rad) for kind, (rad, _) in solution.sigmas.items()},
            sigma_m={
                kind: float(metres) for kind, (_, metres) in solution.sigmas.items() if metres
            },
            drift_deg_per_m=tuple(map(math.degrees, drift)) if drift.any() else None,
            turn_scale=1 / (1 - excess) if excess else None,
            length_scale=1 / correction if correction != 1 else None,
            priors=len(priors.weights),
            priors_accepted=int(priors.accepted.sum()),
            priors_rejected=int(priors.rejected.sum()),
            edges_overruled=len(engine.overrules.rows),
            fallback=solution.fallback,
            lengths_drift=solution.lengths_drift,
            noise_over_stated=solution.noise_over_stated.copy(),
        )

    def misfits(self) -> Misfits:
        judged = self._judged_edges()
        return Misfits(*(astuple(judged.misfits) if judged else np.zeros((3, 0))))

    def reasons(self) -> list[str]:
        judged = self._judged_edges()
        with np.errstate(all="ignore"):
            return edge_reasons(judged) if judged else []

    def prior_misfits(self) -> Misfits:
        priors = self._engine.priors
        _, off = self._attached_misfits(self._engine.published)
        count = len(priors.received)
        return Misfits(*(priors.as_received(values, count, np.nan) for values in astuple(off)))

    def prior_reasons(self) -> list[str]:
        engine, published = self._engine, self._engine.published
        alignment = published.solution.alignment or NOT_ALIGNED
        table, off = self._attached_misfits(published)
        attached = prior_reasons(
            table, alignment.weights, alignment.in_false_run, off, engine.config.gate
        )
        received = engine.priors.received.copy()
        reasons = [NO_KEYFRAME] * len(received)
        for row, reason in zip(engine.priors.attached, attached, strict=False):
            is_left_out = engine.plane and is_out_of_plane(received[row])
            reasons[row] = OUT_OF_PLANE if is_left_out else reason
        return reasons

    def covariance(self, keyframe: int, relative_to: int | None = None) -> np.ndarray:
        """(6, 6), of a twist: in the world's axes, or relative to another keyframe in its own."""
        arrived, published = self._engine.arrived(), self._engine.published
        poses = published.live.first(arrived.keyframes)
        pose = poses.take(np.array([keyframe]))
        with self._lock:
            uncertainty = self._uncertainty(arrived, published, _LONGEST_TAIL)
            keyframes = [keyframe] if relative_to is None else [keyframe, relative_to]
            ends, rows = self._back_to(uncertainty.keyframe_count, keyframes)
            covariance = uncertainty.of_sum(ends, [1, -1][: len(ends)], pose.t)
            if len(rows):
                tail = published.solution.in_one_unit(arrived.edges[rows])
                covariance += uncertainty.of_steps(tail, poses.take(tail.j), pose.t)
        if relative_to is None and published.solution.alignment:
            covariance = with_curved_swing(covariance)
        if plane := self._engine.plane:
            covariance = plane.covariance(covariance, bool(published.solution.alignment))
        if relative_to is None:
            to_wanted = SPATIAL.turn(self._engine.frame(published).column.R)[0]
        else:
            to_wanted = SPATIAL.turn(pose.R)[0].T
        covariance = to_wanted @ covariance @ to_wanted.T
        return covariance / 2 + covariance.T / 2

    def uncertainty(self) -> Uncertainty:
        """Of the whole graph as it stands. It is the caller's alone."""
        with self._lock:
            uncertainty = self._uncertainty(self._engine.arrived(), self._engine.published, 0)
            self._kept = self._judged = None
        return uncertainty

    def _judged_edges(self) -> JudgedEdges | None:
        """None for an empty graph. The last one is kept, since it takes samples of the noise."""
        engine = self._engine
        arrived, published, overrules = engine.arrived(), engine.published, engine.overrules.rows
        kept, solution = self._judged, published.solution
        if not arrived.keyframes:
            return None
        if kept and kept.solution is solution and len(kept.table) == len(arrived.edges):
            return replace(kept, overrules=overrules, config=engine.config)
        edges, poses = (
            solution.with_true_lengths(arrived.edges),
            published.live.first(arrived.keyframes),
        )
        turns = np.sqrt(so3.squared_norm(edges.rotation_residuals(poses.R)))
        metres = np.sqrt(so3.squared_norm(edges.translation_residuals(poses)))
        verdicts = self.verdicts(arrived, published)
        sigmas, uncertainty, misses = np.full(len(edges), np.nan), None, None
        if engine.is_view_graph:  # Each camera has so many edges that it is nearly certain.
            sigmas = turns / (np.median(turns[verdicts.accepted]) / MEDIAN_NORM + 1e-12)
        else:
            with self._lock, suppress(*NUMERICAL_ERRORS), np.errstate(all="ignore"):
                del kept  # It holds the old factorisation.
                uncertainty = self._uncertainty(arrived, published, longest_tail=0)
                found = uncertainty.against_the_map(edges, verdicts.accepted)
                sigmas, misses = found.sigmas(), found
        self._judged = judged = JudgedEdges(
            edges=self._graph.edges,
            table=edges,
            verdicts=verdicts,
            misfits=Misfits(metres, np.degrees(turns), sigmas),
            overrules=overrules,
            solution=solution,
            config=engine.config,
            is_view_graph=engine.is_view_graph,
            uncertainty=uncertainty,
            misses=misses,
        )
        return judged

    def _attached_misfits(self, published: Published) -> tuple[PriorTable, Misfits]:
        """The priors that have their keyframes, with their whole errors."""
        engine, alignment = self._engine, published.solution.alignment or NOT_ALIGNED
        arrived = engine.arrived()
        priors = with_whole_errors(engine.priors.table(arrived.priors, engine.plane), alignment)
        poses = engine.poses(arrived.keyframes, published)
        turns, metres = np.sqrt(priors.residuals(poses) ** 2 @ SPATIAL.parts).T
        return priors, Misfits(metres, np.degrees(turns), np.sqrt(priors.squared_errors(poses)))

    def _back_to(self, count: int, keyframes: list[int]) -> tuple[list[int], np.ndarray]:
        """Where each hangs on the first `count` keyframes, and the steps that only one takes."""
        graph, ends, rows = self._graph, [], set[int]()
        for keyframe in keyframes:
            while keyframe >= count:
                row = graph.first_edge[keyframe]
                rows ^= {row}
                keyframe = (
                    graph.sources[row] if graph.targets[row] == keyframe else graph.targets[row]
                )
            ends.append(keyframe)
        return ends, np.array(sorted(rows), np.intp)

    def _uncertainty(
        self, arrived: Arrived, published: Published, longest_tail: int
    ) -> Uncertainty:
        if self._kept and self._kept[0] is published:
            first, end = self._kept[1].keyframe_count, arrived.keyframes
            # The kept keyframes must be the majority, since they say what a typical step is.
            is_short = 0 <= end - first <= min(longest_tail, first)
            if is_short and -1 not in self._graph.first_edge[first:end]:
                return self._kept[1]
        self._kept = self._judged = None  # Free the old factorisation first.
        solution = replace(
            published.solution,
            poses=published.live.first(arrived.keyframes),
            weights=self.verdicts(arrived, published).weights,
        )
        order = self._graph.timeline(arrived.keyframes, arrived.edges)[0]
        edges, sensors = solution.in_one_unit(arrived.edges), self._sensors(arrived, published)
        uncertainty = Uncertainty(edges, sensors, order, solution)
        self._kept = published, uncertainty
        return uncertainty

    def _sensors(self, arrived: Arrived, published: Published) -> list[SensorFactors]:
        """Those that the published solution has seen."""
        solution, engine = published.solution, self._engine
        others = engine.sensors[: solution.sensors_used]
        if not solution.alignment:
            return list(others)
        alignment = solution.alignment
        stated = engine.priors.table(solution.prior_count, engine.plane)
        placed = stated.keyframe < arrived.keyframes
        table = with_whole_errors(stated[placed], alignment)
        priors = PriorFactors.of(table, engine.config.gate, alignment.in_false_run[placed])
        free = alignment.free_motions
        if free.any() and len(table):  # Priors that came since the solve may have fixed some.
            free = fit_rigidly(published.live.first(arrived.keyframes), table)[1]
        is_on_earth = (table.dimensions[:, TRANSLATION] > 1).any()
        gauge = (GaugeOnEarth if is_on_earth else GaugeFactor).of(free)
        return [*prior_sensors(stated[placed], priors, alignment), gauge, *others]
