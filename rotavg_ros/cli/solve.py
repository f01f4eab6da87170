"""`rotavg solve`: correct a graph without ROS."""

import argparse
import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from rotavg_ros.cli import files
from rotavg_ros.cli.edits import add_edit_flags, edited
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.core.measurements.plane import is_out_of_plane
from rotavg_ros.core.results import Status
from rotavg_ros.evaluation.report import report
from rotavg_ros.evaluation.runs import run_batch, run_online
from rotavg_ros.formats.atomic import write_lines
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.outputs import check_on_earth, check_output_path, is_map
from rotavg_ros.terminal import progress
from rotavg_ros.terminal.flags import add_config_flags, config_from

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
    parser.add_argument(
        "--origin",
        choices=("first_keyframe", "front_end"),
        default="first_keyframe",
        help="front_end: the input's FIXed vertex, or else its first, keeps its pose "
        "(default: %(default)s)",
    )
    add_edit_flags(parser)
    add_config_flags(parser)


def run(args: argparse.Namespace) -> None:
    config = config_from(args)
    if args.live_output and not args.online:
        raise RotavgError("--live-output needs --online")
    for path in filter(None, (args.output, args.live_output)):
        check_output_path(path)
    files.check_outputs((args.output, args.live_output, args.report), (args.input, args.replace))
    graph = edited(files.read_input(args), args)
    if not graph.edges:
        raise RotavgError(f"{args.input} has no edges, so there is nothing to solve")
    check_on_earth(args.output, graph)
    config = _for_file(config, graph, args.input)
    graph = replace(graph, monocular=graph.monocular or config.monocular)
    graph = replace(
        graph, origin=_anchor(graph, args.input) if args.origin == "front_end" else None
    )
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
    _summarize(backend.status(), solved.seconds)


def _for_file(config: Config, graph: GraphFile, path: Path) -> Config:
    if not graph.monocular or config.monocular:
        return config
    try:
        config = replace(config, monocular=True)
    except RotavgError as error:
        _log.warning("%s is one camera's graph, but is solved as if in metres: %s", path, error)
    else:
        print(f"{path} is one camera's graph, and is solved with --monocular")
    return config


def _anchor(graph: GraphFile, path: Path) -> tuple[Key, Poses] | None:
    """The keyframe that keeps the pose which the input gives it."""
    if graph.origin:
        return graph.origin
    vertices, joined = graph.vertices, {k for e in graph.edges for k in (e.source, e.target)}
    rows = {key: row for row, key in enumerate(vertices.keys) if key in joined} if vertices else {}
    if not (vertices and rows):
        _log.warning("%s gives no keyframe's pose, so the first keyframe is the origin", path)
        return None
    key = next(key for key in (*graph.fixed, *rows) if key in rows)
    return key, Poses(vertices.quats_xyzw[rows[key]], vertices.positions[rows[key]])


def _summarize(status: Status, seconds: float) -> None:
    if status.components > 1:
        _log.warning("the graph has %d parts that no edge joins", status.components)
    if status.lengths_drift:
        _log.warning("the loops contradict the odometry's lengths; for one camera, use --monocular")
    print(f"solved {status.keyframes} keyframes and {status.edges} edges in {seconds:.2f} s")
    others = status.edges_rejected - status.loops_rejected
    print(
        f"loops: {status.loops_accepted} accepted, {status.loops_rejected} rejected; "
        f"other edges: {others} rejected"
    )
    if status.priors:
        print(f"priors: {status.priors_accepted} accepted, {status.priors_rejected} rejected")
    if status.drift_deg_per_m:
        drift = ", ".join(f"{value:.4f}" for value in status.drift_deg_per_m)
        print(f"odometry drift removed, about x, y, z: {drift} deg/m")
    if status.length_scale:
        print(f"all lengths divided by {status.length_scale:.4f}")
    if status.turn_scale:
        print(f"odometry turns divided by {status.turn_scale:.3f}")
