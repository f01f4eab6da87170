"""Run rotavg and its peers on the same graphs, and print Markdown tables.

With no names of tables: the speed tables, as far as they need no data or --data is given. With
--graph and --truth: every solver side by side on your data.
"""

import argparse
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from benchmarks import (
    absolute,
    accuracy,
    field,
    graphs,
    localization,
    probabilities,
    reading,
    robustness,
    speed,
    uncertainty,
)
from benchmarks.absolute import Equipped
from benchmarks.accuracy import Rows
from benchmarks.graphs import Graph, PublicData
from benchmarks.report import add_docs_flag, print_table, update_docs
from benchmarks.runner import ROOT, SOLVERS, Runner
from benchmarks.situations import SITUATIONS
from benchmarks.speed import MEDIAN, P99, WHOLE, Race
from rotavg_ros import RotavgError
from rotavg_ros.evaluation.simulation import FALSE_KINDS

SPEED_TABLES = ("speed", "warm-start", "reading", "odometry", "dense", "scale")
NOT_IN_THE_DOCS = ("side-by-side", "warm-start", "reading", "odometry")
SIMULATED_TABLES = ("side-by-side", "situations", "covariance", "probabilities", *SPEED_TABLES[2:])
DATA_TABLES = (
    "robots",
    "field",
    "drives",
    "photos",
    "false-loops",
    "live",
    "absolute",
    "localization",
    *SPEED_TABLES[:2],
)
Row = TypeVar("Row", Graph, Race, Equipped)


def tables(args: argparse.Namespace) -> dict[str, Callable[[], Rows]]:
    def chosen(*rows: Row) -> list[Row]:
        return [row for row in rows if args.rows.search(row.name)]

    def chosen_draws(*rows: list[Graph]) -> list[list[Graph]]:
        return [row for row in rows if chosen(row[0])]

    seed, data = args.seed, PublicData(args.data or Path(), args.seed)
    # A ratio of times holds only within one run, so no kept outcome is ever timed.
    timed = Runner(args.timeout, tuple(args.without))
    scored = Runner(args.timeout, tuple(args.without), ROOT / "out/peers" if args.keep else None)

    small, large = graphs.town(4_500, seed), graphs.town(45_000, seed)
    town = graphs.town(2_000, seed)
    own = [town, town.with_false_loops("lookalike", 0.5, seed), graphs.views(200, seed)]
    if args.graph:
        own = [graphs.from_files(args.graph, args.truth)]
    stereo, mono, covisibility = map(data.measured, ("05_stereo", "00_mono", "00_covisibility"))
    seeds = range(seed, seed + accuracy.SEEDS)
    draws = [replace(data, seed=other) for other in seeds]
    sources = ("stereo_orb", "00"), *(("libviso2", name) for name in ("00", "02", "05", "08"))
    orbs, *drifting = ([d.with_simulated_loops(*source) for d in draws] for source in sources)
    orb = orbs[0]
    loopless = Graph("stereo_orb 10, no loops", data.with_simulated_loops("stereo_orb", "10").load)
    photos = [[data.photos(name)] for name in ("ellis_island", "madrid_metropolis", "lu_sphinx")]
    photos.append([draw.piccadilly() for draw in draws])
    planar_grid, spatial_grid = (graphs.manhattan(10_000, planar, seed) for planar in (True, False))
    grids = [
        Race("online", planar_grid, "lazy-iSAM2", {WHOLE: 0.15}),
        Race("online", spatial_grid, "lazy-iSAM2", {WHOLE: 0.5}, hurried=True),
    ]
    scale = Race("online", large, "online", {WHOLE: 20}, small, most_mb=500)
    drives = chosen_draws([stereo], [mono], [covisibility], orbs, *drifting, [loopless])
    corrupted = (
        [replace(graph.with_false_loops(kind, share, other), without=slow) for other in seeds]
        for graph, slow in ((stereo, () if args.patient else ("iSAM2", "GNC")), (mono, ()))
        for share in (0.5, 0.9)
        for kind in FALSE_KINDS
    )
    bursts = [stereo.with_false_loops("burst", 0.5, other) for other in seeds]
    m3500, lounge = (data.robot(name, scored=False) for name in ("m3500", "lounge"))
    cubicle = data.robot("cubicle", folder="field")
    races = [
        Race("online", stereo, "iSAM2", {WHOLE: 0.7, P99: 0.2, MEDIAN: 1}),
        Race("online", orb, "iSAM2", {WHOLE: 0.15, P99: 0.1, MEDIAN: 1}),
        Race("online", m3500, "lazy-iSAM2", {WHOLE: 0.5}),
        Race("online", lounge, "lazy-iSAM2", {WHOLE: 0.5}),
        Race("online", cubicle, "batch", {WHOLE: 5}),
        Race("batch", stereo, "GNC", {WHOLE: 0.2}),
        Race("batch", lounge, "Cauchy", {WHOLE: 0.5}),
        Race("batch", cubicle, "Cauchy", {WHOLE: 0.5}),
        Race("batch", photos[-1][0], "COLMAP", {WHOLE: 0.1}),
    ]
    return {
        "side-by-side": lambda: speed.side_by_side(timed, chosen(*own)),
        "situations": lambda: robustness.situations(
            list(filter(args.rows.search, SITUATIONS)), seeds
        ),
        "dense": lambda: speed.races(timed, chosen(*grids)),
        "robots": lambda: robustness.robots(
            data, list(filter(args.rows.search, robustness.ROBOTS))
        ),
        "field": lambda: field.table(data.folder, list(filter(args.rows.search, field.GRAPHS))),
        "scale": lambda: speed.races(timed, chosen(scale)),
        "odometry": lambda: speed.odometry(seed),
        "drives": lambda: accuracy.drives(scored, drives),
        "photos": lambda: accuracy.photos(scored, chosen_draws(*photos)),
        "false-loops": lambda: accuracy.false_loops(scored, chosen_draws(*corrupted)),
        "live": lambda: accuracy.live(scored, chosen_draws([stereo], orbs)),
        "speed": lambda: speed.races(timed, chosen(*races)),
        "reading": lambda: reading.table(300_000, seed),
        "absolute": lambda: absolute.table(
            chosen(*absolute.equipped([stereo, covisibility, orb], seeds))
        ),
        "covariance": lambda: uncertainty.table(range(100 * seed, 100 * seed + 100)),
        "probabilities": lambda: probabilities.table(seeds),
        "localization": lambda: localization.second_half(chosen_draws([stereo], bursts, orbs)),
        "warm-start": lambda: speed.warm_start(chosen(stereo, orb)),
    }


