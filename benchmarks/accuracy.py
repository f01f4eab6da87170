"""The tables of docs/results.md. Each function yields its header, then its rows."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.graphs import Graph, Loaded
from benchmarks.outcome import Outcome
from benchmarks.runner import Runner
from rotavg_ros import Trajectory
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import dead_reckoning

Rows = Iterator[list[str]]
TITLES = {"batch": "rotavg, batch", "online": "rotavg, online", "paper": "`--method paper`"}


def error(estimate: Trajectory, truth: Trajectory) -> str:
    """Mean orientation error, then the position error; for photos, the median orientation error."""
    errors = evaluate(estimate, truth)
    if not truth.positions.any():
        return f"{errors.mean_deg:.2f}° / {errors.median_deg:.2f}°"
    if not estimate.positions.any():
        return f"{errors.mean_deg:.2f}°"
    return f"{errors.mean_deg:.2f}° / {errors.position_m:.2f} m"


def _cells(run: Runner, solvers: tuple[str, ...], graph: Loaded) -> list[str]:
    outcomes = (run(solver, graph[0]) for solver in solvers)
    return [error(o.trajectory, graph[1]) if isinstance(o, Outcome) else o for o in outcomes]


def _titles(solvers: tuple[str, ...]) -> list[str]:
    return [TITLES.get(solver, solver) for solver in solvers]


def drives(run: Runner, graphs: list[Graph]) -> Rows:
    solvers = ("batch", "online", "paper", "iSAM2", "GNC", "COLMAP")
    yield ["Graph", "Odometry", *_titles(solvers)]
    for graph in graphs:
        edges, truth = loaded = graph.load()
        odometry = error(dead_reckoning(edges), truth)
        yield [graph.name, odometry, *_cells(run, solvers, loaded)]


def photos(run: Runner, graphs: list[Graph]) -> Rows:
    solvers = ("batch", "paper", "COLMAP")
    yield ["Graph", *_titles(solvers)]
    for graph in graphs:
        yield [graph.name, *_cells(run, solvers, graph.load())]


def false_loops(run: Runner, graphs: list[Graph]) -> Rows:
    solvers = ("batch", "online", "iSAM2", "GNC", "COLMAP")
    yield ["Graph, share of false loops", *_titles(solvers)]
    for graph in graphs:
        hurried = replace(run, without=run.without + graph.without)
        yield [graph.name, *_cells(hurried, solvers, graph.load())]


def live(run: Runner, graphs: list[Graph]) -> Rows:
    yield ["Graph", "rotavg", "iSAM2", "rotavg ÷ iSAM2"]
    for graph in graphs:
        (edges, truth), cells, errors = graph.load(), [], []
        for outcome in run("online", edges), run("iSAM2", edges):
            if isinstance(outcome, Outcome) and outcome.live:
                cells.append(error(outcome.live, truth))
                errors.append(evaluate(outcome.live, truth))
            else:
                cells.append(str(outcome))
        ratio = ""
        if len(errors) == 2:
            ours, peer = errors
            ratio = f"{ours.mean_deg / peer.mean_deg:.2f} / {ours.position_m / peer.position_m:.2f}"
        yield [graph.name, *cells, ratio]
