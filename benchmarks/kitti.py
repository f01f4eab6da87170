"""Plot KITTI 00-10 from above: the truth, measured odometry, and its correction."""

import argparse
from dataclasses import replace
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import accuracy, product
from benchmarks.graphs import PublicData, simulated
from benchmarks.report import add_docs_flag, print_table, save_figure, update_docs
from rotavg_ros import RotavgError
from rotavg_ros.evaluation.runs import dead_reckoning
from rotavg_ros.formats.trajectories import read_trajectory

SEQUENCES = [f"{number:02}" for number in range(11)]
SOURCE = "stereo_orb"


def _draw(axes: Axes, data: PublicData, sequence: str) -> list[str]:
    """Solve one sequence for each seed, draw the first, and return its row of the table."""
    seeds = range(accuracy.SEEDS)
    if data.odometry(SOURCE, sequence).exists():
        graphs = (replace(data, seed=s).with_simulated_loops(SOURCE, sequence) for s in seeds)
        draws, name = [graph.load() for graph in graphs], sequence
    else:
        draws = [simulated(read_trajectory(data.truth(sequence)), seed) for seed in seeds]
        name = f"{sequence}, simulated odometry"
    odometries = [dead_reckoning(edges) for edges, _ in draws]
    results = [product.batch(edges).trajectory for edges, _ in draws]
    edges, truth = draws[0]
    odometry, corrected = odometries[0], results[0]
    loops = len(edges) - len(odometry) + 1
    for poses, label, colour, width in (
        (truth, "truth", "0.7", 3.0),
        (odometry, "odometry", "tab:orange", 1.0),
        (corrected, "corrected", "tab:blue", 1.0),
    ):
        axes.plot(*poses.positions[:, [0, 2]].T, label=label, color=colour, linewidth=width)
    axes.set_aspect("equal", "datalim")
    axes.set_title(f"{name}: {f'{loops} simulated' if loops else 'no'} loops", fontsize=10)
    axes.tick_params(labelsize=8)
    cells = (accuracy.errors(poses, [truth] * len(poses)) for poses in (odometries, results))
    return [name, str(loops), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kitti", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of public data")
    add_docs_flag(parser)
    args = parser.parse_args()
    data, figure = PublicData(args.data, seed=0), Figure((12, 9), constrained_layout=True)
    *panels, key = figure.subplots(3, 4).ravel()
    try:
        rows = [_draw(axes, data, name) for axes, name in zip(panels, SEQUENCES, strict=True)]
    except RotavgError as error:
        raise SystemExit(f"error: {error}") from None
    table = print_table([["Sequence", "Simulated loops", "Odometry", "Corrected"], *rows])
    key.axis("off")
    note = "x and z in metres,\nfrom the first pose, not aligned"
    key.legend(*panels[0].get_legend_handles_labels(), loc="center", title=note, frameon=False)
    save_figure(figure, "kitti", args.docs)
    if args.docs:
        update_docs("kitti", table)


if __name__ == "__main__":
    main()
