"""Another node as the player sees it: wait for it, and call it."""

import math
import threading
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import rclpy
from rcl_interfaces.srv import GetParameters
from rclpy.node import Node
from rclpy.parameter import parameter_value_to_python

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.ros.wire import process

_ASK_AGAIN_SECONDS = 2.0


class RepeatedRequest:
    """DDS drops the reply to a client that the server has not met yet, so this asks again."""

    def __init__(self, client: Any, request: Any) -> None:
        self._client, self._request = client, request
        self._futures: list[Any] = []
        self._next_time = -math.inf

    def reply(self) -> Any:
        """None until one has come."""
        for future in self._futures:
            if future.done():
                return future.result()
        if time.monotonic() > self._next_time:
            self._next_time = time.monotonic() + _ASK_AGAIN_SECONDS
            self._futures.append(self._client.call_async(self._request))
        return None


class Peer:
    def __init__(self, node: Node, name: str, timeout: float, stop: threading.Event) -> None:
        self.node, self.name, self._timeout, self._stop = node, name, timeout, stop

    def client(self, kind: Any, service: str) -> Any:
        return self.node.create_client(kind, f"{self.name}/{service}")

    def settings(self, *names: str) -> list[Any]:
        """The values of its parameters. Make every other client before the first call.

        The node meets clients in the order they were made, so after this it can reply to all.
        """
        client = self._parameters
        self.wait(client.service_is_ready, client.srv_name)
        request = RepeatedRequest(client, GetParameters.Request(names=names))
        values = self._wait_for_reply(client, request.reply).values
        return [parameter_value_to_python(value) for value in values]

    def call(self, client: Any, request: Any) -> Any:
        self.wait(client.service_is_ready, client.srv_name)
        return self._wait_for_reply(client, client.call_async(request).result)

    def wait(self, condition: Callable[[], object], what: str, timeout: float = 0) -> None:
        timeout = timeout or self._timeout
        end = time.monotonic() + timeout
        while not condition():
            if self._stop.is_set():
                raise process.Stopped
            if time.monotonic() > end:
                raise RotavgError(f"waited {timeout:g} s in vain for {what}")
            rclpy.spin_once(self.node, timeout_sec=0.02)

    @cached_property
    def _parameters(self) -> Any:
        return self.client(GetParameters, "get_parameters")

    def _wait_for_reply(self, client: Any, reply: Callable[[], Any]) -> Any:
        """A solve may take any time, as long as the node lives."""
        self.wait(lambda: reply() is not None or not client.service_is_ready(), "a reply", math.inf)
        if reply() is None:
            raise RotavgError(f"the node went away before {client.srv_name} replied")
        return reply()
