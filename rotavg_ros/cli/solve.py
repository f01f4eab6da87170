"""`rotavg solve`: correct a graph without ROS."""

import argparse
import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from rotavg_ros.cli import files
from rotavg_ros.cli.solving import add_solving_flags, read_problem
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.plane import is_out_of_plane
from rotavg_ros.display.scene import Scene
from rotavg_ros.evaluation.report import report
from rotavg_ros.evaluation.runs import run_batch, run_online
from rotavg_ros.formats.atomic import write_lines
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.outputs import check_on_earth, check_output_path, is_map
from rotavg_ros.terminal import progress
from rotavg_ros.terminal.flags import config_from
from rotavg_ros.terminal.results import add_plot_flag, check_picture, print_summary, write_plot

_log = logging.getLogger(__name__)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "solve",
        help="correct a pose graph, without ROS",
        description="Correct a pose graph. Only its edges are used: no initial guess is needed.",
        epilog="example: rotavg solve drive.g2o -o corrected.g2o --report report.json",
    )
    files.add_input(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help=".g2o (poses under the input's ids, then the edges), .tum, .txt (KITTI), or with "
        "position fixes .geojson or .gpx",
    )
    parser.add_argument(
        "--online",
        action="store_true",
        help="feed the edges in file order, and update after every keyframe that brings a loop",
    )
    parser.add_argument(
        "--report", type=Path, metavar="R.json", help="write each edge's verdict, and timings"
    )
    parser.add_argument(
        "--live-output",
        type=Path,
        metavar="FILE",
        help="with --online: write each keyframe's pose as it stood right after its edges came in",
    )
    add_plot_flag(parser)
    add_solving_flags(parser)


def run(args: argparse.Namespace) -> None:
    config = config_from(args)
    if args.live_output and not args.online:
        raise RotavgError("--live-output needs --online")
    for path in filter(None, (args.output, args.live_output)):
        check_output_path(path)
    check_picture(args.plot)
    outputs = args.output, args.live_output, args.report, args.plot
    files.check_outputs(outputs, (args.input, args.replace))
    graph, config = read_problem(args, config)
    check_on_earth(args.output, graph)
    if args.online:
        with progress.bar("solving", len(graph.edges), " edges") as bar:
            solved = run_online(graph.edges, config, bar.update, graph)
    else:
        with progress.working("solving"):
            solved = run_batch(graph.edges, config, graph)
    backend = solved.backend
    result = replace(graph, edges=backend.edges(), priors=backend.priors())
    files.write_poses(args.output, graph.restamped(backend.trajectory()), result)
    if args.live_output and solved.live:
        files.write_poses(
            args.live_output,
            graph.restamped(solved.live),
            GraphFile([], datum=graph.datum, priors=graph.priors * is_map(args.live_output)),
        )
    if stray := sum(prior.key not in backend for prior in graph.priors):
        _log.warning("%d priors are on keyframes that have no edge, and are not used", stray)
    if unused := config.planar and sum(map(is_out_of_plane, graph.priors)):
        _log.warning("%d priors measure only a height or a tilt, which --planar leaves out", unused)
    if args.report:
        write_lines(args.report, [json.dumps(report(solved, graph.edges), indent=1)])
    if lone := sum(key not in backend for key in (graph.vertices.keys if graph.vertices else ())):
        _log.warning("%d vertices have no edge, and are left out", lone)
    status, scene = backend.status(), Scene.of(backend, graph.datum is not None)
    print(f"solved {status.keyframes} keyframes and {status.edges} edges in {solved.seconds:.2f} s")
    print_summary(status, scene)
    if args.plot:
        write_plot(args.plot, scene, args.input.name)
