"""What the edges say about their front-end before any cycle is closed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.twists import Twists
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model import priors


@dataclass(frozen=True, eq=False)
class Sender:
    """Arrays by part have rotation first, in radians, then translation, in metres."""

    twists: Twists
    step: float
    turn: float  # the angle that counts as much motion as a step
    huge: np.ndarray  # by part: a stated sigma beyond this says "not measured"

    @staticmethod
    def of(edges: Edges) -> "Sender":
        steps = edges[edges.kinds == edges.kinds.min()]
        lengths = np.sqrt(so3.squared_norm(steps.i_t_j))
        # Weighted by length, so that standing does not count; clipped, so that a jump does not.
        weights = np.minimum(lengths, np.sort(lengths)[len(lengths) * 98 // 100 - 1])
        step = weighted_median(lengths, weights) or 1.0
        turn = max(float(np.median(so3.angle(steps.i_R_j))), priors.STEP_RAD)
        # Some senders put huge numbers on every step, and mean nothing by them.
        stated = np.sqrt(np.median(steps.given, axis=1))
        huge = np.maximum([priors.GAP_RAD, priors.GAP_STEPS * step], 10 * stated)
        return Sender(Twists.spanning(edges.measured, bool(edges.metric.any())), step, turn, huge)

    @cached_property
    def usual(self) -> np.ndarray:
        """Sigmas by part and kind of edge."""
        return np.array([priors.USUAL_RAD, priors.USUAL_STEPS * self.step])

    @cached_property
    def gap(self) -> np.ndarray:
        """By part, the sigma of a step that was not measured."""
        return np.array([priors.GAP_RAD, priors.GAP_STEPS * self.step])

    def motion(self, edges: Edges) -> np.ndarray:
        """How far each edge goes, in steps. Without a translation, standing cannot be told."""
        lengths = np.where(edges.metric, np.sqrt(so3.squared_norm(edges.i_t_j)) / self.step, 1)
        return np.maximum(lengths, so3.angle(edges.i_R_j) / self.turn)

    def measures(self, edges: Edges) -> np.ndarray:
        """(2, m): whether each edge measures rotation, and translation."""
        return np.array([edges.best_rotation < self.huge[0] ** 2, edges.metric])


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Zero where nothing has weight."""
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(total, total[-1] / 2)]]) if weights.any() else 0.0
