"""Play images through the front-end, and name its edges by the frames' numbers."""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key, rekeyed
from rotavg_ros.evaluation.runs import dead_reckoning
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.images.frames import Footage
from rotavg_ros.ros.replay.frontend import FrontendLink
from rotavg_ros.ros.replay.pace import Pace
from rotavg_ros.terminal import progress
from rotavg_ros.terminal.tracking import Outcome


def play_images(footage: Footage, front_end: FrontendLink, pace: Pace) -> GraphFile:
    outcome, stamp_ns = Outcome(footage), -1
    numbers: dict[Key, int] = {}
    with progress.bar("tracking", footage.length, " frames") as bar:
        for frame in footage.frames():
            bar.update()
            images = None
            with outcome.skipping(frame.number):
                images = frame.read()
            if images is None:
                continue
            if not pace.rate:
                front_end.wait_for_answer()
            # The node's keys are the stamps, so these must rise even where the input's do not.
            stamp_ns = max(frame.stamp_ns, stamp_ns + 1)
            numbers[stamp_ns] = frame.number
            pace.reach(stamp_ns)
            front_end.send(stamp_ns, images)
    pace.end()
    counts, edges = front_end.finish()
    outcome.report(counts, edges, *front_end.peer.settings("camera_height"))
    return _numbered(edges, numbers)


def _numbered(edges: list[Edge], numbers: dict[Key, int]) -> GraphFile:
    """With the odometry as its poses, whose stamps include the first keyframe's."""
    odometry = dead_reckoning(edges)
    if strangers := set(odometry.keys) - set(numbers):
        raise RotavgError(f"another node publishes edges too, such as to {strangers.pop()!r}")
    keys: list[Key] = [numbers[key] for key in odometry.keys]
    return GraphFile(
        [rekeyed(edge, numbers[edge.source], numbers[edge.target]) for edge in edges],
        replace(odometry, keys=keys, stamps_ns=np.array(odometry.keys)),
    )
