"""The node `rotavg_player`: plays a graph, a bag or images, and can collect the result."""

import argparse
import logging
import math
import sys
import threading
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

from rclpy.node import Node

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.results import Status
from rotavg_ros.formats.bag_sensors import SensorTopics
from rotavg_ros.formats.bag_topics import TOPIC_HELP
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.frames import Footage
from rotavg_ros.formats.images.sources import open_images, plays_as_images
from rotavg_ros.formats.images.topics import Topics
from rotavg_ros.formats.outputs import check_output_path, write_result
from rotavg_ros.ros.replay.backend import BackendLink
from rotavg_ros.ros.replay.film import play_images
from rotavg_ros.ros.replay.frontend import FrontendLink
from rotavg_ros.ros.replay.pace import Pace
from rotavg_ros.ros.replay.peer import Peer
from rotavg_ros.ros.replay.recording import Recording
from rotavg_ros.ros.replay.result import scene_of
from rotavg_ros.ros.wire import process
from rotavg_ros.terminal.flags import add_flags, settings_from
from rotavg_ros.terminal.inputs import REPLAY_INPUT_HELP, add_quaternion_order
from rotavg_ros.terminal.log import log_to_terminal
from rotavg_ros.terminal.results import add_plot_flag, check_picture, print_summary, write_plot
from rotavg_ros.terminal.tracking import add_image_flags
from rotavg_ros.terminal.version import add_version_flag
from rotavg_ros.vision.settings import Tracking

_TRACKING = [field.name for field in fields(Tracking)]


def _open(args: argparse.Namespace) -> Recording | Footage:
    topics = settings_from(args, Topics)
    if not plays_as_images(args.input, args.topic, topics.left_topic):
        sensor_topics = settings_from(args, SensorTopics)
        return Recording(args.input, args.topic, args.quaternion_order, sensor_topics)
    if args.collect_only:
        raise RotavgError(f"{args.input} plays as images, which --collect-only does not take")
    return open_images(args.input, settings_from(args, Calibration), topics)


def _track(args: argparse.Namespace, footage: Footage, peer: Peer, pace: Pace) -> GraphFile:
    front_end = FrontendLink(peer, footage.camera)
    front_end.configure({n: getattr(args, n) for n in _TRACKING if getattr(args, n) is not None})
    return play_images(footage, front_end, pace)


def _show_result(args: argparse.Namespace, backend: BackendLink, graph: GraphFile) -> None:
    report, scene = backend.fetch_report(), None
    try:
        scene = scene_of(graph, *backend.fetch_path(bool(graph.priors)), report)
    except RotavgError:
        if args.output or args.plot:  # Otherwise the node may well have other edges too.
            raise
    print_summary(Status(**report["status"]), scene)
    if scene and args.output:
        write_result(args.output, scene.poses, scene.edges, graph)
        print(f"Wrote {args.output}", flush=True)
    if scene and args.plot:
        write_plot(args.plot, scene, args.input.name)


def _play(args: argparse.Namespace, stop: threading.Event) -> None:
    if not (0 <= args.rate < math.inf and args.timeout > 0):
        raise RotavgError("--rate must be 0 or more, and --timeout more than 0")
    if args.output:
        check_output_path(args.output)
    check_picture(args.plot)
    source, node = _open(args), Node("rotavg_player")
    try:
        peer = partial(Peer, node, timeout=args.timeout, stop=stop)
        backend, pace = BackendLink(peer(args.node)), Pace(node, args.rate, stop)
        backend.connect()
        if isinstance(source, Recording):
            backend.fit(source)
            if not args.collect_only:
                backend.play(source, pace)
            graph = source.graph
        elif (input_ := backend.peer.settings("input")[0]) != "edges":
            raise RotavgError(f"the node's input is {input_}, but images play as edges")
        else:
            graph = _track(args, source, peer(args.front_end), pace)
        (monocular,) = backend.peer.settings("monocular")
        if graph.monocular and not monocular:
            logging.warning(
                "%s is one camera's graph, which needs the setting monocular", args.input
            )
        graph = replace(graph, monocular=graph.monocular or bool(monocular))
        print(backend.finish(), flush=True)
        _show_result(args, backend, graph)
    except RotavgError:
        if stop.is_set():  # Ctrl-C ends the other nodes too, which is then no error.
            raise process.Stopped from None
        raise
    finally:
        node.destroy_node()


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="rotavg_player",
        description="Publish a rosbag2 or a graph file on `edges` and `odom`, or images for "
        "rotavg_frontend, with /clock. The player waits for the nodes before it starts, and until "
        "they have solved everything at the end. Tracking flags that are given replace the "
        "front-end's parameters.",
    )
    add_version_flag(parser)
    add = parser.add_argument
    add("input", type=Path, help=REPLAY_INPUT_HELP)
    add("-o", "--output", help="write the node's last path to this .g2o, .tum or .txt file")
    add("--rate", type=float, default=1.0, help="times the recorded rate; 0 is as fast as possible")
    add("--topic", help=TOPIC_HELP)
    add_plot_flag(parser)
    add_quaternion_order(parser, "the input")
    add("--node", default="rotavg", help="the back-end node's name (default: rotavg)")
    add("--front-end", default="rotavg_frontend", help="the front-end's (default: %(default)s)")
    add("--timeout", type=float, default=60.0, help="seconds to wait for the node (default: 60)")
    add("--collect-only", action="store_true", help="publish nothing: the input has been played")
    add("--launched", action="store_true", help="Ctrl-C is no failure, as launch expects")
    add_flags(parser, "for a bag with sensors", SensorTopics())
    add_image_flags(parser)
    # Tracking flags that are not given stay None, and leave the front-end's parameters alone.
    args = parser.parse_args(
        process.own_arguments(), argparse.Namespace(**dict.fromkeys(_TRACKING))
    )
    log_to_terminal("rotavg_player")
    status = process.run("rotavg_player", lambda stop: _play(args, stop))
    return 0 if args.launched and status == process.STOPPED else status


if __name__ == "__main__":
    sys.exit(main())
