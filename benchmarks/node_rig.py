"""The back-end node in a process of its own, and a plain rclpy node that feeds and watches it."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

from rotavg_ros.ros.wire.isolation import private_environment, private_namespace


class Rig:
    def __init__(self, namespace: str, process: "subprocess.Popen[bytes]") -> None:
        self.node, self._process = rclpy.create_node("benchmark", namespace=namespace), process
        self.edges = self.node.create_publisher(Odometry, "edges", 100_000)
        self.status: dict[str, str] = {}
        self._optimize: Any = self.node.create_client(Trigger, "rotavg/optimize")
        self.node.create_subscription(DiagnosticArray, "diagnostics", self._note, 10)

    def _note(self, message: DiagnosticArray) -> None:
        self.status = {pair.key: pair.value for pair in message.status[0].values}

    def watch(self, kind: type, topic: str, qos: Any, note: Callable[[float, bytes], None]) -> None:
        """Messages stay raw, so that this process is not what is measured."""
        self.node.create_subscription(
            kind, topic, lambda raw: note(time.monotonic(), raw), qos, raw=True
        )

    def wait(self, condition: Callable[[], object], timeout: float = 600) -> None:
        end = time.monotonic() + timeout
        while not condition():
            if self._process.poll() is not None or time.monotonic() > end:
                raise SystemExit("the node has ended, or does not answer")
            time.sleep(0.01)

    def wait_until_connected(self) -> None:
        self.wait(lambda: self.status and self.edges.get_subscription_count())
        time.sleep(1)  # for the other topics

    def optimize(self) -> None:
        self.wait(self._optimize.service_is_ready)
        self.wait(self._optimize.call_async(Trigger.Request()).done)

    def cpu_seconds(self) -> float:
        stats = (text.rpartition(")")[2].split() for text in self._of_each_process("stat"))
        return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")

    def peak_mb(self) -> float:
        return self._megabytes("VmHWM:")

    def resident_mb(self) -> float:
        return self._megabytes("VmRSS:")

    def _megabytes(self, field: str) -> float:
        statuses = self._of_each_process("status")
        return sum(int(status.partition(field)[2].split()[0]) for status in statuses) / 1024

    def _of_each_process(self, file: str) -> list[str]:
        """The node's, and that of the process in which it solves."""
        node = self._process.pid
        tasks = Path(f"/proc/{node}/task").glob("*/children")
        children = [pid for task in tasks for pid in task.read_text().split()]
        return [Path(f"/proc/{pid}/{file}").read_text() for pid in (node, *children)]


@contextmanager
def _ros() -> Iterator[None]:
    """On loopback. Nodes that run at the same time share it."""
    if rclpy.ok():
        yield
        return
    environment = private_environment()
    os.environ.clear()
    os.environ.update(environment)
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield
    finally:
        rclpy.shutdown()


@contextmanager
def running_node(*parameters: str) -> Iterator[Rig]:
    """The node has its defaults, but for `parameters`, each written as name:=value."""
    namespace, arguments = private_namespace()
    command = [sys.executable, "-m", "rotavg_ros.ros.backend.node", *arguments]
    command += [word for parameter in parameters for word in ("-p", parameter)]
    sys.setswitchinterval(0.0005)
    with _ros(), subprocess.Popen([*command, "--log-level", "error"]) as process:
        rig, executor = Rig(namespace, process), SingleThreadedExecutor()
        executor.add_node(rig.node)
        done = threading.Event()

        def spin() -> None:
            while not done.is_set():
                executor.spin_once(timeout_sec=0.1)

        thread = threading.Thread(target=spin)
        thread.start()
        try:
            yield rig
        finally:
            process.terminate()
            done.set()
            thread.join()
            rig.node.destroy_node()


def stamp_of(raw: bytes) -> int:
    """The stamp, in nanoseconds, of a serialised message that starts with a header."""
    return int.from_bytes(raw[4:8], "little") * 10**9 + int.from_bytes(raw[8:12], "little")


def sleep_until(moment: float) -> None:
    time.sleep(max(moment - time.monotonic(), 0))
