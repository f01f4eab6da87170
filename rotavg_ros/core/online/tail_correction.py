"""A small correction: only the keyframes since the last loop move, and the old map stays put.

Step k of that chain has the covariance Q, and moves the last keyframe through a matrix A_k. For a
loop with the error e and the covariance R, least squares changes that step by

    Q A_k' S^-1 e,    S = sum A_k Q A_k' + R
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import TwistSpace, transposed


def corrected_tail(
    space: TwistSpace,
    tail: Poses,
    error: np.ndarray,
    loop_variances: np.ndarray,
    step_variances: np.ndarray,
) -> tuple[Poses, float]:
    """A chain of keyframes, corrected for a loop to its last one; and that loop's e'S^-1 e.

    The three arrays have six numbers, rotation first, in the last keyframe's axes. A step's
    variances must be the same along every axis.
    """
    basis, world_R_last = space.basis, so3.matrices(tail.R[:, -1:])[0]
    levers = world_R_last.T @ (tail.t[:, -1:] - tail.t)
    to_last = space.shift(levers)
    gains = (step_variances @ basis**2)[:, None] * transposed(to_last)
    covariance = (to_last @ gains).sum(axis=0) + (basis.T * loop_variances) @ basis
    error = error @ basis
    multipliers = np.linalg.solve(covariance, error)

    step_turns, step_shifts = (basis @ (gains @ multipliers).T).reshape(2, 3, -1)
    turns = step_turns.cumsum(axis=1)
    at_last = (step_shifts + so3.cross(step_turns, levers)).cumsum(axis=1)
    shifts = at_last - so3.cross(turns, levers)
    world_R = so3.multiply(so3.exp(world_R_last @ turns), tail.R)
    return Poses(world_R, tail.t + world_R_last @ shifts), float(error @ multipliers)
