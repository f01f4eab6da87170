"""The tables of docs/speed.md. Each function yields its header, then its rows."""

from collections.abc import Callable
from functools import cache
from statistics import mean, median
from time import perf_counter
from typing import NamedTuple

import numpy as np

from benchmarks import accuracy, peers
from benchmarks.accuracy import Rows
from benchmarks.graphs import Graph, town
from benchmarks.outcome import Outcome
from benchmarks.runner import Runner
from rotavg_ros import Backend, Config, Edge


class Measure(NamedTuple):
    name: str
    unit: str
    of: Callable[[Outcome], float]

    def cell(self, outcome: Outcome | str) -> str:
        return outcome if isinstance(outcome, str) else _figure(self.of(outcome), self.unit)


MEDIAN = Measure("Loop update, median", "ms", lambda o: np.percentile(o.loop_ms or np.nan, 50))
P99 = Measure("Loop update, p99", "ms", lambda o: np.percentile(o.loop_ms or np.nan, 99))
WHOLE = Measure("Whole run", "s", lambda o: o.seconds)
MEMORY = Measure("Peak memory", "MB", lambda o: o.peak_mb)


class Race(NamedTuple):
    """The product in one mode on a graph, against a peer, or against itself on another graph."""

    mode: str
    graph: Graph
    rival: str | Graph

    @property
    def name(self) -> str:
        return f"{self.graph.name}, {self.mode}"


def _figure(value: float, unit: str) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def side_by_side(run: Runner, graphs: list[Graph]) -> Rows:
    """Every solver that suits a graph. Time is also given against the product in the same mode."""
    measures = (WHOLE, MEDIAN, P99, MEMORY)
    yield ["Graph", "Solver", "Error", *(m.name for m in measures), "rotavg's time ÷ this"]
    for graph in graphs:
        edges, truth = graph.load()
        groups = [("batch", "GNC", "COLMAP"), ("online", "iSAM2")]
        for group in groups if truth.positions.any() else [("batch", "COLMAP")]:
            ours = None
            for solver in group:
                outcome, title = run(solver, edges), accuracy.TITLES.get(solver, solver)
                if isinstance(outcome, str):
                    yield [graph.name, title, outcome, *[""] * (len(measures) + 1)]
                    continue
                ratio = f"{ours.seconds / outcome.seconds:.2f}" if ours else ""
                cells = [measure.cell(outcome) for measure in measures]
                yield [graph.name, title, accuracy.error(outcome.trajectory, truth), *cells, ratio]
                ours = outcome if solver == group[0] else ours


def races(run: Runner, entries: list[Race]) -> Rows:
    @cache
    def outcome(solver: str, graph: Graph) -> Outcome | str:
        return run(solver, graph.load()[0])

    yield ["Graph", "Work", "rotavg", "Against", "Its figure", "Ratio"]
    for race in entries:
        ours = outcome(race.mode, race.graph)
        if isinstance(race.rival, str):
            rival, theirs = race.rival, outcome(race.rival, race.graph)
        else:
            rival, theirs = f"rotavg on {race.rival.name}", outcome(race.mode, race.rival)
        for measure in (MEDIAN, P99, WHOLE, MEMORY) if race.mode == "online" else (WHOLE, MEMORY):
            ratio = ""
            if isinstance(ours, Outcome) and isinstance(theirs, Outcome):
                ratio = f"{measure.of(ours) / measure.of(theirs):.2f}"
            yield [race.name, measure.name, measure.cell(ours), rival, measure.cell(theirs), ratio]


def odometry(seed: int) -> Rows:
    """One more odometry edge and the new pose, on a solved graph of either size."""
    yield ["Keyframes", "Odometry edge, median", "Mean", "Median ÷ that at 1,000"]
    backends = {size: Backend() for size in (1_000, 50_000)}
    for size, backend in backends.items():
        backend.add_edges(town(size, seed).load()[0])
        backend.optimize()
    micros: dict[int, list[float]] = {size: [] for size in backends}
    for step in range(500):  # In turns, so that the machine's moods hit both alike.
        for size, backend in backends.items():
            edge = Edge(size + step - 1, size + step, (0, 0, 0, 1), (0, 0, 1))
            started = perf_counter()
            backend.add_edge(edge)
            backend.newest()
            micros[size].append(1e6 * (perf_counter() - started))
    for size, times in micros.items():
        figures = _figure(median(times), "µs"), _figure(mean(times), "µs")
        yield [f"{size:,}", *figures, f"{median(times) / median(micros[1_000]):.2f}"]


def warm_start(graphs: list[Graph]) -> Rows:
    """At ten loops of each drive: an update from the last solution, and a solve from nothing."""
    yield ["Graph", "Method", "Warm steps", "Cold steps", "Warm", "Cold", "Warm ÷ cold"]
    for graph in graphs:
        edges = graph.load()[0]
        ends = np.sort(peers.numbered(edges)[1], axis=1)
        looping = np.unique(ends[ends[:, 1] - ends[:, 0] > peers.LOOP_GAP, 1])
        chosen = looping[np.linspace(1, len(looping) - 1, 10).astype(int)]
        cuts = [np.searchsorted(ends[:, 1], [keyframe, keyframe + 1]) for keyframe in chosen]
        for method in ("robust", "paper"):
            config = Config(method=method, refine=False)
            trials = [_warm_and_cold(config, edges[:old], edges[old:new]) for old, new in cuts]
            warm_steps, warm_ms, cold_steps, cold_ms = np.mean(trials, axis=0)
            steps = f"{warm_steps:.1f}", f"{cold_steps:.1f}"
            times = _figure(warm_ms, "ms"), _figure(cold_ms, "ms"), f"{warm_ms / cold_ms:.2f}"
            yield [graph.name, method, *steps, *times]


def _warm_and_cold(config: Config, old: list[Edge], new: list[Edge]) -> list[float]:
    warm, cold, figures = Backend(config), Backend(config), []
    warm.add_edges(old)
    warm.optimize()
    warm.add_edges(new)
    cold.add_edges(old + new)
    for backend, solve in (warm, warm.update), (cold, cold.optimize):
        started = perf_counter()
        solve()
        milliseconds = 1e3 * (perf_counter() - started)
        figures += [backend.status().iterations, milliseconds]
    return figures
