"""What the executables do around their node: start ROS, end cleanly, and report errors."""

import signal
import sys
import threading
from collections.abc import Callable

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.ros.start import STOP, catch_signals

STOPPED = 128 + signal.SIGINT  # an exit status


class Stopped(Exception):
    """Work was given up because of Ctrl-C."""


def own_arguments() -> list[str]:
    """The command line without ROS's part. rclpy's function for this raises on a bad part."""
    own, for_ros = [], False
    for argument in sys.argv[1:]:
        if argument == "--ros-args" or for_ros:
            for_ros = argument != "--"
        else:
            own.append(argument)
    return own


def spin(node: Node, stop: threading.Event, warn: Callable[[str], None]) -> None:
    """Serve a node until `stop` is set. It outlives a callback that fails."""
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    while not stop.is_set():
        try:
            executor.spin_once(timeout_sec=0.1)
        except Exception as error:  # such as a reply to a client that has gone
            warn(f"a callback failed: {error!r}")
            stop.wait(0.01)


def run(name: str, body: Callable[[threading.Event], None]) -> int:
    """Call `body` with an event that Ctrl-C or SIGTERM sets, and return the exit status."""
    catch_signals()
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:  # bad --ros-args, or a parameter file that cannot be read
        print(f"{name}: error: {error}", file=sys.stderr)
        return 2
    try:
        body(STOP)
    except Stopped:
        return STOPPED
    except RotavgError as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        return 1
    finally:
        rclpy.try_shutdown()
    return 0
