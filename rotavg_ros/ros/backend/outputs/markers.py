"""The graph as RViz markers: the trajectory, and the other edges coloured by verdict."""

import numpy as np
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from rotavg_ros.core.results import poses_of
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.wire.axes import TURNS, in_axes
from rotavg_ros.ros.wire.cdr import marker_bytes

_COLOURS = {
    "odometry": (0.2, 0.5, 1.0),
    "near": (0.6, 0.6, 0.6),
    "accepted": (0.1, 0.8, 0.2),
    "rejected": (1.0, 0.15, 0.1),
    "pending": (1.0, 0.8, 0.0),
}


def graph_markers(session: Session, wiring: Wiring) -> bytes:
    backend = session.backend
    # In this order, each snapshot covers the one before, however the graph grows meanwhile.
    verdicts, edges, trajectory = backend.verdicts(), backend.edges(), session.trajectory()
    row = {key: index for index, key in enumerate(trajectory.keys)}
    del edges[len(verdicts.kinds) :]
    ends = np.array([[row[e.source] for e in edges], [row[e.target] for e in edges]], np.intp).T
    positions = in_axes(TURNS[wiring.axes], poses_of(trajectory)).t.T
    width = float(max(np.ptp(positions, axis=0).max() / 500, 0.01)) if edges else 0.01
    groups = {
        "odometry": verdicts.accepted & (verdicts.kinds == "odometry"),
        "near": verdicts.accepted & (verdicts.kinds == "near"),
        "accepted": verdicts.accepted & (verdicts.kinds == "loop"),
        "rejected": ~verdicts.accepted & ~verdicts.pending,
        "pending": verdicts.pending,
    }
    return marker_bytes(
        [
            (_lines(name, wiring.map_frame, width, chosen.any()), positions[ends[chosen].ravel()])
            for name, chosen in groups.items()
        ]
    )


def _lines(name: str, frame: str, width: float, shown: bool) -> Marker:
    marker = Marker(ns=name, type=Marker.LINE_LIST, action=Marker.ADD if shown else Marker.DELETE)
    red, green, blue = _COLOURS[name]
    marker.header.frame_id, marker.scale.x = frame, width
    marker.color = ColorRGBA(r=red, g=green, b=blue, a=1.0)
    return marker
