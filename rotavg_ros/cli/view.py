"""`rotavg view`: a page on which to see a map, and to ask why."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from rotavg_ros.cli import files
from rotavg_ros.cli.edits import VERDICTS
from rotavg_ros.cli.solving import DEFAULT_ORIGIN, add_solving_flags, read_problem
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.display.page import Command, page_lines, plotly_script
from rotavg_ros.display.scene import OWN_UNIT, Scene
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import run_batch
from rotavg_ros.formats.atomic import write_lines
from rotavg_ros.formats.bag_sensors import SensorTopics
from rotavg_ros.formats.odometry import timed
from rotavg_ros.formats.stamps import read_times
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.intake.settings import Keyframing, SensorSettings
from rotavg_ros.terminal import progress
from rotavg_ros.terminal.flags import as_words, config_from

_RESULT = "overruled.g2o"  # of the command that the page offers


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "view",
        help="solve a graph, and write a page that shows it and gives each verdict's reason",
        description="Solve as `solve` does, and write one web page that needs no server and no "
        "network. It needs plotly.",
        epilog="example: rotavg view drive.g2o -o map.html",
    )
    files.add_input(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="map.html")
    add("--truth", type=Path, metavar="FILE", help="poses to draw too, fitted to the map")
    add("--times", type=Path, metavar="times.txt", help="seconds of each frame of --truth")
    add_solving_flags(parser)


def run(args: argparse.Namespace) -> None:
    config = config_from(args)
    if args.output.suffix.lower() not in (".html", ".htm"):
        raise RotavgError(f"cannot write {args.output}: a page's name ends in .html")
    if args.times and not args.truth:
        raise RotavgError("--times needs --truth")
    files.check_outputs((args.output,), (args.input, args.replace, args.truth, args.times))
    plotly_script()  # Without it, say so before the work.
    graph, config = read_problem(args, config)
    with progress.working("solving"):
        backend = run_batch(graph.edges, config, graph).backend
    scene = Scene.of(backend, graph.datum is not None)
    truth = _fitted_truth(args, scene) if args.truth else None
    with progress.working("drawing"):
        write_lines(args.output, page_lines(backend, scene, args.input.name, _command(args), truth))
    print(f"wrote {args.output}")


def _fitted_truth(args: argparse.Namespace, scene: Scene) -> np.ndarray:
    truth = read_trajectory(args.truth)
    if args.times:
        truth = timed(truth, read_times(args.times))
    return evaluate(truth, scene.poses, fit_scale=scene.unit[0] == OWN_UNIT).fitted_positions


def _command(args: argparse.Namespace) -> Command:
    """With every flag that bears on the map, and is not at its default."""
    defaults: dict[str, Any] = dict.fromkeys(("topic", "graph", "quaternion_order", "replace"))
    defaults["origin"] = DEFAULT_ORIGIN
    for group in Keyframing, SensorSettings, SensorTopics, Config:
        defaults |= {field.name: field.default for field in fields(group)}
    path = f"./{args.input}" if str(args.input).startswith("-") else str(args.input)
    words = ["rotavg", "solve", path, "-o", _RESULT]
    for name, default in defaults.items():
        if getattr(args, name) != default:
            words += as_words(name, getattr(args, name))
    overrules = [[verdict, *pair] for verdict in VERDICTS for pair in getattr(args, verdict)]
    return Command(words, overrules)
