"""A built-in drive, for when there is no ground truth at hand."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from rotavg_ros.core.results import Trajectory

KEYFRAMES = 1500
STEP_M = 1.5
_BLOCK_M = (60.0, 130.0)
_CORNER_M = 6.0


def town_drive(keyframes: int = KEYFRAMES, seed: int = 0) -> Trajectory:
    """A drive through hilly streets, in KITTI's camera axes (x right, y down, z forward).

    The town grows along the drive, so that a drive of any length revisits places throughout.
    """
    rng = np.random.default_rng(seed)
    length = (keyframes + 1) * STEP_M
    crossings = _route(math.ceil(length / _BLOCK_M[0]), rng)
    streets = np.cumsum(rng.uniform(*_BLOCK_M, (2, crossings.max() + 1)), axis=1)
    corners = streets[[0, 1], crossings]
    along = np.r_[0, np.cumsum(np.abs(np.diff(corners, axis=0)).sum(axis=1))]
    distance = np.arange(keyframes + 1) * STEP_M
    x, z = (
        gaussian_filter1d(np.interp(distance, along, axis), _CORNER_M / STEP_M, mode="nearest")
        for axis in corners.T
    )
    path = np.c_[x, 3 * np.sin(x / 90) * np.cos(z / 120), z]
    dx, dy, dz = np.diff(path, axis=0).T
    angles = np.c_[np.arctan2(dx, dz), np.arctan2(-dy, np.hypot(dx, dz))]
    world_R_camera = Rotation.from_euler("YX", angles)
    first_R_world = world_R_camera[0].inv()
    positions = first_R_world.apply(path[:-1] - path[0])
    return Trajectory(list(range(keyframes)), positions, (first_R_world * world_R_camera).as_quat())


def _route(blocks: int, rng: np.random.Generator) -> np.ndarray:
    """A walk over a grid of crossings that never turns back, and prefers new streets."""
    route = [(0, 0), (0, 1)]
    driven = {frozenset(route)}
    for block in range(blocks):
        size = max(3, round(math.sqrt(block / 1.5)))
        before, (x, z) = route[-2:]
        around = (x + 1, z), (x - 1, z), (x, z + 1), (x, z - 1)
        ways = [way for way in around if way != before and min(way) >= 0 and max(way) < size]
        odds = np.array([1 if frozenset(((x, z), way)) in driven else 2 for way in ways])
        route.append(ways[rng.choice(len(ways), p=odds / odds.sum())])
        driven.add(frozenset(route[-2:]))
    return np.array(route)
