"""Play KITTI's images at ten a second through the front-end node and the back-end node."""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import nav_msgs.msg
import numpy as np
from sensor_msgs.msg import Image
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from benchmarks import accuracy
from benchmarks.images import HEIGHT, kitti
from benchmarks.node_rig import Rig, running_node, sleep_until, stamp_of
from benchmarks.report import add_docs_flag, print_table, update_docs
from rotavg_ros.core.results import Trajectory
from rotavg_ros.ros.wire.cdr import odometry_view, path_poses
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.images import image_message, read_counts
from rotavg_ros.ros.wire.qos import latched

_RATE = 10  # frames a second
_DEPTH = 100
_RUNS = {"00, one camera with its height": ("00", False), "06, stereo": ("06", True)}


def _play(rig: Rig, data: Path, sequence: str, stereo: bool) -> list[str]:
    footage, truth = kitti(data, sequence, stereo)
    frames, sides = list(footage.frames()), ("left", "right")[: 1 + stereo]
    cameras = [rig.node.create_publisher(Image, f"{side}/image_rect", _DEPTH) for side in sides]
    flush: Any = rig.node.create_client(Trigger, "rotavg_frontend/flush")
    done: dict[int, float] = {}
    edges: list[bytes] = []
    paths: list[bytes] = []
    rig.watch(
        Header, "rotavg_frontend/processed", _DEPTH, lambda t, m: done.update({stamp_of(m): t})
    )
    rig.watch(nav_msgs.msg.Odometry, "edges", 100_000, lambda _, raw: edges.append(raw))
    rig.watch(nav_msgs.msg.Path, "rotavg/path", latched(), lambda _, raw: paths.append(raw))
    rig.wait(lambda: all(camera.get_subscription_count() for camera in cameras))
    rig.wait_until_connected()
    start, sent = time.monotonic(), {}
    for count, frame in enumerate(frames, 1):
        images = frame.read()
        sleep_until(start + count / _RATE)
        sent[frame.stamp_ns] = time.monotonic()
        for camera, image in zip(cameras, images, strict=False):
            camera.publish(image_message(header(frame.stamp_ns, "camera"), np.asarray(image)))
    rig.wait(lambda: frames[-1].stamp_ns in done, 60)
    reply = flush.call(Trigger.Request())
    counts = read_counts(reply.message)
    rig.optimize()
    time.sleep(1)  # for the path
    number = {str(frame.stamp_ns): frame.number for frame in frames}
    views = list(map(odometry_view, edges))
    keys = sorted({number[key] for v in views for key in (v.header.frame_id, v.child_frame_id)})
    poses = path_poses(paths[-1])[1]
    delays = 1e3 * np.percentile([at - sent[stamp] for stamp, at in done.items()], (50, 99))
    return [
        f"{counts['frames_dropped']} of {len(frames)}",
        "{:.0f} / {:.0f}".format(*delays),
        accuracy.error(Trajectory(list(keys), poses.t.T, poses.R.T), truth),
    ]


def row(data: Path, name: str) -> list[str]:
    sequence, stereo = _RUNS[name]
    calib = data / "kitti/sequences" / sequence / "calib.txt"
    with running_node() as rig:
        command = [sys.executable, "-m", "rotavg_ros.ros.frontend.node", "--ros-args"]
        command += ["-r", f"__ns:={rig.node.get_namespace()}", "--log-level", "error"]
        command += ["-p", f"calib:={calib}", "-p", f"camera_height:={HEIGHT}"]
        with subprocess.Popen(command) as front_end:
            try:
                return [name, *_play(rig, data, sequence, stereo)]
            finally:
                front_end.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.image_nodes", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of public data")
    add_docs_flag(parser)
    args = parser.parse_args()
    head = ["Images", "Frames dropped", "ms from image to edges, median / p99", "Corrected"]
    table = print_table([head, *(row(args.data, name) for name in _RUNS)])
    if args.docs:
        update_docs("image_nodes", table)


if __name__ == "__main__":
    main()
