"""A loop that holds within its own noise asks for a step below the noise, so that step can wait.

It is checked in plain floats, since this is all that most updates do.
"""

import math
from dataclasses import replace

import numpy as np

from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.graph import Graph, is_placeholder
from rotavg_ros.core.measurements.table import LOOP, NEAR_GAP, ODOMETRY
from rotavg_ros.core.model.noise import by_part
from rotavg_ros.core.model.shapes import Shapes
from rotavg_ros.core.online.live import LivePoses, compose, inverse

_MOST_LOOPS, _MOST_EDGES = 12, 128  # that may wait for their step
_WITHIN = 2.0  # sigmas an axis, of a loop's noise and one step's together


class Holds:
    def __init__(self, shapes: Shapes, sigmas: np.ndarray) -> None:
        levels, stated = by_part(sigmas)[:, LOOP], shapes.stated[:, LOOP]
        self._bare = np.repeat((levels * shapes.sender.usual[:, LOOP])[::-1] ** 2, 3).tolist()
        self._factors = np.repeat(
            (levels / np.where(stated, stated, np.inf))[::-1] ** 2, 3
        ).tolist()
        step = by_part(sigmas)[:, ODOMETRY] * shapes.sender.usual[:, ODOMETRY]
        self._step = np.repeat(step[::-1] ** 2, 3).tolist()
        self._axes = shapes.sender.twists.parts.sum(axis=0).tolist()
        self.waiting = 0  # loops

    def taken(
        self, graph: Graph, count: int, now: Solution, live: LivePoses, first: int
    ) -> Solution | None:
        """`now` with the first `count` edges, if all new loops hold. Near edges stay pending.

        The edges from `first` on are not in the poses.
        """
        if count - first > _MOST_EDGES or graph.last_join > first:
            return None
        weights, loops = [], 0
        for row in range(len(now.weights), count):
            a, b = graph.sources[row], graph.targets[row]
            step = graph.first_edge[max(a, b)] == row
            if abs(a - b) > NEAR_GAP:
                loops += 1
                if (
                    step
                    or self.waiting + loops > _MOST_LOOPS
                    or not self._holds(graph.edges[row], live, a, b)
                ):
                    return None
            weights.append(step or abs(a - b) > NEAR_GAP)
        if not loops:
            return None
        self.waiting += loops
        chances = np.concatenate([now.chances, [1.0 if weight else math.nan for weight in weights]])
        return replace(now, weights=np.concatenate([now.weights, weights]), chances=chances)

    def _holds(self, edge: Edge, live: LivePoses, a: int, b: int) -> bool:
        measured = edge.quat_xyzw + (edge.translation or (0.0, 0.0, 0.0))
        x, y, z, _, *shift = compose(inverse(live[b]), compose(live[a], measured))
        variances = self._bare
        if edge.covariance is not None and not is_placeholder(edge.covariance):
            given = zip(edge.covariance.diagonal().tolist(), self._factors, strict=True)
            variances = [variance * factor for variance, factor in given]
        errors = (*(shift if edge.translation else (0, 0, 0)), 2 * x, 2 * y, 2 * z)
        squared = sum(
            e * e / (v + s) for e, v, s in zip(errors, variances, self._step, strict=True)
        )
        return squared < _WITHIN**2 * (self._axes[0] + self._axes[1] * bool(edge.translation))
