"""The executables. Each catches Ctrl-C first, and only then loads what takes a second to load."""

import os
import signal
import threading
from importlib import import_module

STOP = threading.Event()


def catch_signals() -> None:
    """rclpy's own handlers would shut ROS down under the threads that still publish."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: STOP.set())


def _run(module: str) -> int:
    catch_signals()
    # The solves are too small to gain from more threads, which would spin on every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        return int(import_module(f"rotavg_ros.ros.{module}").main())
    finally:  # A terminal and launch each send one, and the second may come as Python ends.
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def backend() -> int:
    return _run("backend.node")


def frontend() -> int:
    return _run("frontend.node")


def player() -> int:
    return _run("replay.player")
