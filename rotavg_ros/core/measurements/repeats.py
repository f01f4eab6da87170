"""Tell an edge that was sent again, also reversed, from a new measurement of the same pair."""

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge

# Per unit of a quaternion, and per metre. Finer differences are the rounding of an inversion.
_QUATERNION_GRID, _TRANSLATION_GRID = 1e9, 1e7


def repeats(edge: Edge, other: Edge) -> bool:
    """For two edges between the same keyframes."""
    if edge.source == other.source:
        return signature(edge, False) == signature(other, False)
    # Inversion rounds, so either may be the original.
    pairs = (edge, other), (other, edge)
    return any(signature(copy, True) == signature(original, False) for copy, original in pairs)


def signature(edge: Edge, reverse: bool) -> tuple[object, ...]:
    """Of the edge or its reverse. A negated quaternion gives the same."""
    x, y, z, w = edge.quat_xyzw
    translation = edge.translation or (0.0, 0.0, 0.0)
    if reverse:
        inverse = Poses(np.array(edge.quat_xyzw), np.array(translation)).inverse()
        x, y, z = -x, -y, -z
        translation = tuple(inverse.t.tolist())
    quat = [round(value * _QUATERNION_GRID) for value in (w, x, y, z)]
    if quat < [0, 0, 0, 0]:
        quat = [-value for value in quat]
    shift = [round(value * _TRANSLATION_GRID) for value in translation]
    return edge.translation is None, *quat, *shift