def parse_arguments() -> argparse.Namespace:
    names = (*SIMULATED_TABLES, *DATA_TABLES)
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=f"all, or some of {', '.join(names)}")
    add("--data", type=Path, help="folder of public data")
    add("--graph", type=Path, help="a graph for the side-by-side table, with integer ids")
    add("--truth", type=Path, help="the true poses of --graph")
    add("--rows", type=re.compile, default="", help="only rows whose name matches this pattern")
    add("--without", nargs="+", default=[], choices=SOLVERS, help="solvers to leave out")
    add("--patient", action="store_true", help="also run GTSAM on 05_stereo with false loops")
    add("--timeout", type=float, default=240, help="seconds for each run (default: 240)")
    add("--seed", type=int, default=0, help="first seed of all that is simulated (default: 0)")
    add("--keep", action="store_true", help="keep and reuse the peers' poses, in out/peers")
    add_docs_flag(parser)
    args = parser.parse_args()
    usual = [name for name in SPEED_TABLES if args.data or name in SIMULATED_TABLES]
    args.tables = args.tables or (["side-by-side"] if args.graph else usual)
    if args.tables == ["all"]:
        args.tables = names
    if unknown := set(args.tables) - set(names):
        parser.error(f"no table is called {min(unknown)}; choose from {', '.join(names)}")
    if not args.data and (wanting := set(args.tables) & set(DATA_TABLES)):
        parser.error(f"the table {min(wanting)} needs --data")
    if bool(args.graph) != bool(args.truth):
        parser.error("--graph and --truth go together")
    if args.docs and (args.graph or args.rows.pattern):
        parser.error("--docs writes whole tables of the standard graphs")
    return args


def main() -> None:
    args = parse_arguments()
    rows_of = tables(args)
    for name in args.tables:
        print(f"\n### {name}\n")
        try:
            table = print_table(rows_of[name]())
        except (RotavgError, OSError) as error:
            raise SystemExit(f"error: {error}") from None
        if args.docs and name not in NOT_IN_THE_DOCS:
            update_docs(name, table)


if __name__ == "__main__":
    main()
