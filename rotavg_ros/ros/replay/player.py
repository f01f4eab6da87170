"""The node `rotavg_player`: publishes a bag or a graph as edges, and can collect the result."""

import argparse
import math
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import nav_msgs.msg
import numpy as np
import rclpy
from rcl_interfaces.srv import GetParameters
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.parameter import parameter_value_to_python
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger
from tqdm import tqdm

from rotavg_ros.cli.files import add_quaternion_order
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.bag_topics import TOPIC_HELP
from rotavg_ros.formats.outputs import check_output_path
from rotavg_ros.intake.settings import Keyframing
from rotavg_ros.intake.track import SECOND
from rotavg_ros.ros.replay.recording import EDGES, ODOM, Recording
from rotavg_ros.ros.wire import process
from rotavg_ros.ros.wire.axes import TURNS, in_axes
from rotavg_ros.ros.wire.cdr import path_poses
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.qos import latched

_CLOCK_PERIOD = 0.02  # seconds of wall time
_UNACKNOWLEDGED = 50_000  # edges that may be under way


class PlayerNode(Node):
    def __init__(self, backend: str, timeout: float, stop: threading.Event) -> None:
        super().__init__("rotavg_player")
        self._backend, self._timeout, self._stop = backend, timeout, stop
        self._topics = {
            topic: self.create_publisher(nav_msgs.msg.Odometry, topic, latched(_UNACKNOWLEDGED))
            for topic in (EDGES, ODOM)
        }
        self._ticks = self.create_publisher(Clock, "/clock", 10)
        self._optimize: Any = self.create_client(Trigger, f"{backend}/optimize")
        self._parameter_client: Any = self.create_client(GetParameters, f"{backend}/get_parameters")

    def wait_for_backend(self) -> None:
        """Other subscribers, such as a recorder, do not count."""

        def ready() -> bool:
            return self._optimize.service_is_ready() and all(
                topic.get_subscription_count()
                >= max(self.count_subscribers(topic.topic_name), needed)
                for topic, needed in zip(self._topics.values(), (1, 0), strict=True)
            )

        topic = self._topics[EDGES].topic_name
        self._wait(ready, f"the node {self._backend} to subscribe to {topic}", self._timeout)

    def settings(self, *names: str) -> list[Any]:
        """The values of the node's parameters."""
        values = self._call(self._parameter_client, GetParameters.Request(names=names)).values
        return [parameter_value_to_python(value) for value in values]

    def play(self, recording: Recording, rate: float) -> None:
        """Where the recording's time runs backwards, its messages follow at once."""
        progress = tqdm(desc="Playing", total=recording.count, disable=None)
        latest_ns, due, ticked = None, time.monotonic(), -math.inf
        for count, (topic, time_ns, raw) in enumerate(recording.messages(), 1):
            if rate and latest_ns is not None and time_ns > latest_ns:
                due += (time_ns - latest_ns) / SECOND / rate
                while (left := due - time.monotonic()) > _CLOCK_PERIOD and not self._stop.is_set():
                    self._tick(max(time_ns - round(left * rate * SECOND), latest_ns))
                    time.sleep(_CLOCK_PERIOD)
                time.sleep(min(max(left, 0), _CLOCK_PERIOD))
            if self._stop.is_set():
                raise process.Stopped
            latest_ns = time_ns if latest_ns is None else max(latest_ns, time_ns)
            if time.monotonic() - ticked > _CLOCK_PERIOD:
                ticked = time.monotonic()
                self._tick(latest_ns)
            self._topics[topic].publish(raw)
            progress.update(topic == EDGES or not recording.count)
            if count % _UNACKNOWLEDGED == 0:
                self._wait_for_acknowledgement()
        progress.close()
        self._tick(latest_ns or 0)
        self._wait_for_acknowledgement()

    def finish(self) -> str:
        """Have the node finish its work, and return its summary."""
        response = self._call(self._optimize, Trigger.Request())
        if not response.success:
            raise RotavgError(f"the node could not optimise: {response.message}")
        return response.message

    def fetch_path(self) -> tuple[np.ndarray, Poses]:
        """The node's latest path, turned back into the axes of the input."""
        received: list[bytes] = []
        topic = f"{self._backend}/path"
        self.create_subscription(nav_msgs.msg.Path, topic, received.append, latched(), raw=True)
        self._wait(lambda: bool(received), topic, self._timeout)
        (axes,) = self.settings("axes")
        stamps_ns, poses = path_poses(received[-1])
        return stamps_ns, in_axes(TURNS[axes].inverse(), poses)

    def _tick(self, time_ns: int) -> None:
        self._ticks.publish(Clock(clock=header(time_ns, "").stamp))

    def _wait_for_acknowledgement(self) -> None:
        moment = Duration(seconds=0.1)
        for topic in self._topics.values():
            self._wait(partial(topic.wait_for_all_acked, moment), "acknowledgement", self._timeout)

    def _call(self, client: Any, request: Any) -> Any:
        """A solve may take any time, as long as the node lives."""
        self._wait(client.service_is_ready, client.srv_name, self._timeout)
        future = client.call_async(request)
        self._wait(lambda: future.done() or not client.service_is_ready(), "a reply", math.inf)
        if not future.done():
            raise RotavgError(f"the node went away before {client.srv_name} replied")
        return future.result()

    def _wait(self, condition: Callable[[], bool], what: str, timeout: float) -> None:
        end = time.monotonic() + timeout
        while not condition():
            if self._stop.is_set():
                raise process.Stopped
            if time.monotonic() > end:
                raise RotavgError(f"waited {timeout:g} s in vain for {what}")
            rclpy.spin_once(self, timeout_sec=0.02)


