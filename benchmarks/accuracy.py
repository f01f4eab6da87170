"""The tables of docs/results.md. Each function yields its header, then its rows.

A row that depends on a seed is a list of graphs, one for each. Its cells give the median and, in
brackets, the worst.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.graphs import Graph, Loaded
from benchmarks.outcome import Outcome
from benchmarks.runner import Runner
from rotavg_ros import Config, Trajectory
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import dead_reckoning, run_batch

Rows = Iterator[list[str]]
SEEDS = 10
TITLES = {"batch": "rotavg, batch", "online": "rotavg, online", "paper": "`--method paper`"}


def over_seeds(figures: np.ndarray, units: Sequence[str]) -> str:
    """A cell for one row of `figures` per seed. Each column's worst is its own."""

    def written(values: np.ndarray) -> str:
        return " / ".join(f"{value:.2f}{unit}" for value, unit in zip(values, units, strict=False))

    median, worst = written(np.median(figures, axis=0)), written(figures.max(axis=0))
    return median if worst == median else f"{median} ({worst})"


def _figures(estimates: Sequence[Trajectory], truths: Sequence[Trajectory]) -> np.ndarray:
    """Mean orientation error, then the position error; for photos, the median orientation error."""
    errors = list(map(evaluate, estimates, truths))
    if not truths[0].positions.any():
        return np.array([(e.mean_deg, e.median_deg) for e in errors])
    if not estimates[0].positions.any():
        return np.array([(e.mean_deg,) for e in errors])
    return np.array([(e.mean_deg, e.position_m) for e in errors])


def errors(estimates: Sequence[Trajectory], truths: Sequence[Trajectory]) -> str:
    units = "°", " m" if truths[0].positions.any() else "°"
    return over_seeds(_figures(estimates, truths), units)


def error(estimate: Trajectory, truth: Trajectory, fit_scale: bool = False) -> str:
    if fit_scale:
        fitted = evaluate(estimate, truth, fit_scale).fitted_positions
        estimate = replace(estimate, positions=fitted)
    return errors([estimate], [truth])


def _cell(run: Runner, solver: str, draws: list[Loaded]) -> str:
    estimates = []
    for edges, _ in draws:
        outcome = run(solver, edges)
        if not isinstance(outcome, Outcome):
            return outcome
        estimates.append(outcome.trajectory)
    return errors(estimates, [truth for _, truth in draws])


def _titles(solvers: tuple[str, ...]) -> list[str]:
    return [TITLES.get(solver, solver) for solver in solvers]


def drives(run: Runner, rows: list[list[Graph]]) -> Rows:
    solvers = ("batch", "online", "paper", "iSAM2", "GNC", "COLMAP")
    yield ["Graph", "Odometry", *_titles(solvers)]
    for graphs in rows:
        draws = [graph.load() for graph in graphs]
        edges, truth = draws[0]
        odometry = error(dead_reckoning(edges), truth)
        yield [graphs[0].name, odometry, *(_cell(run, solver, draws) for solver in solvers)]


def photos(run: Runner, rows: list[list[Graph]]) -> Rows:
    """Here rotavg's own sampling has a seed too."""
    yield ["Graph", *_titles(("batch", "paper", "COLMAP"))]
    for graphs in rows:
        draws, cells = [graph.load() for graph in graphs], []
        edges, truths = zip(*(draws[seed % len(draws)] for seed in range(SEEDS)), strict=True)
        for method in "robust", "paper":
            runs = (run_batch(e, Config(method=method, seed=seed)) for seed, e in enumerate(edges))
            cells.append(errors([solved.backend.trajectory() for solved in runs], truths))
        yield [graphs[0].name, *cells, _cell(run, "COLMAP", draws)]


def false_loops(run: Runner, rows: list[list[Graph]]) -> Rows:
    solvers = ("batch", "online", "iSAM2", "GNC", "COLMAP")
    yield ["Graph, share of false loops", *_titles(solvers)]
    for graphs in rows:
        hurried = replace(run, without=run.without + graphs[0].without)
        draws = [graph.load() for graph in graphs]
        yield [graphs[0].name, *(_cell(hurried, solver, draws) for solver in solvers)]


def live(run: Runner, rows: list[list[Graph]]) -> Rows:
    yield ["Graph", "rotavg", "iSAM2", "rotavg ÷ iSAM2"]
    for graphs in rows:
        edges, truths = zip(*(graph.load() for graph in graphs), strict=True)
        cells, figures = [], []
        for solver in "online", "iSAM2":
            outcomes = [run(solver, draw) for draw in edges]
            poses = [o.live for o in outcomes if isinstance(o, Outcome) and o.live]
            if len(poses) == len(outcomes):
                figures.append(_figures(poses, truths))
                cells.append(over_seeds(figures[-1], ("°", " m")))
            else:
                cells.append(next(o for o in outcomes if isinstance(o, str)))
        ratio = over_seeds(figures[0] / figures[1], ("", "")) if len(figures) == 2 else ""
        yield [graphs[0].name, *cells, ratio]
