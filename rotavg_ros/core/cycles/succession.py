"""Revisits in the order in which the robot made them, and whether each agrees with the next."""

from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.twists import diagonals
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.measurements.edge_table import LOOP, ROTATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.mixture import Mixture
from rotavg_ros.core.model.solution import Estimate

_FEWEST_LOOPS = 3  # of a revisit that the search has not accepted; fewer may agree by chance


class Stretch(NamedTuple):
    """Along the way: a revisit, or several that continue each other."""

    revisits: list[int]
    first: int  # the rows of its first and last loops
    last: int
    loops: int
    start: float  # in steps from the root, at their newer ends
    end: float

    @property
    def extent(self) -> float:
        return self.end - self.start

    @property
    def spacing(self) -> float:
        return self.extent / (self.loops - 1) if self.loops > 1 else np.inf

    def followed_by(self, later: "Stretch") -> "Stretch":
        revisits, loops = self.revisits + later.revisits, self.loops + later.loops
        return Stretch(revisits, self.first, later.last, loops, self.start, later.end)


class Succession:
    """At least two `stretches`. Arrays have an entry for the cycle through each and the next."""

    def __init__(self, stretches: list[Stretch], tree: OdometryTree, estimate: Estimate) -> None:
        self._stretches = stretches
        earlier = tree.edges[np.array([one.last for one in stretches[:-1]])]
        later = tree.edges[np.array([other.first for other in stretches[1:]])]
        cycles = tree.odometry.pair_cycles(earlier, later)
        noise = estimate.levels, estimate.calibration_prior
        log_odds = Mixture().log_bayes_factors(cycles.densities(*noise))
        variances = diagonals(cycles.covariance(*noise)) @ later.space.parts
        self.large_errors = hyper.LARGE_SIGMAS * np.sqrt(variances.T)  # (2, k): by part

        pauses = np.array([other.start - one.end for one, other in pairwise(stretches)])
        # Where drift alone could have turned the cycle any way, its linear model says nothing.
        can_tell = (pauses >= 0) & (self.large_errors[ROTATION] < np.pi)
        self.disagree = can_tell & (log_odds < -hyper.WRONG_STEP_NATS)
        is_soon = pauses <= hyper.REVISIT_KEYFRAMES
        self._continues = can_tell & is_soon & (log_odds > hyper.CLEAR_NATS)

    @cached_property
    def runs(self) -> list[Stretch]:
        """For each stretch, the whole run of those that continue each other.

        A revisit also ends where its older ends jump, as they do from one lap to the next.
        """
        runs, firsts = [], 1 + np.flatnonzero(~self._continues)
        for members in np.split(np.arange(len(self._stretches)), firsts):
            run = reduce(Stretch.followed_by, (self._stretches[k] for k in members))
            runs += [run] * len(members)
        return runs


def stretches_of(tree: OdometryTree, revisits: Revisits, accepted: np.ndarray) -> list[Stretch]:
    edges, sizes = tree.edges, revisits.sizes
    leaders = edges[revisits.leaders]
    counted = (leaders.kinds == LOOP) & leaders.measured_parts.all(axis=1)
    counted &= accepted | (sizes >= _FEWEST_LOOPS)
    in_order = revisits.rows[np.lexsort((edges.j[revisits.rows], revisits.revisit_of))]
    ends = sizes.cumsum()
    stretches = []
    for revisit in np.flatnonzero(counted).tolist():
        first, last = in_order[[ends[revisit] - sizes[revisit], ends[revisit] - 1]]
        start, end = tree.travelled[edges.j[[first, last]]]
        stretches.append(Stretch([revisit], first, last, sizes[revisit], start, end))
    # A short run in the middle of a revisit is no part of the succession.
    stretches.sort(key=lambda stretch: stretch.start)
    reached = np.maximum.accumulate([-np.inf, *(stretch.end for stretch in stretches)])
    return [s for s, before in zip(stretches, reached, strict=False) if s.end > before]
