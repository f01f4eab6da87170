"""How much of a Gauss-Newton increment to take: backtracking with the Armijo condition.

A whole increment overshoots where residuals are large, as they are around a forced loop. The linear
model says that the share a of it lowers the cost by (2 a - a^2) g, where g is the gain of the
whole. A share that does not earn enough of that is cut to the lowest point of a parabola.

Stiff steps make the valley narrow and curved, so that every share is tiny. A *leap* takes the
increment untested, and the next one comes back down to the valley's floor (the watchdog technique).
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge_table import ROTATION
from rotavg_ros.core.model.solution import Estimate
from rotavg_ros.core.refinement.linear_system import LinearSystem

_LONGEST_TURN = 0.7  # rad; the linear model does not hold for a longer increment
_LINEAR_TURN = 0.1  # rad; for poses it surely holds for a shorter one
_CLOSE = 1.2  # times the predicted cost: below this it has held too
_SUFFICIENT = 0.25  # of the predicted gain; with less, increments swing to and fro
_SHARPEST_CUT = 0.2  # of the share, since the cost may be far from a parabola
_TRIES = 6  # By then the increment is negligible.
_STALLED = 1e-3  # of the cost: a smaller gain is not worth another factorisation
_WITHIN_NOISE = 1.0  # squared sigmas: nor is so small a gain, where increments must be short


class Increment(NamedTuple):
    estimate: Estimate
    is_shortened: bool
    is_linear: bool  # The residuals that the linear model leaves are those of the nearest minimum.
    is_last: bool  # No further increment is worth taking with these weights.


def line_search(
    system: LinearSystem, start: Estimate, residuals: list[np.ndarray], tolerance: float, leap: bool
) -> Increment:
    """Along the increment that leaves `residuals`. Turns below `tolerance` radians go untested."""
    space = system.graph.space
    twists, state_changes = system.increment(start.calibration, residuals)

    def moved(share: float) -> Estimate:
        move = space.exp(share * twists)
        poses = Poses(so3.multiply(move.R, start.poses.R), start.poses.t + move.t)
        states = {name: start.states[name] + share * x for name, x in state_changes.items()}
        return start._replace(poses=poses, states=states)

    turn = float(np.sqrt((twists[:, space.part == ROTATION] ** 2).sum(axis=1).max()))
    only_turns_bend = not start.states
    if only_turns_bend and turn < tolerance:
        return Increment(moved(1.0), is_shortened=False, is_linear=True, is_last=True)

    before, predicted = system.cost(start), system.predicted_cost(start.calibration)
    gain = max(before - predicted, 0.0)
    share = _LONGEST_TURN / max(turn, _LONGEST_TURN)
    if leap:
        return Increment(moved(share), is_shortened=False, is_linear=False, is_last=False)
    for _ in range(_TRIES):
        estimate = moved(share)
        after = system.cost(estimate)
        if before - after >= _SUFFICIENT * (2 * share - share**2) * gain:
            is_shortened = share < 1
            worthwhile = max(_STALLED * after, _WITHIN_NOISE if is_shortened else 0)
            is_last = before - after < worthwhile
            is_short = only_turns_bend and turn < _LINEAR_TURN
            is_linear = is_last or is_short or after < _CLOSE * predicted
            return Increment(estimate, is_shortened, is_linear, is_last)
        curvature = after - before + 2 * share * gain
        share *= max(share * gain / curvature, _SHARPEST_CUT)
    return Increment(start, is_shortened=True, is_linear=True, is_last=True)
