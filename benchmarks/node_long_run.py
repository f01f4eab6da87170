"""Feed the node a long simulated drive over DDS, with a subscriber on ~/path."""

import argparse
import time
from collections.abc import Iterator

import numpy as np
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Path

from benchmarks.graphs import town
from benchmarks.node_rig import Rig, running_node, sleep_until
from benchmarks.report import add_docs_flag, print_table, update_docs
from rotavg_ros import Edge
from rotavg_ros.formats.bags import serialize
from rotavg_ros.formats.odometry import with_stamps
from rotavg_ros.ros.wire.cdr import path_poses
from rotavg_ros.ros.wire.qos import latched

_STAGES = 5
_HEADER = [
    "Keyframes",
    "Edges",
    "Longest gap in map → odom",
    "Paths received",
    "CPU",
    "Peak memory",
]


def stages(rig: Rig, edges: list[Edge], rate: float) -> Iterator[list[str]]:
    """A row for each fifth of the drive, and one for the last optimisation."""
    corrections: list[float] = []
    paths: list[int] = []
    rig.watch(TransformStamped, "rotavg/map_to_odom", 1000, lambda at, _: corrections.append(at))
    rig.watch(Path, "rotavg/path", latched(), lambda _, raw: paths.append(path_poses(raw)[1].size))
    messages = [serialize(edge) for edge in edges]
    rig.wait_until_connected()
    cpu = rig.cpu_seconds()

    def row(note: str = "") -> list[str]:
        nonlocal cpu
        gap, count = 1e3 * np.diff(corrections).max(), len(paths)
        before, cpu = cpu, rig.cpu_seconds()
        del corrections[:-1], paths[:count]
        sizes = f"{int(rig.status['keyframes']):,}{note}", f"{int(rig.status['edges']):,}"
        return [
            *sizes,
            f"{gap:.0f} ms",
            str(count),
            f"{cpu - before:.0f} s",
            f"{rig.peak_mb():.0f} MB",
        ]

    yield _HEADER
    start = time.monotonic()
    for part in np.array_split(np.arange(len(messages)), _STAGES):
        for index in part.tolist():
            sleep_until(start + index / rate)
            rig.edges.publish(messages[index])
        yield row()
    rig.optimize()
    keyframes = len({key for edge in edges for key in (edge.source, edge.target)})
    rig.wait(lambda: keyframes in paths and rig.status["messages_received"] == str(len(edges)), 60)
    yield row(", after `~/optimize`")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keyframes", type=int, default=50_000)
    parser.add_argument("--rate", type=float, default=200.0, help="edges a second")
    add_docs_flag(parser)
    args = parser.parse_args()
    edges = with_stamps(town(args.keyframes, 0).load()[0])
    with running_node() as rig:
        table = print_table(stages(rig, edges, args.rate))
    if args.docs:
        update_docs("node_long_run", table)


if __name__ == "__main__":
    main()
