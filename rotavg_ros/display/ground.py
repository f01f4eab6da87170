"""Which way is up in a map, and so how to look at it from above."""

import math

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.results import Trajectory, poses_of

_ENOUGH_TURN_RAD = 1.0  # in all, about one axis, for that to be the vertical
_MAIN_SHARE = 0.6  # of the squared turns, likewise
_NEARLY = math.cos(math.radians(10))  # A vertical so near to one of the map's axes is that axis.


def view_from_above(poses: Trajectory, body_up: np.ndarray) -> np.ndarray:
    """(3, 3): its rows are right, ahead and up, in the map's axes.

    A robot turns about the vertical, however its sensor is mounted and on however many storeys.
    One that has hardly turned is taken to stand upright, with `body_up` in its own axes.
    """
    world_R = poses_of(poses).R
    up = so3.rotate(world_R[:, 0], body_up)
    turns = so3.log(so3.multiply(world_R[:, 1:], so3.conjugate(world_R[:, :-1])))
    squares, axes = np.linalg.eigh(turns @ turns.T)
    main_axis = axes[:, -1]
    has_turned = np.abs(main_axis @ turns).sum() > _ENOUGH_TURN_RAD
    if has_turned and squares[-1] > _MAIN_SHARE * squares.sum():
        up = np.copysign(1, main_axis @ up) * main_axis
    if np.abs(up).max() > _NEARLY:
        up = up.round()
    right = np.eye(3)[0 if abs(up[0]) < 0.9 else 1]
    right = right - (right @ up) * up
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(up, right), up]) + 0.0


def axis_name(direction: np.ndarray, otherwise: str) -> str:
    if np.count_nonzero(direction) > 1:
        return otherwise
    return "-" * bool(direction.min() < 0) + "xyz"[np.abs(direction).argmax()]
