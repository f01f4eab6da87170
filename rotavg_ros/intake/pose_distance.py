"""How far two single poses are from each other.

Unit quaternions p and q that differ by a rotation of angle a have the chordal distance
min(|p - q|, |p + q|) = 2 sin(a / 4). Unlike an arc cosine, it is accurate for small angles.
"""

import math
from typing import NamedTuple

from rotavg_ros.core.algebra.poses import Poses

# What single precision, or the digits of a file, may change: in radians, and in metres per metre.
_ROUNDING = 1e-5
# The tolerance on a position grows with its length up to this, so it stays near a millimetre.
_MAX_ROUNDED_LENGTH_M = 100


class PoseDistance(NamedTuple):
    metres: float
    radians: float


def pose_distance(a: Poses, b: Poses) -> PoseDistance:
    chord = min(math.dist(a.R, b.R), math.dist(a.R, -b.R))
    radians = 4 * math.asin(min(chord / 2, 1))
    return PoseDistance(math.dist(a.t, b.t), radians)


def equal_within_rounding(a: Poses, b: Poses) -> bool:
    distance = pose_distance(a, b)
    length_m = min(math.hypot(*a.t), _MAX_ROUNDED_LENGTH_M)
    return distance.radians < _ROUNDING and distance.metres < _ROUNDING * (1 + length_m)
