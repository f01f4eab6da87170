"""The poses as they stand: the last solve's, and dead reckoning for the keyframes since."""

import math
from copy import copy
from itertools import chain

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model import priors

# x y z w, then x y z. On single poses, plain floats are ten times faster than arrays.
Row = tuple[float, ...]
_ORIGIN: Row = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0)


class LivePoses:
    def __init__(
        self, solved: Poses, terms: np.ndarray, stretch: float = 1.0, step: float = 1.0
    ) -> None:
        self.solved, self.tail = solved, list[Row]()
        self._known, self._stretch = solved.size, stretch
        self._typical_step = step
        self._terms = terms.tolist() if terms.any() else None

    @property
    def size(self) -> int:
        return self._known + len(self.tail)

    def __getitem__(self, index: int) -> Row:
        if index >= self._known:
            return self.tail[index - self._known]
        return (*self.solved.R[:, index].tolist(), *self.solved.t[:, index].tolist())

    def extend(self, graph: Graph, count: int) -> None:
        """Place the keyframes up to `count`, each by the edge that brought it."""
        for index in range(self.size, count):
            row = graph.first_edge[index]
            if row < 0:
                self.tail.append(self[index - 1] if index else _ORIGIN)
                continue
            forward = graph.targets[row] == index
            parent = graph.sources[row] if forward else graph.targets[row]
            self.tail.append(compose(self[parent], self._step(graph.edges[row], forward)))

    def first(self, count: int) -> Poses:
        R, t = self.solved.followed_by(self.between(self._known, count))
        return Poses(R[:, :count], t[:, :count])

    def between(self, first: int, end: int) -> Poses:
        """Keyframes of the tail, from `first` to before `end`."""
        tail = self.tail[first - self._known : max(end - self._known, 0)]
        rows = np.fromiter(chain.from_iterable(tail), float).reshape(-1, 7).T
        return Poses(rows[:4], rows[4:])

    def ending_in(self, first: int, poses: Poses) -> "LivePoses":
        """A copy with `poses` from the tail's keyframe `first` on, and no later ones."""
        live = copy(self)
        rows = map(tuple, np.concatenate(poses).T.tolist())
        live.tail = [*self.tail[: first - self._known], *rows]
        return live

    def _step(self, edge: Edge, forward: bool) -> Row:
        step = edge.quat_xyzw + (edge.translation or _ORIGIN[4:])
        if self._stretch != 1:
            step = (*step[:4], *(value * self._stretch for value in step[4:]))
        if not forward:
            step = inverse(step)
        if self._terms is not None:
            # The calibration's correction, to first order in the small angle that it is.
            scale, *drift = self._terms
            sine, length = math.hypot(*step[:3]), math.hypot(*step[4:])
            scale *= math.copysign(2 * math.atan2(sine, abs(step[3])), step[3]) / (sine or 1)
            paced = min(length / priors.STANDING_STEPS, self._typical_step)
            turn = (
                -(scale * axis + by_way * length + by_step * paced) / 2
                for axis, by_way, by_step in zip(step, drift, drift[3:], strict=False)
            )
            step = compose(step, (*turn, *_ORIGIN[3:]))
        return step


def reckoned(known: Poses, steps: Edges) -> Poses:
    """The keyframes after the `known` ones, each placed by its step from an earlier one."""
    live = LivePoses(known, np.zeros(0))
    for parent, step in zip(
        steps.i.tolist(), np.concatenate(steps.measured).T.tolist(), strict=True
    ):
        live.tail.append(compose(live[parent], step))
    return live.between(known.size, live.size)


def inverse(row: Row) -> Row:
    x, y, z, w, a, b, c = row
    return compose((-x, -y, -z, w, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0, -a, -b, -c))


def compose(a: Row, b: Row) -> Row:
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
