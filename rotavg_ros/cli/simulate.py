"""`rotavg simulate`: a graph with known truth."""

import argparse
import logging
from pathlib import Path
from typing import Any

from rotavg_ros.cli import files
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.evaluation.simulation import FrontEnd, simulate
from rotavg_ros.evaluation.town import KEYFRAMES, town_drive
from rotavg_ros.formats.bags import check_bag_path
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.outputs import check_output_path
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.terminal import progress
from rotavg_ros.terminal.flags import add_flags, settings_from
from rotavg_ros.terminal.inputs import add_quaternion_order

_log = logging.getLogger(__name__)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="make a graph with drift, loops and false loops",
        description="Simulate the edges of a front-end, on a built-in town drive or a given one.",
        epilog="example: rotavg simulate -o town.g2o --truth-output truth.txt --false-share 0.5",
    )
    drive = parser.add_mutually_exclusive_group()
    drive.add_argument(
        "truth",
        type=Path,
        nargs="?",
        metavar="TRUTH",
        help="KITTI, TUM or g2o poses to drive along (default: the town)",
    )
    drive.add_argument(
        "--keyframes",
        type=int,
        metavar="N",
        help=f"length of the town drive (default: {KEYFRAMES})",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help=".g2o, or no extension for a new bag folder",
    )
    parser.add_argument(
        "--truth-output",
        type=Path,
        metavar="FILE",
        help="write the truth: .txt (KITTI), .tum, .g2o",
    )
    add_quaternion_order(parser, "TRUTH")
    add_flags(parser, "front-end", FrontEnd())


def run(args: argparse.Namespace) -> None:
    front_end = settings_from(args, FrontEnd)
    if not args.output.suffix:
        check_bag_path(args.output)
    elif args.output.suffix.lower() != ".g2o":
        raise RotavgError(
            f"cannot write edges to {args.output}: end it in .g2o, or in nothing (a bag)"
        )
    if args.truth_output:
        check_output_path(args.truth_output)
    files.check_outputs((args.output, args.truth_output), (args.truth,))
    keyframes = KEYFRAMES if args.keyframes is None else args.keyframes
    if not 2 <= keyframes <= Config.max_keyframes:
        raise RotavgError(f"--keyframes must be between 2 and {Config.max_keyframes}")
    with progress.working("simulating"):
        if args.truth:
            truth = read_trajectory(args.truth, quaternion_order=args.quaternion_order)
        else:
            truth = town_drive(keyframes, front_end.seed)
        if len(truth) < 2:
            raise RotavgError(f"{args.truth} has one pose, and an edge needs two")
        graph = simulate(truth, front_end)
    if front_end.loop_every and not graph.loop.any():
        _log.warning("the drive revisits no place, so it has no loops, true or false")
    files.write_graph(args.output, GraphFile(graph.edges))
    if args.truth_output:
        files.write_poses(args.truth_output, truth)
    print(
        f"simulated {len(truth)} keyframes and {len(graph.edges)} edges, "
        f"with {graph.loop.sum()} loops of which {graph.false.sum()} are false"
    )
