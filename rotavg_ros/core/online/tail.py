"""The small step: only the keyframes since the last loop give way, and the old map stays put."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import Twists, transposed


def give_way(
    twists: Twists, tail: Poses, error: np.ndarray, loop: np.ndarray, step: np.ndarray
) -> tuple[Poses, float]:
    """A chain of keyframes, corrected for a loop to its last one; and that loop's squared sigmas.

    The loop's `error` and the variances of the `loop` and of a `step` are rotation first, in the
    last keyframe's axes. A step's are the same along every axis.
    """
    basis, world_R = twists.basis, so3.matrices(tail.R[:, -1:])[0]
    levers = world_R.T @ (tail.t[:, -1:] - tail.t)
    carried = twists.shift(levers)
    gains = (step @ basis**2)[:, None] * transposed(carried)
    covariance = (carried @ gains).sum(axis=0) + (basis.T * loop) @ basis
    pull = np.linalg.solve(covariance, error := error @ basis)
    moves = basis @ (gains @ pull).T
    turns = moves[:3].cumsum(axis=1)
    shifts = (moves[3:] + so3.cross(moves[:3], levers)).cumsum(axis=1) - so3.cross(turns, levers)
    turned = so3.multiply(so3.exp(world_R @ turns), tail.R)
    return Poses(turned, tail.t + world_R @ shifts), float(error @ pull)
