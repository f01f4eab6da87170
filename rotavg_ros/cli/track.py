"""`rotavg track`: from images to a pose graph, without ROS."""

import argparse
import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

from rotavg_ros.cli import files, progress
from rotavg_ros.cli.settings import add_flags, settings_from
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.evaluation.runs import dead_reckoning
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.sources import open_images
from rotavg_ros.formats.images.topics import Topics
from rotavg_ros.vision.settings import Tracking

_log = logging.getLogger(__name__)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "track",
        help="turn images into a pose graph, without ROS",
        description="Measure odometry and loops in rectified images. `rotavg solve` corrects them.",
        epilog="example: rotavg track sequences/00 -o 00.g2o",
    )
    parser.add_argument(
        "input", type=Path, metavar="SEQUENCE", help="a KITTI odometry folder, or a bag of images"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="GRAPH.g2o")
    add_flags(parser, "tracking", Tracking())
    add_flags(parser, "cameras", Calibration())
    add_flags(parser, "bags", Topics())


def run(args: argparse.Namespace) -> None:
    from rotavg_ros.vision.front_end import FrontEnd  # The other commands need no OpenCV.

    settings, calibration = settings_from(args, Tracking), settings_from(args, Calibration)
    if args.output.suffix.lower() != ".g2o":
        raise RotavgError(f"cannot write {args.output}: a graph's name ends in .g2o")
    files.check_outputs((args.output,), (args.input,))
    with progress.working("reading"):
        footage = open_images(args.input, calibration, settings_from(args, Topics))
    front_end, edges, skipped = FrontEnd(footage.camera, settings), [], defaultdict(list)
    with progress.bar("tracking", footage.length, " frames") as bar:
        for frame in footage.frames():
            try:
                edges += front_end.track(frame.number, frame.stamp_ns, *frame.read()).edges
            except RotavgError as error:
                skipped[str(error).partition(":")[0]].append(f"frame {frame.number}: {error}")
            bar.update()
    for alike in skipped.values():
        _log.warning("skipped %d of %d frames, such as %s", len(alike), footage.length, alike[0])
    counts = front_end.counts
    summary = (
        f"{footage.length} frames, of which {sum(map(len, skipped.values()))} skipped and "
        f"{counts.frames_standing} standing"
    )
    if not edges:
        raise RotavgError(f"no motion could be measured in {summary}")
    if counts.tracking_lost:
        _log.warning("tracking was lost %d times, each the start of a part", counts.tracking_lost)
    files.write_edges(args.output, edges, dead_reckoning(edges))
    print(f"tracked {summary}")
    print(
        f"wrote {counts.keyframes} keyframes and {counts.edges} edges, {counts.loops} of them loops"
    )
    if all(edge.translation is None for edge in edges):
        cause = "no road was seen" if settings.camera_height else "one camera needs --camera-height"
        print(f"the edges measure rotation alone: {cause}")
