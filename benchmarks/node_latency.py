"""Measure the node over DDS: from publishing a loop edge to receiving the corrected pose."""

import argparse
import queue
import time
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseStamped

from benchmarks.node_rig import running_node, sleep_until, stamp_of
from benchmarks.report import add_docs_flag, print_table, update_docs
from rotavg_ros import Backend, Edge
from rotavg_ros.formats.bags import serialize
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.odometry import with_stamps

_NO_ANSWER = 5.0  # seconds


def loop_latencies(edges: list[Edge], rate: float) -> np.ndarray:
    """A pose does not say which loops it reflects, so each loop waits for its own answer."""
    graph = Backend()
    graph.add_edges(edges)
    is_loop, seen, latencies = graph.verdicts().kinds == "loop", set[object](), []
    poses: queue.SimpleQueue[tuple[float, int]] = queue.SimpleQueue()
    with running_node() as rig:
        rig.watch(PoseStamped, "rotavg/pose", 1000, lambda at, raw: poses.put((at, stamp_of(raw))))
        rig.wait_until_connected()
        messages, start = _timed(graph.edges(), rate), time.monotonic()
        for edge, loop, (due, raw) in zip(graph.edges(), is_loop, messages, strict=True):
            sleep_until(start + due)
            new = not seen.issuperset((edge.source, edge.target))
            seen.update((edge.source, edge.target))
            sent = time.monotonic()
            rig.edges.publish(raw)
            if new or loop:  # A new keyframe's pose must not pass for a loop's answer either.
                while (received := poses.get(timeout=_NO_ANSWER)[0]) < sent:
                    pass
                if not new:
                    latencies.append(received - sent)
    return 1e3 * np.array(latencies)


def backlog(edges: list[Edge], rate: float) -> list[list[str]]:
    """Nothing waits for the node here. Each keyframe's pose shows how far behind it is."""
    answered: dict[int, float] = {}
    sent: dict[int, float] = {}
    with running_node() as rig:

        def note(at: float, raw: bytes) -> None:
            answered.setdefault(stamp_of(raw), at)

        rig.watch(PoseStamped, "rotavg/pose", 10_000, note)
        rig.wait_until_connected()
        messages, start = _timed(edges, rate), time.monotonic()
        for due, raw in messages:
            sleep_until(start + due)
            sent.setdefault(stamp_of(raw), time.monotonic())
            rig.edges.publish(raw)
        time.sleep(2)
        status = rig.status
    lags = 1e3 * np.array([answered[stamp] - at for stamp, at in sent.items() if stamp in answered])
    first, *_, last = np.array_split(lags, 10)
    name = f"At {rate:g} times the rate:"
    return [
        [f"{name} edges received", f"{int(status['messages_received']):,} of {len(edges):,}"],
        [f"{name} keyframe to pose, median in the first tenth", f"{np.median(first):.1f} ms"],
        [f"{name} keyframe to pose, median in the last tenth", f"{np.median(last):.1f} ms"],
        [f"{name} keyframe to pose, longest", f"{lags.max():.1f} ms"],
        [f"{name} loop update by the node's own clock, p99", f"{status['latency_ms_p99']} ms"],
    ]


def _timed(edges: list[Edge], rate: float) -> list[tuple[float, bytes]]:
    stamps = np.array([edge.stamp_ns for edge in edges])
    return list(zip((stamps - stamps[0]) / 1e9 / rate, map(serialize, edges), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path, help="a graph file or a bag, with loops")
    parser.add_argument("--rate", type=float, default=1.0, help="times the recorded rate")
    add_docs_flag(parser)
    args = parser.parse_args()
    edges = with_stamps(read_graph(args.graph).edges)
    latencies = loop_latencies(edges, args.rate)
    name = f"At {args.rate:g} times the rate: loop to corrected pose"
    rows = [["Measure", args.graph.stem]]
    rows.append([f"{name}, median of {len(latencies):,}", f"{np.median(latencies):.1f} ms"])
    rows.append([f"{name}, p99", f"{np.percentile(latencies, 99):.1f} ms"])
    rows.append([f"{name}, longest", f"{latencies.max():.1f} ms"])
    table = print_table(rows + backlog(edges, 10.0))
    if args.docs:
        update_docs("node_latency", table)


if __name__ == "__main__":
    main()
