"""The paper's two ablations, of costs and of filters, on simulated view graphs of 100 cameras."""

import argparse
from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from benchmarks import scenes
from benchmarks.graphs import Loaded
from benchmarks.report import add_docs_flag, print_table, save_figure, update_docs
from rotavg_ros import Config
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import run_batch

CAMERAS, DENSITY, NOISE_DEG = 100, 0.2, 0.5
SHARES = (0.1, 0.2, 0.3, 0.4)
ERRORS_DEG = {"5°": 5.0, "15°": 15.0, "any angle": None}
COSTS = {
    cost: Config(method="paper", cost=cost)
    for cost in ("exp", "l2", "l1", "l_half", "huber", "geman_mcclure")
}
FILTERS = {
    name: Config(method="paper", filter=name) for name in ("none", "ransac", "cycles", "both")
} | {"default method": Config()}


@cache
def _graph(share: float, error_deg: float | None, seed: int) -> Loaded:
    pairs = scenes.random_pairs(CAMERAS, DENSITY, seed)
    return scenes.view_graph(pairs, NOISE_DEG, share, seed, error_deg)


@cache
def _curves(config: Config, error_deg: float | None, runs: int) -> np.ndarray:
    """(3, shares): the median error in degrees, the median IRLS steps, the worst error."""
    figures = []
    for share, seed in product(SHARES, range(runs)):
        edges, truth = _graph(share, error_deg, seed)
        solved = run_batch(edges, config).backend
        figures.append((evaluate(solved.trajectory(), truth).mean_deg, solved.status().iterations))
    table = np.reshape(figures, (len(SHARES), runs, 2))
    return np.c_[np.median(table, axis=1), table[:, :, 0].max(axis=1)].T


def _rows(configs: dict[str, Config], errors: list[str], runs: int) -> Iterator[list[str]]:
    yield ["Corrupted by", "Setting", *(f"{share:.0%} of the edges" for share in SHARES)]
    for error, (name, config) in product(errors, configs.items()):
        curves = _curves(config, ERRORS_DEG[error], runs)
        cells = (f"{median:.2f}° ({worst:.2f}°), {steps:.0f}" for median, steps, worst in curves.T)
        yield [error, name, *cells]


def _plot(configs: dict[str, Config], panels: list[tuple[str, int]], runs: int) -> Figure:
    """Each panel is a size of error, and which of the two curves to draw."""
    figure = Figure(figsize=(3.4 * len(panels) + 1.5, 3.2), constrained_layout=True)
    for axes, (error, curve) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for (name, config), marker in zip(configs.items(), "osv^Dx", strict=False):
            values = _curves(config, ERRORS_DEG[error], runs)[curve]
            axes.plot([f"{s:.0%}" for s in SHARES], values, marker=marker, label=name, mfc="none")
        axes.set(xlabel=f"edges corrupted by {error}", ylim=(0, None))
        axes.set_ylabel(("mean error (°)", "IRLS steps")[curve])
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablations", description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="graphs for each cell (default: 10)")
    add_docs_flag(parser)
    args = parser.parse_args()
    studies = {
        "costs": (COSTS, [("5°", 0), ("5°", 1)]),
        "filters": (FILTERS, [(error, 0) for error in ERRORS_DEG]),
    }
    for name, (configs, panels) in studies.items():
        print(f"\n### {name}: error (worst), IRLS steps\n")
        table = print_table(_rows(configs, list(dict(panels)), args.runs))
        save_figure(_plot(configs, panels, args.runs), name, args.docs)
        if args.docs:
            update_docs(name, table)


if __name__ == "__main__":
    main()
