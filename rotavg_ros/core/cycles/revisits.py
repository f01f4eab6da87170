"""Revisits: runs of neighbouring loops that agree with each other, and so are judged as one."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.cycles.cycle_errors import CycleErrors
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.mixture import Mixture, support_of
from rotavg_ros.core.model.modelled_edges import ModelledEdges

_NEIGHBOURS = 6  # of each edge; enough to bridge a few false ones


class Revisits(NamedTuple):
    """Every edge that closes a cycle is in one. A near edge is alone in its own."""

    rows: np.ndarray  # of the tree's edges
    revisit_of: np.ndarray  # for each of `rows`
    leaders: np.ndarray  # for each revisit, the row of the edge that stands for it
    sizes: np.ndarray
    support: np.ndarray  # see `support_of`

    @staticmethod
    def grouped(
        tree: OdometryTree, rows: np.ndarray, pairs: np.ndarray, log_odds: np.ndarray
    ) -> "Revisits":
        """Group `rows` through those `pairs` of them, (2, k), whose `log_odds` say they agree."""
        count, agree = len(tree.edges), log_odds > 0
        labels = components(count, *pairs[:, agree])[rows]
        _, revisit_of, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        # The leader is a whole edge, and the one that its neighbours agree with most.
        agreement = np.bincount(pairs[:, agree].ravel(), np.tile(log_odds[agree], 2), count)[rows]
        lacks_translation = ~tree.edges.measured_parts[rows, TRANSLATION]
        best_first = rows[np.lexsort((-agreement.round(3), lacks_translation, revisit_of))]
        firsts = np.cumsum(sizes) - sizes
        extents = np.zeros(0)
        if len(rows):
            along = tree.travelled[tree.edges.j[best_first]]
            extents = np.maximum.reduceat(along, firsts) - np.minimum.reduceat(along, firsts)
        return Revisits(rows, revisit_of, best_first[firsts], sizes, support_of(sizes, extents))

    def rows_of(self, chosen: np.ndarray) -> np.ndarray:
        """The edges of the revisits that a mask marks."""
        return self.rows[chosen[self.revisit_of]]

    def having(self, marked: np.ndarray) -> np.ndarray:
        """Which revisits have one of the `rows` that a mask marks."""
        return np.bincount(self.revisit_of, marked, len(self.sizes)) > 0

    def split_off(self, marked: np.ndarray) -> "Revisits":
        """With the `rows` that a mask marks each in a revisit of its own, after the others."""
        if not marked.any():
            return self
        revisit_of, leaders = self.revisit_of.copy(), self.leaders.copy()
        revisit_of[marked] = len(leaders) + np.arange(marked.sum())
        for leaderless in np.flatnonzero(np.isin(leaders, self.rows[marked])):
            leaders[leaderless] = self.rows[revisit_of == leaderless][0]
        leaders = np.r_[leaders, self.rows[marked]]
        support = np.r_[self.support, np.ones(marked.sum())]
        return Revisits(self.rows, revisit_of, leaders, np.bincount(revisit_of), support)


def neighbouring_pairs(edges: ModelledEdges, rows: np.ndarray) -> np.ndarray:
    """(2, k): those among `rows` that are each other's nearest neighbours, at both ends."""
    rows = rows[edges.has_rotation[rows]]
    if len(rows) < 2:
        return np.zeros((2, 0), np.intp)
    ends = np.array([edges.i, edges.j])
    points = ends[:, rows].T
    nearest = cKDTree(points).query(points, min(_NEIGHBOURS + 1, len(rows)))[1]
    first, second = np.repeat(np.arange(len(rows)), nearest.shape[1]), nearest.ravel()
    mutual = (first < second) & (nearest[second] == first[:, None]).any(axis=1)
    pairs = rows[np.array([first[mutual], second[mutual]])]
    return pairs[:, are_neighbours(ends, *pairs)]


def are_neighbours(ends: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For columns of `ends`. A pair is news only if its cycle is much shorter than each edge's."""
    one, other = ends[:, first], ends[:, second]
    longer_span = np.maximum(one[1] - one[0], other[1] - other[0])
    apart = np.abs(one - other).max(axis=0)
    return apart <= np.minimum(hyper.REVISIT_KEYFRAMES, longer_span // 2)


def agreement(pair_cycles: CycleErrors, levels: np.ndarray, mixture: Mixture) -> np.ndarray:
    """The log odds that two edges belong together. That most pairs do is no reason."""
    log_odds = mixture.log_bayes_factors(pair_cycles.densities(levels)) - hyper.CLEAR_NATS
    return np.where(pair_cycles.edges.has_rotation, log_odds, -np.inf)