def _play(args: argparse.Namespace, stop: threading.Event) -> None:
    if not (0 <= args.rate < math.inf and args.timeout > 0):
        raise RotavgError("--rate must be 0 or more, and --timeout more than 0")
    if args.output:
        check_output_path(args.output)
    recording = Recording(args.input, args.topic, args.quaternion_order)
    node = PlayerNode(args.node, args.timeout, stop)
    try:
        node.wait_for_backend()
        names = [field.name for field in fields(Keyframing)]
        input_, odom_frame, *values = node.settings("input", "odom_frame", *names)
        recording.fit(input_, odom_frame, Keyframing(**dict(zip(names, values, strict=True))))
        if not args.collect_only:
            node.play(recording, args.rate)
        print(node.finish(), flush=True)
        if args.output:
            recording.write(Path(args.output), *node.fetch_path())
            print(f"Wrote {args.output}", flush=True)
    finally:
        node.destroy_node()


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="rotavg_player",
        description="Publish a rosbag2 or a graph file on `edges` and `odom`, with /clock. The "
        "player waits for the back-end node before it starts, and until that has solved everything "
        "at the end.",
    )
    add = parser.add_argument
    add("input", type=Path, help="a rosbag2, or any graph file that `rotavg solve` reads")
    add("-o", "--output", help="write the node's last path to this .g2o, .tum or .txt file")
    add("--rate", type=float, default=1.0, help="times the recorded rate; 0 is as fast as possible")
    add("--topic", help=TOPIC_HELP)
    add_quaternion_order(parser, "the input")
    add("--node", default="rotavg", help="the back-end node's name (default: rotavg)")
    add("--timeout", type=float, default=60.0, help="seconds to wait for the node (default: 60)")
    add("--collect-only", action="store_true", help="publish nothing: the input has been played")
    add("--launched", action="store_true", help="Ctrl-C is no failure, as launch expects")
    args = parser.parse_args(process.own_arguments())
    status = process.run("rotavg_player", lambda stop: _play(args, stop))
    return 0 if args.launched and status == process.STOPPED else status


if __name__ == "__main__":
    sys.exit(main())
