"""A front-end and the node on two simulated hosts, with a link that loses packets and is cut once.

The hosts are network namespaces that this makes and removes, with no way out but to each other.
That needs root and iproute2. The link is a relay between two TUN devices, so it needs no netem.
"""

import argparse
import fcntl
import json
import os
import random
import select
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.graphs import town
from benchmarks.report import add_docs_flag, print_table, update_docs
from rotavg_ros import Edge
from rotavg_ros.evaluation.runs import run_batch
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.odometry import with_stamps
from rotavg_ros.formats.trajectories import read_trajectory

_LOSS, _CUT_SECONDS, _CUT_AFTER_SECONDS = 0.05, 10.0, 8.0
_KEYFRAMES, _EDGES_A_SECOND = 1500, 60.0
_ADDRESSES = "192.0.2.1", "192.0.2.2"  # reserved for examples
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_TIMEOUT = 120.0  # seconds


class Link:
    def __init__(self, ends: list[int]) -> None:
        self.is_cut, self.packets, self.lost = False, 0, 0
        self._ends, self._random = ends, random.Random(0)
        threading.Thread(target=self._relay, daemon=True).start()

    def _relay(self) -> None:
        other = dict(zip(self._ends, self._ends[::-1], strict=True))
        try:
            while True:
                for end in select.select(self._ends, [], [])[0]:
                    packet = os.read(end, 65_536)
                    self.packets += 1
                    if self.is_cut or self._random.random() < _LOSS:
                        self.lost += 1
                    else:
                        os.write(other[end], packet)
        except OSError:  # The hosts have been removed.
            return


@contextmanager
def _two_hosts() -> Iterator[tuple[list[str], Link]]:
    def ip(*words: str) -> None:
        subprocess.run(["ip", *words], check=True)

    names, ends = [f"rotavg{os.getpid()}{side}" for side in "ab"], []
    with ExitStack() as stack:
        for name, address in zip(names, _ADDRESSES, strict=True):
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
            ends.append(os.open("/dev/net/tun", os.O_RDWR))
            stack.callback(os.close, ends[-1])
            fcntl.ioctl(
                ends[-1], _TUNSETIFF, struct.pack("16sH", name.encode(), _TUN_WITHOUT_HEADER)
            )
            ip("link", "set", name, "netns", name)
            ip("-n", name, "address", "add", f"{address}/24", "dev", name)
            for device in ("lo", name):
                ip("-n", name, "link", "set", device, "up")
        yield names, Link(ends)


@contextmanager
def _on_host(host: str, peer: str, *arguments: str) -> Iterator["subprocess.Popen[str]"]:
    """DDS looks for nobody but its own host and the `peer`."""
    environment = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": peer}
    command = ["ip", "netns", "exec", host, sys.executable, "-m", *arguments]
    with subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def _edges() -> list[Edge]:
    return with_stamps(town(_KEYFRAMES, 0).load()[0])


def _front_end() -> None:
    """It says when it begins, and stays until it is ended: it must be there to send again."""
    import rclpy
    from nav_msgs.msg import Odometry

    from benchmarks.node_rig import sleep_until
    from rotavg_ros.formats.bags import serialize

    rclpy.init(args=[])
    messages = list(map(serialize, _edges()))
    publisher = rclpy.create_node("front_end").create_publisher(Odometry, "edges", len(messages))
    while not publisher.get_subscription_count():
        time.sleep(0.1)
    time.sleep(4)  # until the node knows of it too
    print("begun", flush=True)
    start = time.monotonic()
    for index, message in enumerate(messages):
        sleep_until(start + index / _EDGES_A_SECOND)
        publisher.publish(message)
    time.sleep(_TIMEOUT)


def _watcher() -> None:
    """Beside the node. It saves the map once all the edges have come, or the time is up."""
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from geometry_msgs.msg import TransformStamped
    from std_srvs.srv import Trigger

    rclpy.init(args=[])
    node, heard, counts = rclpy.create_node("watcher"), list[float](), [0]
    node.create_subscription(
        TransformStamped, "rotavg/map_to_odom", lambda _: heard.append(time.monotonic()), 1000
    )

    def note(message: DiagnosticArray) -> None:
        counts.extend(int(pair.value) for pair in message.status[0].values if pair.key == "edges")

    node.create_subscription(DiagnosticArray, "/diagnostics", note, 10)
    save: Any = node.create_client(Trigger, "rotavg/save")
    wanted = len(_edges())
    end = time.monotonic() + _TIMEOUT
    while counts[-1] < wanted and time.monotonic() < end:
        rclpy.spin_once(node, timeout_sec=0.1)
    rclpy.spin_until_future_complete(node, save.call_async(Trigger.Request()), timeout_sec=_TIMEOUT)
    print(json.dumps(np.diff(heard).max()))


def measure(folder: Path) -> list[list[str]]:
    node = "rotavg_ros.ros.backend.node", "--ros-args", "-p", f"save_prefix:={folder}/map"
    with _two_hosts() as ((front, back), link), ExitStack() as stack:
        stack.enter_context(_on_host(back, _ADDRESSES[0], *node, "--log-level", "error"))
        role = "benchmarks.node_network", "--role"
        watcher = stack.enter_context(_on_host(back, _ADDRESSES[1], *role, "watcher"))
        front_end = stack.enter_context(_on_host(front, _ADDRESSES[1], *role, "front_end"))
        assert front_end.stdout and watcher.stdout
        front_end.stdout.readline()
        time.sleep(_CUT_AFTER_SECONDS)
        link.is_cut = True
        time.sleep(_CUT_SECONDS)
        link.is_cut = False
        longest_gap = json.loads(watcher.stdout.read())
    edges, saved = _edges(), read_trajectory(folder / "map.g2o")
    wanted = run_batch(edges).backend.trajectory()
    apart = (
        np.abs(saved.positions - wanted.positions).max() if saved.keys == wanted.keys else np.inf
    )
    return [
        ["Measure", "Result"],
        ["Packets lost", f"{link.lost:,} of {link.packets:,}"],
        ["Edges received", f"{len(read_graph(folder / 'map.g2o').edges):,} of {len(edges):,}"],
        ["Longest gap in map → odom", f"{1e3 * longest_gap:.0f} ms"],
        ["Largest difference from the map without a network", f"{1e3 * apart:.3f} mm"],
    ]


def main() -> None:
    roles = {"front_end": _front_end, "watcher": _watcher}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--role", choices=roles, help=argparse.SUPPRESS)
    add_docs_flag(parser)
    args = parser.parse_args()
    if args.role:
        roles[args.role]()
        return
    with tempfile.TemporaryDirectory() as folder:
        table = print_table(measure(Path(folder)))
    if args.docs:
        update_docs("node_network", table)


if __name__ == "__main__":
    main()
