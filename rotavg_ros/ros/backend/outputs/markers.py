"""The graph as RViz markers: edges and priors coloured by verdict, and why edges were rejected."""

import numpy as np
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.backend import Results
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.results import Trajectory, poses_of
from rotavg_ros.ros.wire.cdr import marker_bytes

_COLOURS = {
    "odometry": (0.2, 0.5, 1.0),
    "near": (0.6, 0.6, 0.6),
    "accepted": (0.1, 0.8, 0.2),
    "rejected": (1.0, 0.15, 0.1),
    "pending": (1.0, 0.8, 0.0),
    "priors_accepted": (0.1, 0.8, 0.8),
    "priors_rejected": (0.9, 0.2, 0.9),
    "reasons": (1.0, 0.5, 0.4),
}
_REASONS = 100  # the latest; RViz slows down with more text
_TICK, _TEXT, _LONGEST = 5, 4, 100  # line widths: of a tilt's tick, of text, of the way to a fix
_NOTHING = np.zeros((0, 3))


class Markers:
    def __init__(self, frame: str) -> None:
        self._frame, self._width, self._shown = frame, 0.0, set[tuple[str, int]]()

    def of(self, results: Results) -> bytes:
        # In this order, each snapshot covers the one before, however the graph grows meanwhile.
        verdicts, edges, trajectory = results.verdicts(), results.edges(), results.trajectory()
        row, positions = {key: k for k, key in enumerate(trajectory.keys)}, trajectory.positions
        del edges[len(verdicts.kinds) :]
        ends = np.array([[row[e.source] for e in edges], [row[e.target] for e in edges]], np.intp).T
        self._width = float(max(np.ptp(positions, axis=0).max() / 500, 0.01)) if edges else 0.01
        groups = {
            "odometry": verdicts.accepted & (verdicts.kinds == "odometry"),
            "near": verdicts.accepted & (verdicts.kinds == "near"),
            "accepted": verdicts.accepted & (verdicts.kinds == "loop"),
            "rejected": verdicts.rejected,
            "pending": verdicts.pending,
        }
        markers = [
            self._lines(name, positions[ends[rows].ravel()]) for name, rows in groups.items()
        ]
        rejected = np.flatnonzero(groups["rejected"])[-_REASONS:]
        more = self._priors(results, trajectory, row)
        more += self._reasons(results, edges, rejected, positions[ends[rejected]].mean(axis=1))
        before, self._shown = self._shown, {(marker.ns, marker.id) for marker, _ in more}
        gone = [
            Marker(ns=ns, id=number, action=Marker.DELETE) for ns, number in before - self._shown
        ]
        return marker_bytes([*markers, *more, *((marker, _NOTHING) for marker in gone)])

    def _priors(
        self, results: Results, poses: Trajectory, row: dict[Key, int]
    ) -> list[tuple[Marker, np.ndarray]]:
        """A line from each keyframe towards its fix, or a tick along the up that it measured."""
        verdicts = results.prior_verdicts()
        judged = zip(results.priors(), verdicts.accepted, verdicts.pending, strict=False)
        shown = [
            (prior, good) for prior, good, pending in judged if prior.key in row and not pending
        ]
        if not shown:
            return []
        priors, accepted = zip(*shown, strict=True)
        at = poses_of(poses).take(np.array([row[prior.key] for prior in priors]))
        quats = np.array([prior.quat_xyzw or so3.IDENTITY for prior in priors]).T
        up = so3.rotate(so3.multiply(at.R, so3.conjugate(quats)), np.eye(3)[:, 2:])
        tips = at.t.T + up.T * _TICK * self._width
        ways = np.array([p.position or tip for p, tip in zip(priors, tips, strict=True)]) - at.t.T
        ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True) / _LONGEST / self._width, 1)
        lines, good = np.stack([at.t.T, at.t.T + ways], axis=1), np.array(accepted)
        groups = {"priors_accepted": good, "priors_rejected": ~good}
        return [self._lines(name, lines[rows].reshape(-1, 3)) for name, rows in groups.items()]

    def _reasons(
        self, results: Results, edges: list[Edge], rows: np.ndarray, middles: np.ndarray
    ) -> list[tuple[Marker, np.ndarray]]:
        if not len(rows):
            return []
        off, overrules, markers = results.misfits(), results.overrules(), []
        reasons = results.reasons()
        for number, (row, (x, y, z)) in enumerate(zip(rows, middles.tolist(), strict=True)):
            marker, edge = self._marker("reasons", Marker.TEXT_VIEW_FACING), edges[row]
            marker.id, marker.scale.z = number, _TEXT * self._width
            marker.pose.position = Point(x=x, y=y, z=z)
            marker.text = (
                f"{edge.source} -> {edge.target}: off by {off.metres[row]:.2f} m, "
                f"{off.degrees[row]:.1f} deg, {off.sigmas[row]:.1f} sigma"
            )
            overrule = overrules.get(edge)
            marker.text += f" (overrule: {overrule})" if overrule else f"\nIt {reasons[row]}"
            markers.append((marker, _NOTHING))
        return markers

    def _lines(self, name: str, points: np.ndarray) -> tuple[Marker, np.ndarray]:
        marker = self._marker(name, Marker.LINE_LIST)
        marker.action, marker.scale.x = Marker.ADD if len(points) else Marker.DELETE, self._width
        return marker, points

    def _marker(self, name: str, kind: int) -> Marker:
        red, green, blue = _COLOURS[name]
        marker = Marker(ns=name, type=kind, color=ColorRGBA(r=red, g=green, b=blue, a=1.0))
        marker.header.frame_id = self._frame
        return marker
