"""A list of factors, and the sparsity pattern of their normal equations."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from rotavg_ros.core.algebra.blockwise import summing
from rotavg_ros.core.algebra.laplacian import Laplacian, symmetric_pattern
from rotavg_ros.core.algebra.multifrontal import Supernodes
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.measurements.edge_table import LOOP
from rotavg_ros.core.model.factors import Factors, SensorFactors
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.unit_drift import unit_factors
from rotavg_ros.core.refinement.between_factors import BetweenFactors
from rotavg_ros.core.refinement.monocular_factors import MonocularFactors

_NO_KEYFRAMES = np.zeros(0, np.intp)
# In the factors, in all and for each unknown keyframe. With fewer, supernodes are mostly zeros:
# they gain little time, and need more memory than SuperLU.
_MANY_ENTRIES, _MANY_ENTRIES_EACH = 100_000, 600


class FactorGraph:
    """The `edges`, whose first ones are the steps of `forest`, and any other `sensors`.

    The unknowns are the keyframes that more than two steps meet at, and those that are `wanted`.
    Each has a *slot*, its place in the order of elimination. The rest follow from their chains.
    `extrapolated` is as in `BetweenFactors`.
    """

    def __init__(
        self,
        forest: Forest,
        edges: ModelledEdges,
        sensors: Sequence[SensorFactors] = (),
        *,
        wanted: np.ndarray = _NO_KEYFRAMES,
        extrapolated: np.ndarray | float = 1.0,
    ) -> None:
        steps = edges[: len(forest.parent) - 1]
        units = unit_factors(steps, any(sensor.measures_positions for sensor in sensors))
        needed = np.concatenate(
            [wanted, *(other.keyframes.ravel() for other in (*sensors, *units))]
        )
        loops = edges.kinds == LOOP
        tested = forest.on_paths(edges.i[loops], edges.j[loops])[1:] | bool(sensors)
        self.between = (MonocularFactors if units else BetweenFactors)(
            forest, edges, needed=needed, tested=tested, extrapolated=extrapolated
        )
        self.sensors = sensors
        self.factors: list[Factors] = [self.between, *sensors, *units]
        self.space = edges.space
        self.first_keyframe_is_fixed = not any(factors.fixes_gauge for factors in self.factors)

        bounds = np.cumsum([0, *(len(factors.keyframes) for factors in self.factors)])
        self.rows = [slice(*pair) for pair in pairwise(bounds)]  # of each of `factors`
        self.i = np.concatenate([factors.keyframes[:, 0] for factors in self.factors])
        self.j = np.concatenate([factors.keyframes[:, -1] for factors in self.factors])
        self.unknowns = self.between.chains.kept
        self.slot, self._factor_blocks = self._elimination_order(len(forest.parent))
        self.slot_i, self.slot_j = self.slot[self.i], self.slot[self.j]

        count = len(self.unknowns)
        blocks, *self.pattern = symmetric_pattern(count, self.slot_i, self.slot_j)
        self.diagonal_blocks = blocks[-count:]
        # Matrices that sum the rows' products into their slots, and into the blocks ij and ji.
        self.into_slots = summing(self.slot_i, count), summing(self.slot_j, count)
        self.into_blocks = [summing(b, len(self.pattern[0])) for b in np.split(blocks[:-count], 2)]

    @cached_property
    def supernodes(self) -> Supernodes | None:
        """Of the normal equations, if their factors are dense enough to gain by them."""
        entries = self._factor_blocks * self.space.size**2
        if entries < max(_MANY_ENTRIES, _MANY_ENTRIES_EACH * len(self.unknowns)):
            return None
        indices, indptr = self.pattern
        return Supernodes(indices, indptr, self.space.size)

    def _elimination_order(self, keyframe_count: int) -> tuple[np.ndarray, int]:
        """Each keyframe's slot, or that of its chain's first; and the blocks in the factors."""
        number = np.searchsorted(self.unknowns, np.arange(keyframe_count), side="right") - 1
        i, j = number[self.i], number[self.j]
        laplacian = Laplacian(len(self.unknowns), i[i != j], j[i != j])
        places, entries = laplacian.elimination_places()
        return places[number], entries
