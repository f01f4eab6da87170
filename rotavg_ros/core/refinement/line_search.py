"""How much of a Gauss-Newton step to take: backtracking with the Armijo condition.

A whole step overshoots where residuals are large, as they are around a forced loop. The linear
model says that the share a of a step lowers the cost by (2 a - a^2) g, where g is its gain.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.refinement.joint import System

_LONGEST_TURN = 0.7  # rad; the linear model does not hold for a longer step
_LINEAR_TURN = 0.1  # rad; it surely holds for a shorter one
_SUFFICIENT = 0.25  # of the predicted gain, for a step to be taken
_TRIES = 6
_STALLED = 1e-3  # of the cost: a smaller gain is not worth another factorisation
_WITHIN_NOISE = 1.0  # squared sigmas: nor is so small a gain, where steps must be short
_CLOSE = 1.2  # times the predicted cost, below which the prediction was good


class Step(NamedTuple):
    poses: Poses
    shortened: bool
    linear: bool  # The residuals that the linear model leaves are those of the nearest minimum.
    last: bool  # No further step is worth taking with these weights.


def line_search(system: System, terms: np.ndarray, change: np.ndarray, tolerance: float) -> Step:
    """Along `change`, one twist for each keyframe. Turns below `tolerance` radians are trusted."""
    twists = system.problem.shapes.sender.twists

    def moved(share: float) -> Poses:
        move = twists.exp(share * change)
        return Poses(so3.multiply(move.R, system.poses.R), system.poses.t + move.t)

    turn = float(np.sqrt((change[:, twists.part == 0] ** 2).sum(axis=1).max()))
    if turn < tolerance:
        return Step(moved(1.0), shortened=False, linear=True, last=True)
    cost = system.cost_function(terms)
    before, predicted = cost(system.poses), system.predicted_cost(terms)
    share, gain = min(1.0, _LONGEST_TURN / turn), max(before - predicted, 0.0)
    for _ in range(_TRIES):
        poses = moved(share)
        after = cost(poses)
        if before - after >= _SUFFICIENT * (2 * share - share**2) * gain:
            last = before - after < max(_STALLED * after, _WITHIN_NOISE if share < 1 else 0)
            linear = last or turn < _LINEAR_TURN or after < _CLOSE * predicted
            return Step(poses, share < 1, linear, last)
        # To the lowest point of the parabola through both costs, with the model's slope.
        curvature = after - before + 2 * share * gain
        share *= max(share * gain / curvature, 0.2)
    return Step(system.poses, shortened=True, linear=True, last=True)
