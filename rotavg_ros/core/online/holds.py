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
_SMALL = 4000  # edges; beyond this a step costs more, so more may wait in proportion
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
        patience = max(first / _SMALL, 1)
        if count - first > patience * _MOST_EDGES or graph.last_join > first:
            return None
        weights, loops, hung = [], 0, set[int]()  # Keyframes that hang on a loop need their step.
        for row in range(len(now.weights), count):
            a, b = graph.sources[row], graph.targets[row]
            newer, far = max(a, b), abs(a - b) > NEAR_GAP
            brought = graph.first_edge[newer] == row
            checked = far or (newer in hung and abs(a - b) == 1)
            if brought and far:
                hung.add(newer)
            elif checked and not self._holds(graph.edges[row], live, a, b, far):
                return None
            elif checked and not far:
                hung.remove(newer)
            loops += far
            weights.append(brought or checked)
        if hung or not loops or self.waiting + loops > patience * _MOST_LOOPS:
            return None
        self.waiting += loops
        chances = np.concatenate([now.chances, [1.0 if weight else math.nan for weight in weights]])
        return replace(now, weights=np.concatenate([now.weights, weights]), chances=chances)

    def _holds(self, edge: Edge, live: LivePoses, a: int, b: int, loop: bool) -> bool:
        measured = edge.quat_xyzw + (edge.translation or (0.0, 0.0, 0.0))
        x, y, z, _, *shift = compose(inverse(live[b]), compose(live[a], measured))
        variances = self._bare
        if loop and edge.covariance is not None and not is_placeholder(edge.covariance):
            given = zip(edge.covariance.diagonal().tolist(), self._factors, strict=True)
            variances = [variance * factor for variance, factor in given]
        errors = (*(shift if edge.translation else (0, 0, 0)), 2 * x, 2 * y, 2 * z)
        squared = sum(
            e * e / (v + s) for e, v, s in zip(errors, variances, self._step, strict=True)
        )
        return squared < _WITHIN**2 * (self._axes[0] + self._axes[1] * bool(edge.translation))
