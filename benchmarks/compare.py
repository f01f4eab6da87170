"""Run rotavg and its peers on the same graphs, and print Markdown tables.

With no arguments: every solver side by side on simulated graphs. With --graph and --truth: the same
on your data. With --data and names of tables: the tables of the docs.
"""

import argparse
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from benchmarks import accuracy, graphs, robustness, speed
from benchmarks.accuracy import Rows
from benchmarks.graphs import Graph, PublicData
from benchmarks.report import add_docs_flag, print_table, update_docs
from benchmarks.runner import ROOT, SOLVERS, Runner
from benchmarks.scenes import FALSE_KINDS
from benchmarks.situations import SITUATIONS
from benchmarks.speed import Race
from rotavg_ros import RotavgError

SIMULATED_TABLES = ("side-by-side", "situations", "dense", "scale", "odometry")
DATA_TABLES = ("robots", "drives", "photos", "false-loops", "live", "speed", "warm-start")
Row = TypeVar("Row", Graph, Race)


def tables(args: argparse.Namespace) -> dict[str, Callable[[], Rows]]:
    def chosen(*rows: Row) -> list[Row]:
        return [row for row in rows if args.rows.search(row.name)]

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
    sources = ("stereo_orb", "00"), ("libviso2", "00"), ("libviso2", "05")
    orb, *drifting = (data.with_simulated_loops(*source) for source in sources)
    loopless = Graph("stereo_orb 10, no loops", data.with_simulated_loops("stereo_orb", "10").load)
    photos = [
        *map(data.photos, ("ellis_island", "madrid_metropolis", "lu_sphinx")),
        data.piccadilly(),
    ]
    grids = chosen(
        *(
            Race("online", graphs.manhattan(10_000, planar, seed), "iSAM2")
            for planar in (True, False)
        )
    )
    drives = chosen(stereo, mono, covisibility, orb, *drifting, loopless)
    corrupted = (
        replace(graph.with_false_loops(kind, share, seed), without=() if args.patient else slow)
        for graph, slow in ((stereo, ("iSAM2", "GNC")), (mono, ()))
        for share in (0.5, 0.9)
        for kind in FALSE_KINDS
    )
    races = chosen(
        Race("online", stereo, "iSAM2"),
        Race("online", orb, "iSAM2"),
        Race("batch", stereo, "GNC"),
        Race("batch", photos[0], "COLMAP"),
        Race("batch", photos[-1], "COLMAP"),
        Race("online", stereo.with_false_loops("lookalike", 0.5, seed), stereo),
    )
    return {
        "side-by-side": lambda: speed.side_by_side(timed, chosen(*own)),
        "situations": lambda: robustness.situations(
            list(filter(args.rows.search, SITUATIONS)), range(5 * seed, 5 * seed + 5)
        ),
        "dense": lambda: speed.races(timed, grids),
        "robots": lambda: robustness.robots(
            data.folder, list(filter(args.rows.search, robustness.ROBOTS))
        ),
        "scale": lambda: speed.races(timed, [Race("online", large, small)]),
        "odometry": lambda: speed.odometry(seed),
        "drives": lambda: accuracy.drives(scored, drives),
        "photos": lambda: accuracy.photos(scored, chosen(*photos)),
        "false-loops": lambda: accuracy.false_loops(scored, chosen(*corrupted)),
        "live": lambda: accuracy.live(scored, chosen(stereo, orb)),
        "speed": lambda: speed.races(timed, races),
        "warm-start": lambda: speed.warm_start(chosen(stereo, orb)),
    }


def parse_arguments() -> argparse.Namespace:
    names = (*SIMULATED_TABLES, *DATA_TABLES)
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=", ".join(names))
    add("--data", type=Path, help="folder of public data; alone, it selects every table")
    add("--graph", type=Path, help="a graph for the side-by-side table, with integer ids")
    add("--truth", type=Path, help="the true poses of --graph")
    add("--rows", type=re.compile, default="", help="only rows whose name matches this pattern")
    add("--without", nargs="+", default=[], choices=SOLVERS, help="solvers to leave out")
    add("--patient", action="store_true", help="also run GTSAM on 05_stereo with false loops")
    add("--timeout", type=float, default=240, help="seconds for each run (default: 240)")
    add("--seed", type=int, default=0, help="seed of all that is simulated (default: 0)")
    add("--keep", action="store_true", help="keep and reuse the peers' poses, in out/peers")
    add_docs_flag(parser)
    args = parser.parse_args()
    args.tables = args.tables or (names if args.data else ["side-by-side"])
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
        if args.docs:
            update_docs(name, table)


if __name__ == "__main__":
    main()
