"""What the commands share in handling the files that they are given."""

import argparse
import logging
import os
from collections.abc import Iterable
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats.atomic import check_writable, write_lines
from rotavg_ros.formats.bag_sensors import SensorTopics
from rotavg_ros.formats.bag_topics import TOPIC_HELP
from rotavg_ros.formats.bags import write_bag
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.g2o import g2o_lines
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.odometry import with_stamps
from rotavg_ros.formats.outputs import write_result
from rotavg_ros.intake.settings import Keyframing, SensorSettings
from rotavg_ros.terminal.flags import add_flags, settings_from
from rotavg_ros.terminal.inputs import add_quaternion_order
from rotavg_ros.terminal.progress import working

_log = logging.getLogger(__name__)


def add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=Path,
        metavar="IN",
        help="g2o, TORO, 1DSfM's EGs.txt or scene folder, a rosbag2, a state file, or TUM, KITTI "
        "or CSV poses as odometry; told apart by content",
    )
    parser.add_argument("--topic", help=TOPIC_HELP)
    add_bag_flags(parser)
    parser.add_argument(
        "--graph",
        type=int,
        metavar="N",
        help="which graph of a state file; each reset starts one, from 1 (default: the last)",
    )
    add_quaternion_order(parser, "IN")


def add_bag_flags(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, "for a bag of absolute odometry", Keyframing())
    add_flags(parser, "for a bag with sensors", SensorSettings())
    add_flags(parser, "its topics", SensorTopics())


def read_input(args: argparse.Namespace) -> GraphFile:
    with working("reading"):
        return read_graph(
            args.input,
            args.topic,
            args.graph,
            quaternion_order=args.quaternion_order,
            keyframing=settings_from(args, Keyframing),
            sensors=settings_from(args, SensorSettings),
            sensor_topics=settings_from(args, SensorTopics),
        )


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Before the work starts: each output can be written, and replaces no other file in use."""
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise RotavgError(f"cannot write {path}: it is also an input, or another output")
        taken.add(os.path.realpath(path))
        check_writable(path)


def write_poses(path: Path, trajectory: Trajectory, graph: GraphFile | None = None) -> None:
    with working("writing"):
        write_result(path, trajectory, graph.edges if graph else (), graph)
    if path.suffix.lower() == ".txt" and set(trajectory.keys) != set(range(len(trajectory))):
        _log.warning(
            "%s: KITTI's format has no ids, and these are not the row numbers; .g2o keeps them",
            path,
        )


def write_graph(path: Path, graph: GraphFile, storage: str = "sqlite3") -> None:
    """A bag if the path has no extension, and otherwise g2o."""
    with working("writing"):
        if path.suffix:
            write_lines(path, g2o_lines(graph.vertices, graph.edges, graph))
        else:
            write_bag(path, with_stamps(graph.edges), storage, graph.priors)
            if graph.monocular:
                _log.warning(
                    "%s: a bag cannot say that it is one camera's; solve it with --monocular", path
                )
            if graph.overrules:
                _log.warning("%s: a bag has no room for the overrules; .g2o keeps them", path)
