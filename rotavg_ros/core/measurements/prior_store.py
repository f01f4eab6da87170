"""The priors that were received. Each waits until its keyframe has come."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.plane import Plane
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.measurements.prior_table import PriorTable


class PriorStore:
    """The solvers see the priors in the order in which they were attached to their keyframes."""

    def __init__(self, graph: Graph) -> None:
        self.received: list[Prior] = []
        self.attached: list[int] = []  # rows of `received`
        self.waiting: defaultdict[Key, list[int]] = defaultdict(list)
        self.last_position = 0  # the length of `attached` up to the last prior with a position
        self._index, self._stamps = graph.index, graph.stamps
        self._seen: set[object] = set()
        self._tables: dict[Plane | None, PriorTable] = {}

    def add(self, prior: Prior, limit: int) -> bool:
        """False if it is a repeat."""
        if prior.signature in self._seen:
            return False
        if len(self.received) >= limit:
            raise RotavgError(f"too many priors: the limit is {limit} (max_edges)")
        self._seen.add(prior.signature)
        self.waiting[prior.key].append(len(self.received))
        self.received.append(prior)
        if prior.key in self._index:
            self.attach([prior.key])
        return True

    def attach(self, keys: Sequence[Key]) -> None:
        """These keyframes have come."""
        for key in keys:
            for row in self.waiting.pop(key, ()):
                self.attached.append(row)
                if self.received[row].position:
                    self.last_position = len(self.attached)

    def as_received(self, values: np.ndarray, count: int, missing: float) -> np.ndarray:
        """Values of the first attached priors, spread over the first `count` that were received."""
        spread = np.full(len(self.received), missing)
        spread[self.attached[: len(values)]] = values
        return spread[:count]

    def table(self, count: int, plane: Plane | None) -> PriorTable:
        """The first `count` of those attached."""
        table = self._tables.get(plane) or PriorTable.of([], self._index, self._stamps)
        if count > len(table):
            new = [self.received[row] for row in self.attached[len(table) : count]]
            if plane:
                new = list(map(plane.prior, new))
            table = table.followed_by(PriorTable.of(new, self._index, self._stamps))
            self._tables = {plane: table}
        return table[:count]
