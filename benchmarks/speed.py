"""The tables of docs/speed.md. Each function yields its header, then its rows."""

import math
from collections.abc import Callable
from dataclasses import replace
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
        return outcome if isinstance(outcome, str) else figure(self.of(outcome), self.unit)


MEDIAN = Measure("Loop update, median", "ms", lambda o: np.percentile(o.loop_ms or np.nan, 50))
P99 = Measure("Loop update, p99", "ms", lambda o: np.percentile(o.loop_ms or np.nan, 99))
READ = Measure("Reading all poses, median", "ms", lambda o: np.median(o.read_ms or np.nan))
WHOLE = Measure("Whole run", "s", lambda o: o.seconds)
MEMORY = Measure("Peak memory", "MB", lambda o: o.peak_mb)
_TIMES_ITS_UPDATES = "iSAM2", "online"
_MARGIN = 1.25  # on the time that a peer must take for the goal to be met


class Race(NamedTuple):
    """The product in one mode on a graph, against a peer or itself, on that graph or another."""

    mode: str
    graph: Graph
    rival: str
    goals: dict[Measure, float]  # the largest ratios
    rival_graph: Graph | None = None
    most_mb: float | None = None  # a goal that is no ratio
    hurried: bool = False  # The rival is stopped once the whole run's goal is met.

    @property
    def name(self) -> str:
        return f"{self.graph.name}, {self.mode}"


def figure(value: float, unit: str) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def side_by_side(run: Runner, graphs: list[Graph]) -> Rows:
    """Every solver that suits a graph. Time is also given against the product in the same mode."""
    measures = (WHOLE, MEDIAN, P99, READ, MEMORY)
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
    def outcome(runner: Runner, solver: str, graph: Graph) -> Outcome | str:
        return runner(solver, graph.load()[0])

    yield ["Graph", "Work", "rotavg", "Against", "Its figure", "Ratio", "Goal"]
    for race in entries:
        ours, runner, graph = (
            outcome(run, race.mode, race.graph),
            run,
            race.rival_graph or race.graph,
        )
        if race.hurried and isinstance(ours, Outcome):
            enough = math.ceil(_MARGIN * ours.seconds / race.goals[WHOLE])
            runner = replace(run, timeout=min(run.timeout, enough))
        elif race.hurried:
            runner = replace(run, without=(race.rival,))
        theirs = outcome(runner, race.rival, graph)
        rival = accuracy.TITLES.get(race.rival, race.rival)
        if race.rival_graph:
            rival = f"rotavg on {graph.name}"
        of_updates = (P99, MEDIAN, READ) if race.rival in _TIMES_ITS_UPDATES else ()
        for measure in (WHOLE, *of_updates, MEMORY):
            cells = measure.cell(ours), rival, measure.cell(theirs)
            ratio = _ratio(measure, ours, theirs, runner)
            yield [race.name, measure.name, *cells, ratio, _goal(race, measure)]


def _ratio(measure: Measure, ours: Outcome | str, theirs: Outcome | str, runner: Runner) -> str:
    if isinstance(ours, str):
        return ""
    if isinstance(theirs, str):
        stopped = measure is WHOLE and theirs == runner.too_long
        return f"< {ours.seconds / runner.timeout:.2f}" if stopped else ""
    ratio = measure.of(ours) / measure.of(theirs)
    return "" if np.isnan(ratio) else f"{ratio:.2f}" if ratio >= 0.01 else "< 0.01"


def _goal(race: Race, measure: Measure) -> str:
    if measure is MEMORY and race.most_mb:
        return f"< {race.most_mb:g} MB"
    return f"≤ {race.goals[measure]:g}" if measure in race.goals else ""


def odometry(seed: int) -> Rows:
    """One more odometry edge and the new pose, on a solved graph of either size."""
    yield ["Keyframes", "Odometry edge, median", "Mean", "Median ÷ that at 1,000", "Goal"]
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
        figures = figure(median(times), "µs"), figure(mean(times), "µs")
        ratio = median(times) / median(micros[1_000])
        yield [f"{size:,}", *figures, f"{ratio:.2f}", "≤ 1.5" if size > 1_000 else ""]


def warm_start(graphs: list[Graph]) -> Rows:
    """At ten loops of each drive: an update from the last solution, and a solve from nothing."""
    yield ["Graph", "Method", "Warm steps", "Cold steps", "Warm", "Cold", "Warm ÷ cold", "Goal"]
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
            times = figure(warm_ms, "ms"), figure(cold_ms, "ms"), f"{warm_ms / cold_ms:.2f}"
            yield [graph.name, method, *steps, *times, "≤ 0.3" if method == "paper" else ""]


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
