"""Another node as the player sees it: wait for it, and call it."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import rclpy
from rcl_interfaces.srv import GetParameters
from rclpy.node import Node
from rclpy.parameter import parameter_value_to_python

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.ros.wire import process


class Peer:
    def __init__(self, node: Node, name: str, timeout: float, stop: threading.Event) -> None:
        self.node, self.name, self._timeout, self._stop = node, name, timeout, stop
        self._parameters = self.client(GetParameters, "get_parameters")

    def client(self, kind: Any, service: str) -> Any:
        return self.node.create_client(kind, f"{self.name}/{service}")

    def settings(self, *names: str) -> list[Any]:
        """The values of its parameters."""
        values = self.call(self._parameters, GetParameters.Request(names=names)).values
        return [parameter_value_to_python(value) for value in values]

    def call(self, client: Any, request: Any) -> Any:
        """A solve may take any time, as long as the node lives."""
        self.wait(client.service_is_ready, client.srv_name)
        future = client.call_async(request)
        self.wait(lambda: future.done() or not client.service_is_ready(), "a reply", math.inf)
        if not future.done():
            raise RotavgError(f"the node went away before {client.srv_name} replied")
        return future.result()

    def wait(self, condition: Callable[[], object], what: str, timeout: float = 0) -> None:
        timeout = timeout or self._timeout
        end = time.monotonic() + timeout
        while not condition():
            if self._stop.is_set():
                raise process.Stopped
            if time.monotonic() > end:
                raise RotavgError(f"waited {timeout:g} s in vain for {what}")
            rclpy.spin_once(self.node, timeout_sec=0.02)
