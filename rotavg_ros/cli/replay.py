"""`rotavg replay`: correct a graph or images by playing them through the real nodes."""

import argparse
import ctypes
import importlib.util
import json
import math
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rotavg_ros.cli import files
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.bag_sensors import SensorTopics
from rotavg_ros.formats.bag_topics import TOPIC_HELP
from rotavg_ros.formats.images.sources import plays_as_images
from rotavg_ros.formats.outputs import check_output_path
from rotavg_ros.intake.settings import Keyframing, SensorSettings
from rotavg_ros.ros.wire.isolation import private_environment, private_namespace
from rotavg_ros.terminal.flags import add_config_flags, as_flag, config_from, settings_from
from rotavg_ros.terminal.inputs import REPLAY_INPUT_HELP, add_quaternion_order
from rotavg_ros.terminal.results import add_plot_flag, check_picture
from rotavg_ros.terminal.tracking import IMAGE_SETTINGS, add_image_flags

_PR_SET_PDEATHSIG = 1


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "replay",
        help="correct a pose graph or images through the ROS 2 nodes",
        description="Start the node, the player and, for images, the front-end as processes of "
        "their own, and write what the node published. They stay on this machine, and apart from "
        "any other ROS 2 node.",
        conflict_handler="resolve",  # One --monocular serves both nodes.
        epilog="example: rotavg replay sequences/00 -o corrected.g2o --rate 0",
    )
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help=REPLAY_INPUT_HELP)
    add(
        "-o", "--output", type=Path, required=True, metavar="OUT", help=".g2o, .tum or .txt (KITTI)"
    )
    add(
        "--rate",
        type=float,
        default=1.0,
        metavar="R",
        help="times the recorded rate; 0 is as fast as possible (default: 1)",
    )
    add("--topic", help=TOPIC_HELP)
    add_plot_flag(parser)
    add_quaternion_order(parser, "IN")
    files.add_bag_flags(parser)
    add_image_flags(parser)
    add_config_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings = (
        asdict(config_from(args))
        | asdict(settings_from(args, Keyframing))
        | asdict(settings_from(args, SensorSettings))
    )
    if not 0 <= args.rate < math.inf:
        raise RotavgError(f"--rate must be 0 or more, not {args.rate}")
    check_output_path(args.output)
    check_picture(args.plot)
    files.check_outputs((args.output, args.plot), (args.input,))
    if importlib.util.find_spec("rclpy") is None:
        raise RotavgError(
            "replay needs ROS 2: source your installation or, if you have none, install this "
            "package's extra `ros`. `rotavg solve --online` does the same without ROS"
        )
    environment, (_, ros_arguments) = private_environment(), private_namespace()
    quiet = [*ros_arguments, "--log-level", "warn", "-p", "publish_tf:=false"]
    nodes, flags = {}, {"output": args.output, "rate": args.rate}
    flags |= {
        n: getattr(args, n) for n in ("topic", "quaternion_order", "plot") if getattr(args, n)
    }
    flags |= asdict(settings_from(args, SensorTopics))
    if plays_as_images(args.input, args.topic, args.left_topic):
        nodes["front-end"] = "frontend.node", quiet
        settings["qos_durability"] = "transient_local"
        for kind in IMAGE_SETTINGS.values():
            flags |= asdict(settings_from(args, kind))
    values = (word for n, value in settings.items() for word in ("-p", f"{n}:={json.dumps(value)}"))
    nodes["node"] = "backend.node", [*quiet, *values]
    playing = [str(args.input.absolute()), *map(as_flag, flags, flags.values()), *ros_arguments]
    with ExitStack() as stack:
        running = {
            n: stack.enter_context(_running(*node, environment)) for n, node in nodes.items()
        }
        player = stack.enter_context(_running("replay.player", playing, environment))
        while player.poll() is None:
            for name, node in running.items():
                if node.poll() is not None:
                    raise RotavgError(f"the {name} ended early, with status {node.returncode}")
            with suppress(subprocess.TimeoutExpired):
                player.wait(0.1)
    if player.returncode < 0:
        raise RotavgError(f"the player was ended by signal {-player.returncode}")
    return player.returncode


@contextmanager
def _running(
    module: str, arguments: list[str], environment: dict[str, str]
) -> Iterator["subprocess.Popen[bytes]"]:
    command = [sys.executable, "-m", f"rotavg_ros.ros.{module}", *arguments]
    # In a session of its own, a child gets no Ctrl-C before it can handle one. We end it instead.
    child = subprocess.Popen(
        command, env=environment, start_new_session=True, preexec_fn=_end_with_parent
    )
    try:
        yield child
    finally:
        child.terminate()
        try:
            child.wait(10)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


def _end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
