"""Keep to a recording's time, and publish it on /clock."""

import math
import threading
import time

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from rotavg_ros.intake.stamps import SECOND_NS
from rotavg_ros.ros.wire import process
from rotavg_ros.ros.wire.conversions import header

_CLOCK_PERIOD = 0.02  # seconds of wall time


class Pace:
    def __init__(self, node: Node, rate: float, stop: threading.Event) -> None:
        self.rate, self._stop = rate, stop
        self._ticks = node.create_publisher(Clock, "/clock", 10)
        self._latest_ns: int | None = None
        self._due, self._ticked = 0.0, -math.inf

    def reach(self, time_ns: int) -> None:
        """Return when that time is due; at once, if it lies in the past or the rate is 0."""
        if self._latest_ns is None:
            self._latest_ns, self._due = time_ns, time.monotonic()
        if self.rate and time_ns > self._latest_ns:
            self._due += (time_ns - self._latest_ns) / SECOND_NS / self.rate
            while (
                left := self._due - time.monotonic()
            ) > _CLOCK_PERIOD and not self._stop.is_set():
                self._tick(max(time_ns - round(left * self.rate * SECOND_NS), self._latest_ns))
                time.sleep(_CLOCK_PERIOD)
            time.sleep(min(max(left, 0), _CLOCK_PERIOD))
        if self._stop.is_set():
            raise process.Stopped
        self._latest_ns = max(self._latest_ns, time_ns)
        if time.monotonic() - self._ticked > _CLOCK_PERIOD:
            self._ticked = time.monotonic()
            self._tick(self._latest_ns)

    def end(self) -> None:
        self._tick(self._latest_ns or 0)

    def _tick(self, time_ns: int) -> None:
        self._ticks.publish(Clock(clock=header(time_ns, "").stamp))
