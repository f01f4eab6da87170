"""The executable `rotavg_backend`, and its plain node."""

import argparse
import os
import sys
import threading
from functools import partial
from typing import Any

from rclpy.node import Node

from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.wiring import wire
from rotavg_ros.ros.wire import process
from rotavg_ros.ros.wire.health import Health
from rotavg_ros.terminal.version import add_version_flag


class BackendNode(Node):
    def __init__(self) -> None:
        super().__init__("rotavg")
        self.health, active = Health(self.get_logger()), threading.Event()
        self.close = wire(self, Parameters(self), self.health, active).close
        active.set()


def _node(args: argparse.Namespace) -> Any:
    if not args.managed:
        return BackendNode()
    from rotavg_ros.ros.backend.managed import ManagedNode

    return ManagedNode(args.autostart)


def _serve(args: argparse.Namespace, stop: threading.Event) -> None:
    node = _node(args)
    try:
        process.spin(node, stop, node.health.warn)
    finally:
        node.close()
        node.destroy_node()


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="rotavg_backend",
        description="The back-end node. It is configured by ROS parameters: add "
        "--ros-args -p NAME:=VALUE, or --ros-args --params-file FILE (see config/default.yaml).",
    )
    add_version_flag(parser)
    parser.add_argument("--managed", action="store_true", help="be a lifecycle node")
    parser.add_argument(
        "--autostart", action="store_true", help="with --managed: configure and activate at once"
    )
    args = parser.parse_args(process.own_arguments())
    status = process.run("rotavg_backend", partial(_serve, args))
    if threading.active_count() > 1:
        # A solve is still running, and SciPy fails when Python shuts down underneath it.
        sys.stderr.flush()
        os._exit(status)
    return status


if __name__ == "__main__":
    sys.exit(main())
