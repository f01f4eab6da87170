"""What the edges say about the robot's motion before any cycle is closed.

The model has no fixed unit of length. It measures in *steps*: one is the length of a typical
odometry edge.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.twists import TwistSpace
from rotavg_ros.core.measurements.edge_table import LOOP, ODOMETRY, ROTATION, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper

_JUMP_PERCENTILE = 98  # Longer steps may be jumps, and count no more than this one.
_FEWEST_MATCHES = 10  # for a percentile to mean anything
_ONE_SIGMA_PERCENTILE = 68  # of a Gaussian's absolute values
_FAR_BEYOND_USUAL = 10.0  # times a front-end's median sigma


@dataclass(frozen=True, eq=False)
class MotionStatistics:
    """Arrays by part have rotation first, in radians, then translation, in metres."""

    space: TwistSpace  # the directions in which the graph moves at all
    step_length: float  # m
    step_angle: float  # rad; a turn by this much counts as a step too
    unmeasured_sigmas: np.ndarray  # (2,): a stated sigma beyond these means "not measured"
    gap_sigmas: np.ndarray  # (2,): those of a step that was not measured
    place_steps: float  # how far apart the two ends of a place match lie; zero if nothing shows it
    # For one camera, (n,): the logarithms of the units by which lengths have been multiplied.
    log_units: np.ndarray | None = None

    @staticmethod
    def of(edges: EdgeTable) -> "MotionStatistics":
        steps = edges[edges.kinds == edges.kinds.min()]
        lengths = steps.lengths
        # Weighted by length, so that standing does not count.
        jump = np.sort(lengths)[len(lengths) * _JUMP_PERCENTILE // 100 - 1]
        step_length = weighted_median(lengths, np.minimum(lengths, jump)) or 1.0
        step_angle = max(float(np.median(so3.angle(steps.i_R_j))), hyper.STEP_RAD)
        # Some front-ends put huge numbers on every step, and mean nothing by them.
        stated_sigmas = np.sqrt(np.median(steps.stated_variances, axis=1))
        gap_sigmas = np.array([hyper.GAP_RAD, hyper.GAP_STEPS * step_length])
        unmeasured = np.maximum(gap_sigmas, _FAR_BEYOND_USUAL * stated_sigmas)
        space = TwistSpace.spanning(edges.i_T_j, bool(edges.has_translation.any()))
        place_steps = _place_size(edges) / step_length
        return MotionStatistics(space, step_length, step_angle, unmeasured, gap_sigmas, place_steps)

    @cached_property
    def usual_sigmas(self) -> np.ndarray:
        """(2, 3): a usual robot's, by part and kind of edge."""
        return np.array([hyper.USUAL_RAD, hyper.USUAL_STEPS * self.step_length])

    @property
    def place_sigmas(self) -> np.ndarray:
        """(2,): those of a place match that states none."""
        return self.place_steps * np.array([self.step_angle, self.step_length])

    def unit_sigmas(self, path_lengths: np.ndarray) -> np.ndarray:
        """For one camera: how far the unit is off on average, as a share, along so many steps."""
        by_walk = hyper.UNIT_WALK**2 * path_lengths / 3
        return np.sqrt(by_walk + (hyper.UNIT_TREND * path_lengths / 2) ** 2)

    def in_steps(self, edges: EdgeTable) -> np.ndarray:
        """How far each edge goes or turns. Without a translation, standing cannot be told."""
        lengths = np.where(edges.has_translation, edges.lengths / self.step_length, 1)
        return np.maximum(lengths, so3.angle(edges.i_R_j) / self.step_angle)

    def one_in_steps(self, edge: tuple[float, ...]) -> float:
        """The same for one edge in plain floats: the quaternion, then the translation."""
        angle = 2 * math.atan2(math.hypot(*edge[:3]), abs(edge[3]))
        return max(math.hypot(*edge[4:]) / self.step_length, angle / self.step_angle)

    def measured_parts(self, edges: EdgeTable) -> np.ndarray:
        """(2, m): whether each edge measures rotation, and translation."""
        has_rotation = edges.least_rotation_variance < self.unmeasured_sigmas[ROTATION] ** 2
        return np.array([has_rotation, edges.has_translation])


def _place_size(edges: EdgeTable) -> float:
    """In metres. Were the matches exact, both ends would move equally far from one to the next."""
    matches = edges[(edges.kinds == LOOP) & edges.says_no_motion]
    if len(matches) < _FEWEST_MATCHES:
        return 0.0
    steps = edges[edges.kinds == ODOMETRY]
    way = np.bincount(steps.j, steps.lengths, edges.j.max() + 1).cumsum()
    ends = np.array([matches.i, matches.j])[:, np.lexsort((matches.i, matches.j))]
    are_neighbours = np.abs(np.diff(ends)).max(axis=0) <= hyper.REVISIT_KEYFRAMES
    older, newer = np.abs(np.diff(way[ends]))[:, are_neighbours]
    if len(older) < _FEWEST_MATCHES:
        return 0.0
    size = float(np.percentile(np.abs(older - newer), _ONE_SIGMA_PERCENTILE))
    return size if size > hyper.USUAL_STEPS[LOOP] * np.median(steps.lengths) else 0.0


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Zero where nothing has weight."""
    if not weights.any():
        return 0.0
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])
