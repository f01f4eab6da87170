"""`rotavg track`: from images to a pose graph, without ROS."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rotavg_ros.cli import files
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.evaluation.runs import dead_reckoning
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.sources import open_images
from rotavg_ros.formats.images.topics import Topics
from rotavg_ros.terminal import progress
from rotavg_ros.terminal.flags import settings_from
from rotavg_ros.terminal.inputs import IMAGES_HELP
from rotavg_ros.terminal.tracking import Outcome, add_image_flags
from rotavg_ros.vision.settings import Tracking


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "track",
        help="turn images into a pose graph, without ROS",
        description="Measure odometry and loops in images. `rotavg solve` corrects them.",
        epilog="example: rotavg track sequences/00 -o 00.g2o",
    )
    parser.add_argument("input", type=Path, metavar="SEQUENCE", help=IMAGES_HELP)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="GRAPH.g2o")
    add_image_flags(parser, monocular=True)  # The file says so, and `solve` then knows.


def run(args: argparse.Namespace) -> None:
    from rotavg_ros.vision.front_end import FrontEnd  # The other commands need no OpenCV.

    settings, calibration = settings_from(args, Tracking), settings_from(args, Calibration)
    if args.output.suffix.lower() != ".g2o":
        raise RotavgError(f"cannot write {args.output}: a graph's name ends in .g2o")
    files.check_outputs((args.output,), (args.input,))
    with progress.working("reading"):
        footage = open_images(args.input, calibration, settings_from(args, Topics))
    front_end, edges, outcome = FrontEnd(footage.camera, settings), [], Outcome(footage)
    with progress.bar("tracking", footage.length, " frames") as bar:
        for frame in footage.frames():
            with outcome.skipping(frame.number):
                edges += front_end.track(frame.number, frame.stamp_ns, *frame.read()).edges
            bar.update()
    outcome.report(asdict(front_end.counts), edges, settings.camera_height)
    files.write_graph(
        args.output, GraphFile(edges, dead_reckoning(edges), monocular=front_end.has_own_unit)
    )
    if front_end.has_own_unit:
        print("lengths are in a unit that drifts; --camera-height gives metres")
