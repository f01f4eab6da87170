"""The graph's edges, which are numbered as they arrived, in the numbers of the last full solve."""

import numpy as np

from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model.shapes import Shapes, as_sent_where_needed
from rotavg_ros.core.online.road import Road


class Arrivals:
    edges: Edges

    def __init__(self, road: Road, order: np.ndarray, stretch: float) -> None:
        self._road, self._stretch = road, stretch
        self.reordered, self._place = bool((np.diff(order) < 0).any()), np.argsort(order)

    def placed(self, index: np.ndarray) -> np.ndarray:
        if not self.reordered:
            return index
        return np.where(index < len(self._place), self._place.take(index, mode="clip"), index)

    def renumbered(self, rows: np.ndarray | slice) -> Edges:
        edges = self.edges[rows].stretched(self._stretch)
        if self.reordered:
            edges = edges.between(self.placed(edges.i), self.placed(edges.j))
        return as_sent_where_needed(edges, self._road.sender)

    def shaped(self, rows: np.ndarray) -> Shapes:
        return self._road.shaped(self.renumbered(rows))
