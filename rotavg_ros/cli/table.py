"""`rotavg table`: the paper's table of results on the 1DSfM scenes."""

import argparse
import logging
from pathlib import Path
from typing import Any

from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import run_batch
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.photos import find_reference
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.terminal import progress
from rotavg_ros.terminal.flags import add_config_flags, config_from

_COLUMNS = "cameras", "edges", "scored", "mean deg", "median deg", "seconds", "iterations"

_log = logging.getLogger(__name__)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "table",
        help="rebuild the paper's table from the 1DSfM scenes",
        description="Solve and score each scene in a folder, and print a Markdown table. A scene "
        "is a folder with EGs.txt, a Bundler reference such as gt_bundle.out, and perhaps cc.txt.",
        epilog="example: rotavg table datasets/ --cost l2",
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a scene, or a folder of them")
    add_config_flags(parser, Config(method="paper"))


def run(args: argparse.Namespace) -> None:
    config = config_from(args)
    found = (*args.folder.glob("EGs.txt"), *sorted(args.folder.glob("*/EGs.txt")))
    scenes = [path.parent for path in found]
    if not scenes:
        raise RotavgError(f"found no EGs.txt in {args.folder} or its subfolders")
    names = [scene.absolute().name.replace("|", r"\|") for scene in scenes]
    width, failed = max(map(len, ("scene", *names))), 0

    def row(name: str, cells: Any) -> str:
        padded = (f"{cell:>{len(title)}}" for cell, title in zip(cells, _COLUMNS, strict=True))
        return f"| {name:{width}} | {' | '.join(padded)} |"

    print(row("scene", _COLUMNS))
    print(row("-" * width, ["-" * (len(title) - 1) + ":" for title in _COLUMNS]))
    for number, (scene, name) in enumerate(zip(scenes, names, strict=True), 1):
        try:
            with progress.working(f"scene {number} of {len(scenes)}"):
                cells = _measure(scene, config)
            print(row(name, cells), flush=True)
        except RotavgError as error:  # The other scenes are still worth their minutes.
            _log.warning("%s", error)
            failed += 1
    if failed:
        raise RotavgError(f"{failed} of {len(scenes)} scenes could not be scored")


def _measure(scene: Path, config: Config) -> tuple[object, ...]:
    reference = find_reference(scene)
    if reference is None:
        raise RotavgError(f"{scene} has no Bundler reference (gt_bundle.out or another .out file)")
    truth = read_trajectory(reference)
    solved = run_batch(read_graph(scene).edges, config)
    errors, status = evaluate(solved.backend.trajectory(), truth), solved.backend.status()
    figures = (f"{value:.2f}" for value in (errors.mean_deg, errors.median_deg, solved.seconds))
    return status.keyframes, status.edges, errors.poses, *figures, status.iterations
