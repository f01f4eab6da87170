"""The poses as they stand: the last solve's, and dead reckoning for the keyframes since."""

import math
from itertools import chain

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.graph import Graph

# x y z w, then x y z. On single poses, plain floats are ten times faster than arrays.
Row = tuple[float, ...]
_ORIGIN: Row = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0)


class LivePoses:
    def __init__(self, solved: Poses, drift: np.ndarray | None) -> None:
        self.solved, self.tail = solved, list[Row]()
        self._known = solved.size
        self._drift = None if drift is None else drift.tolist()

    def __getitem__(self, index: int) -> Row:
        if index >= self._known:
            return self.tail[index - self._known]
        return (*self.solved.R[:, index].tolist(), *self.solved.t[:, index].tolist())

    def extend(self, graph: Graph, count: int) -> None:
        """Place the keyframes up to `count`, each by the edge that brought it."""
        for index in range(self._known + len(self.tail), count):
            row = graph.first_edge[index]
            if row < 0:
                self.tail.append(self[index - 1] if index else _ORIGIN)
                continue
            forward = graph.targets[row] == index
            parent = graph.sources[row] if forward else graph.targets[row]
            self.tail.append(_compose(self[parent], self._step(graph.edges[row], forward)))

    def tail_poses(self, count: int) -> Poses:
        rows = np.fromiter(chain.from_iterable(self.tail[: max(count - self._known, 0)]), float)
        rows = rows.reshape(-1, 7).T
        return Poses(rows[:4], rows[4:])

    def _step(self, edge: Edge, forward: bool) -> Row:
        step = edge.quat_xyzw + (edge.translation or _ORIGIN[4:])
        if not forward:
            x, y, z, w, a, b, c = step
            step = _compose((-x, -y, -z, w, 0.0, 0.0, 0.0), (*_ORIGIN[:4], -a, -b, -c))
        if self._drift is not None:
            half = -math.hypot(*step[4:]) / 2
            step = _compose(step, (*(half * rate for rate in self._drift), *_ORIGIN[3:]))
        return step


def _compose(a: Row, b: Row) -> Row:
    ax, ay, az, aw, px, py, pz = a
    bx, by, bz, bw, tx, ty, tz = b
    x = aw * bx + ax * bw + ay * bz - az * by
    y = aw * by - ax * bz + ay * bw + az * bx
    z = aw * bz + ax * by - ay * bx + az * bw
    w = aw * bw - ax * bx - ay * by - az * bz
    norm = math.hypot(x, y, z, w)
    cx, cy, cz = 2 * (ay * tz - az * ty), 2 * (az * tx - ax * tz), 2 * (ax * ty - ay * tx)
    px += tx + aw * cx + ay * cz - az * cy
    py += ty + aw * cy + az * cx - ax * cz
    pz += tz + aw * cz + ax * cy - ay * cx
    return x / norm, y / norm, z / norm, w / norm, px, py, pz
