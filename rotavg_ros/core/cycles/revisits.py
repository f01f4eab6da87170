"""Group loops that agree with their neighbours. A group is one visit to a place, true or false."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from rotavg_ros.core.algebra.trees import Forest, components
from rotavg_ros.core.cycles.cycles import Cycles
from rotavg_ros.core.measurements.table import NEAR_GAP, Edges

AGREE_SIGMAS = 3.0
_AGREE_SIGMAS_ROTATION = 2.0  # A rotation alone agrees by chance more easily than a pose.
_NEIGHBOURS = 6


class Revisits(NamedTuple):
    """Per group, the edge that stands for it and its size; per edge, its group or -1."""

    leader: np.ndarray
    size: np.ndarray
    group: np.ndarray

    def bands(self, edges: Edges) -> np.ndarray:
        """Revisits of about one size share a band; it is odd if they measure translation."""
        return 2 * np.log2(self.size).astype(int) + edges.metric[self.leader]


def mostly(wrong: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Whether most of each revisit's band is wrong, so that its size is no credential."""
    count = np.bincount(band, wrong)
    return ((count >= 3) & (2 * count > np.bincount(band)))[band]


def neighbour_pairs(
    edges: Edges, rows: np.ndarray, forest: Forest
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs among `rows` that are each other's neighbours, at both ends."""
    if len(rows) < 2:
        return rows[:0], rows[:0]
    i, j, count = edges.i[rows], edges.j[rows], len(rows)
    points = np.c_[i, j]
    nearest = cKDTree(points).query(points, min(_NEIGHBOURS + 1, count))[1]
    a, b = np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()
    mutual = (a < b) & (nearest[b] == a[:, None]).any(axis=1)
    a, b = a[mutual], b[mutual]
    # A pair says something new only if its cycle is much shorter than the loops themselves.
    close = np.abs(points[a] - points[b]).max(axis=1) <= np.maximum(NEAR_GAP, (j - i)[a] // 10)
    close &= (forest.root[i[a]] == forest.root[i[b]]) & (forest.root[j[a]] == forest.root[j[b]])
    return rows[a[close]], rows[b[close]]


def find_revisits(cycles: Cycles, rows: np.ndarray, e: np.ndarray, f: np.ndarray) -> Revisits:
    """Group `rows` through those of the pairs e, f that agree."""
    count = len(cycles.edges)
    sigmas = cycles.between(e, f).sigmas()
    agree = sigmas <= np.where(cycles.edges.metric[e], AGREE_SIGMAS, _AGREE_SIGMAS_ROTATION)
    e, f, closeness = e[agree], f[agree], 1 / (1 + sigmas[agree] ** 2)
    _, labels, size = np.unique(
        components(count, e, f)[rows], return_inverse=True, return_counts=True
    )
    backing = np.bincount(np.r_[e, f], np.r_[closeness, closeness], count)[rows]
    best_first = np.lexsort((-backing.round(9), ~cycles.edges.metric[rows], labels))
    group = np.full(count, -1)
    group[rows] = labels
    return Revisits(rows[best_first[np.cumsum(size) - size]], size, group)
