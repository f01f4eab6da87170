"""The graph numbers keyframes as they arrive, a full solve as they were taken. This translates."""

import numpy as np

from rotavg_ros.core.measurements.edge_table import EdgeTable
from rotavg_ros.core.model.modelled_edges import ModelledEdges, with_positions_as_sent
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.growing_tree import GrowingTree


class Renumbering:
    """Keyframes that came after that solve keep their numbers."""

    arrived: EdgeTable  # the graph's edges

    def __init__(self, tree: GrowingTree, order: np.ndarray, solution: Solution) -> None:
        self._tree, self._solution = tree, solution
        self._rank = np.argsort(order)
        self.is_needed = bool((np.diff(order) < 0).any())

    def keyframes(self, arrived: np.ndarray) -> np.ndarray:
        if not self.is_needed:
            return arrived
        return np.where(arrived < len(self._rank), self._rank.take(arrived, mode="clip"), arrived)

    def table(self, rows: np.ndarray | slice) -> EdgeTable:
        edges = self._solution.with_true_lengths(self.arrived[rows])
        if self.is_needed:
            edges = edges.renumbered(self.keyframes(edges.i), self.keyframes(edges.j))
        return with_positions_as_sent(edges, self._tree.motion)

    def edges(self, rows: np.ndarray) -> ModelledEdges:
        return self._tree.modelled(self.table(rows))
