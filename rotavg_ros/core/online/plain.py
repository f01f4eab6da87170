"""One edge's error and noise in plain floats: six of each, rotation first."""

import math

import numpy as np

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.graph import is_placeholder
from rotavg_ros.core.model.noise import by_part
from rotavg_ros.core.model.shapes import Shapes
from rotavg_ros.core.online.live import Row, compose, inverse

UNMEASURED = 1e30


class PlainNoise:
    def __init__(self, shapes: Shapes, sigmas: np.ndarray) -> None:
        levels, stated = by_part(sigmas), np.where(shapes.stated, shapes.stated, np.inf)
        self.typical, self._factors = (
            np.repeat(x.T**2, 3, axis=1).tolist()
            for x in (levels * shapes.sender.usual, levels / stated)
        )

    def variances(self, edge: Edge, kind: int) -> list[float]:
        variances = self.typical[kind]
        if edge.covariance is not None and not is_placeholder(edge.covariance):
            given = edge.covariance.diagonal().tolist()
            pairs = zip(given[3:] + given[:3], self._factors[kind], strict=True)
            variances = [variance * factor for variance, factor in pairs]
        return variances if edge.translation else variances[:3] + [UNMEASURED] * 3


def placed(edge: Edge, start: Row, forward: bool) -> Row:
    """Where the edge puts its other end."""
    motion = edge.quat_xyzw + (edge.translation or (0.0, 0.0, 0.0))
    return compose(start, motion if forward else inverse(motion))


def difference(pose: Row, wanted: Row) -> list[float]:
    """In the axes of `pose`. Angles are chordal, so exact where they are small."""
    x, y, z, w, *shift = compose(inverse(pose), wanted)
    twice = math.copysign(2, w)
    return [twice * x, twice * y, twice * z, *shift]
