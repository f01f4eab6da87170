"""Play bags of real images at ten a second through the front-end node and the back-end node."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import nav_msgs.msg
import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from benchmarks import accuracy, drivers, recordings
from benchmarks.images import HEIGHT
from benchmarks.node_rig import Rig, running_node, sleep_until, stamp_of
from benchmarks.report import add_docs_flag, print_table, update_docs
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import rosbag
from rotavg_ros.ros.wire.cdr import odometry_view, path_poses
from rotavg_ros.ros.wire.images import QUEUE_DEPTH, read_counts
from rotavg_ros.ros.wire.qos import latched


class Run(NamedTuple):
    recording: recordings.Recording
    publisher: recordings.Publisher
    topics: dict[str, str]  # the bag's topic for each of the node's sides
    camera_height: float = 0.0


def _pair(pattern: str) -> dict[str, str]:
    return {side: pattern.format(side) for side in ("left", "right")}


_RAW, _LEFT = _pair("/{}/image_raw"), {"left": "/left/image_raw"}
_COLOUR = {"left": "/camera/color/image_raw"}
_RUNS = {
    "00, one camera with its height": Run(recordings.KITTI_00, recordings.by_driver, _LEFT, HEIGHT),
    "06, stereo": Run(recordings.KITTI_06, recordings.by_driver, _RAW),
    "KITTI raw, as kitti2bag": Run(
        recordings.KITTI_RAW, recordings.by_kitti2bag, _pair("/kitti/camera_gray_{}/image_raw")
    ),
    "EuRoC, `image_raw`": Run(recordings.EUROC, recordings.by_driver, _RAW),
    "EuRoC, image_proc's `image_rect`": Run(
        recordings.EUROC, recordings.by_image_proc, _pair("/{}/image_rect")
    ),
    "HoloLens, as a RealSense": Run(
        recordings.HOLOLENS,
        recordings.by_realsense,
        _COLOUR | {"depth": "/camera/aligned_depth_to_color/image_raw"},
    ),
    "HoloLens, without depth": Run(recordings.HOLOLENS, recordings.by_realsense, _COLOUR),
    "Fox, `image_raw`": Run(recordings.FOX, recordings.by_driver, _LEFT),
}


def _remappings(run: Run) -> dict[str, str]:
    """The bag's topic for each of the node's."""
    images = {f"{side}/image_rect": topic for side, topic in run.topics.items()}
    return images | {
        f"{side}/camera_info": f"{topic.rpartition('/')[0]}/camera_info"
        for side, topic in run.topics.items()
        if side != "depth"
    }


def _publish(rig: Rig, run: Run, bag: Path) -> dict[int, float]:
    """When each stamp's first message was sent."""
    publishers = {
        topic: rig.node.create_publisher(
            CameraInfo if "info" in own else Image, topic[1:], QUEUE_DEPTH
        )
        for own, topic in _remappings(run).items()
    }
    rig.wait(lambda: all(publisher.get_subscription_count() for publisher in publishers.values()))
    rig.wait_until_connected()
    start, sent = time.monotonic(), dict[int, float]()
    for topic, stamp_ns, raw in rosbag.messages(bag, publishers):
        if stamp_ns not in sent:
            sleep_until(start + (len(sent) + 1) * recordings.PERIOD_NS / 1e9)
            sent[stamp_ns] = time.monotonic()
        publishers[topic].publish(bytes(raw))
    return sent


def _play(rig: Rig, run: Run, bag: Path, data: Path) -> list[str]:
    flush: Any = rig.node.create_client(Trigger, "rotavg_frontend/flush")
    done: dict[int, float] = {}
    edges: list[bytes] = []
    paths: list[bytes] = []
    reports: list[bytes] = []
    rig.watch(
        Header, "rotavg_frontend/processed", QUEUE_DEPTH, lambda t, m: done.update({stamp_of(m): t})
    )
    rig.watch(nav_msgs.msg.Odometry, "edges", 100_000, lambda _, raw: edges.append(raw))
    rig.watch(nav_msgs.msg.Path, "rotavg/path", latched(), lambda _, raw: paths.append(raw))
    rig.watch(DiagnosticArray, "front_end_diagnostics", 10, lambda _, raw: reports.append(raw))
    sent = _publish(rig, run, bag)
    rig.wait(lambda: max(sent) in done, 60)
    counts = read_counts(flush.call(Trigger.Request()).message)
    rig.optimize()
    time.sleep(1)  # for the path
    frames = run.recording.open(data).frames()
    number = {str(stamp_ns): frame.number for stamp_ns, frame in zip(sent, frames, strict=True)}
    views = list(map(odometry_view, edges))
    keys = sorted({number[key] for v in views for key in (v.header.frame_id, v.child_frame_id)})
    poses = path_poses(paths[-1])[1]
    delays = 1e3 * np.percentile([at - sent[stamp] for stamp, at in done.items()], (50, 99))
    values = deserialize_message(reports[-1], DiagnosticArray).status[0].values
    used = counts["frames_received"] - counts["frames_dropped"] - counts["frames_skipped"]
    return [
        f"{len(sent) - used} of {len(sent)}",
        next(f"{float(pair.value):.0f}" for pair in values if pair.key == "frame_ms_p50"),
        "{:.0f} / {:.0f}".format(*delays),
        accuracy.error(
            Trajectory(list(keys), poses.t.T, poses.R.T), run.recording.true_poses(data)
        ),
    ]


def row(data: Path, name: str) -> list[str]:
    run = _RUNS[name]
    with tempfile.TemporaryDirectory() as folder:
        bag = drivers.write_bag(Path(folder) / "bag", run.publisher(run.recording, data))
        with running_node() as rig:
            remappings = {own: topic[1:] for own, topic in _remappings(run).items()}
            remappings |= {
                "__ns": rig.node.get_namespace(),
                "/diagnostics": "front_end_diagnostics",
            }
            command = [sys.executable, "-m", "rotavg_ros.ros.frontend.node", "--ros-args"]
            command += [word for item in remappings.items() for word in ("-r", ":=".join(item))]
            command += ["-p", f"camera_height:={run.camera_height}", "--log-level", "error"]
            with subprocess.Popen(command) as front_end:
                try:
                    return [name, *_play(rig, run, bag, data)]
                finally:
                    front_end.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.image_nodes", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of public data")
    parser.add_argument("--only", default="", help="run the rows whose names hold this")
    add_docs_flag(parser)
    args = parser.parse_args()
    head = ["Images", "Frames lost", "CPU ms a frame", "ms to its edges, median / p99", "Corrected"]
    table = print_table([head, *(row(args.data, name) for name in _RUNS if args.only in name)])
    if args.docs:
        update_docs("image_nodes", table)


if __name__ == "__main__":
    main()
