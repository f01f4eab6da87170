"""What `solve` and `view` share: from the flags to the graph and the settings to solve it with."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

from rotavg_ros.cli import files
from rotavg_ros.cli.edits import add_edit_flags, edited
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.terminal.flags import add_config_flags

DEFAULT_ORIGIN = "first_keyframe"

_log = logging.getLogger(__name__)


def add_solving_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--origin",
        choices=(DEFAULT_ORIGIN, "front_end"),
        default=DEFAULT_ORIGIN,
        help="front_end: the input's FIXed vertex, or else its first, keeps its pose "
        "(default: %(default)s)",
    )
    add_edit_flags(parser)
    add_config_flags(parser)


def read_problem(args: argparse.Namespace, config: Config) -> tuple[GraphFile, Config]:
    graph = edited(files.read_input(args), args)
    if not graph.edges:
        raise RotavgError(f"{args.input} has no edges, so there is nothing to solve")
    config = _for_file(config, graph, args.input)
    origin = _anchor(graph, args.input) if args.origin == "front_end" else None
    return replace(graph, monocular=graph.monocular or config.monocular, origin=origin), config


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
