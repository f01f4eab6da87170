"""Cycle consistency on sampled triangles: a view graph's noise level, and its edges' trust.

Around a triangle of inliers, the rotations compose to nearly the identity:

    error       = angle(a_R_b b_R_c a_R_c⁻¹)
    consistency = (1 + (error / level)²)⁻²            Geman and McClure's weight

One triangle cannot tell which side is wrong. So it counts for an edge e as far as its other sides
f and g are trusted, and this is iterated from trust = 1, as in cycle-edge message passing:

    trust[e] = Σ v consistency / Σ v,    v = (trust[f] trust[g])²,    over the triangles of e

`level`, the noise level, is two sigmas of an inlier's error about one axis, in radians.

There are m edges. An arc is an edge with a direction: arc e is i -> j, and arc m + e is j -> i.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.blockwise import blocks

# Sampling
_MAX_DENSE_TABLE = 5000  # vertices; a dense table finds arcs fastest, and takes 100 MB by then
_BLOCK = 8192  # edges whose triangles fit the cache
_ATTEMPTS = 6  # neighbours tried for each triangle wanted; it bounds the work where few close
_STRIDE = 7919  # places in a list of neighbours; a prime, so that none is tried twice
_START_BELOW = 2**30  # places; far above any degree, and leaves room for the strides in an int32

# The noise level
_MIN_ERROR = 5e-4  # rad; smaller triangle errors are rounding
_LEVEL_PER_DECILE = 1.5  # With Gaussian noise, the first decile of triangle errors is 1.32 sigmas.
_BEYOND_RIGHT_ANGLE = 1 / 2 + 1 / np.pi  # the share of uniformly random rotations that exceed 90°

# Trust
_ROUNDS = 4  # Trust has settled by then.
_UNTESTED_TRUST = 1e-3  # under that of an edge that triangles confirm, over one that they refute
_TINY_VOTE = 1e-200  # the weight of a vote for that, which counts only where there is no other


class Triangles(NamedTuple):
    """Sampled triangles. Each array has one entry for each."""

    edge: np.ndarray  # the edge that it was drawn for
    second: np.ndarray  # its other two edges
    third: np.ndarray
    error: np.ndarray  # rad


def sample_triangles(
    count: int,
    i: np.ndarray,
    j: np.ndarray,
    i_R_j: np.ndarray,
    rng: np.random.Generator,
    per_edge: int = 8,
) -> Triangles:
    """Draw up to `per_edge` triangles for each edge of a graph with `count` vertices."""
    edge_count = len(i)
    arcs = _Arcs(count, i, j)
    # Single precision is good to a twentieth of a degree here, and twice as fast.
    forward = i_R_j.astype(np.float32, order="C")
    tail_R_head = np.hstack([forward, so3.conjugate(forward)]).T.copy()  # (2m, 4), to gather rows
    searches = arcs.searches(rng)

    sides = np.empty((3, per_edge * edge_count), np.intp)
    error = np.empty(per_edge * edge_count)
    filled = 0
    for block in blocks(edge_count, _BLOCK):
        found = arcs.close_triangles(searches[:, block], per_edge)
        a_R_b, a_R_c, b_R_c = (tail_R_head.take(side, axis=0).T.copy() for side in found)
        half_cosine = np.abs(np.einsum("ij,ij->j", so3.multiply(a_R_b, b_R_c), a_R_c))
        new = slice(filled, filled + len(half_cosine))
        error[new] = 2 * np.arccos(np.minimum(half_cosine, 1), dtype=float)
        is_backward = found >= edge_count
        sides[:, new] = found - is_backward * np.int32(edge_count)  # faster than % or np.where
        filled = new.stop
    edge, second, third = sides[:, :filled]
    return Triangles(edge, second, third, error[:filled])


class _Arcs:
    """A graph's arcs, as lists of neighbours and by their two ends."""

    def __init__(self, count: int, i: np.ndarray, j: np.ndarray) -> None:
        self._i, self._j = i, j
        tail, head = np.r_[i, j], np.r_[j, i]
        # Of parallel arcs, only the first is listed.
        _, listed = np.unique(tail.astype(np.int64) * count + head, return_index=True)
        # Entry (tail, head) is the arc's number plus one, so that zero means "no arc".
        numbers = listed.astype(np.int32) + 1
        self._lists = csr_matrix((numbers, (tail[listed], head[listed])), (count, count))
        self._table = self._lists.toarray() if count <= _MAX_DENSE_TABLE else self._lists

    def searches(self, rng: np.random.Generator) -> np.ndarray:
        """For each edge, where to look for third vertices: among the neighbours of its end a.

        That is the end with fewer. The rows of the result, (5, m), are the arc a -> b, the vertex
        b, the start and the length of a's list of neighbours, and a random offset into that list.
        """
        i, j = self._i, self._j
        edge_count = len(i)
        degree = np.diff(self._lists.indptr)
        from_i = degree[i] <= degree[j]
        a, b = np.where(from_i, i, j), np.where(from_i, j, i)
        arc_ab = np.where(from_i, 0, edge_count) + np.arange(edge_count)
        offset = rng.integers(0, _START_BELOW, edge_count, np.int32)
        return np.array([arc_ab, b, self._lists.indptr[a], degree[a], offset], np.int32)

    def close_triangles(self, searches: np.ndarray, per_edge: int) -> np.ndarray:
        """The arcs a -> b, a -> c and b -> c of the triangles that are found, (3, triangles)."""
        wanted = np.full(searches.shape[1], per_edge)
        found = []
        for attempt in range(_ATTEMPTS * per_edge):
            arc_ab, b, list_start, degree, offset = searches
            slot = list_start + (offset + attempt * _STRIDE) % degree
            c = self._lists.indices.take(slot)
            entry_bc = np.asarray(self._table[b, c]).ravel()
            closed = entry_bc.nonzero()[0]
            entry_ac = self._lists.data.take(slot[closed])
            found.append((arc_ab[closed], entry_ac - 1, entry_bc[closed] - 1))
            wanted[closed] -= 1

            unfinished = np.flatnonzero((wanted > 0) & (attempt + 1 < degree))
            if not len(unfinished):
                break
            if len(unfinished) < len(wanted):
                searches = searches.take(unfinished, axis=1)
                wanted = wanted[unfinished]
        return np.concatenate(found, axis=1)


def noise_level(triangles: Triangles) -> float:
    """The noise level in radians, from the first decile of the errors of triangles of inliers.

    A triangle with a random side is itself random, so the largest errors tell how many there are.
    """
    error = triangles.error
    random_share = np.mean(error > np.pi / 2) / _BEYOND_RIGHT_ANGLE
    sampling_error = len(error) ** -0.5  # A smaller share cannot be told from none.
    inlier_share = max(1 - random_share, sampling_error)
    first_decile = float(np.quantile(error, inlier_share / 10))
    return _LEVEL_PER_DECILE * max(first_decile, _MIN_ERROR)


def edge_trust(triangles: Triangles, edge_count: int, level: float) -> np.ndarray:
    """Each edge's weighted mean consistency over its triangles, (m,), from 0 to 1.

    Consistency falls as the error's fourth power: any slower, and a camera's many loose edges
    together outweigh its few exact ones.
    """
    edge, second, third, error = triangles
    consistency = (1 + (error / level) ** 2) ** -2
    trust = np.ones(edge_count)
    for _ in range(_ROUNDS):
        squared_trust = trust**2
        vote_weight = squared_trust.take(second)
        vote_weight *= squared_trust.take(third)
        weighted_sum = np.bincount(edge, vote_weight * consistency, edge_count)
        total_weight = np.bincount(edge, vote_weight, edge_count)
        trust = (weighted_sum + _TINY_VOTE * _UNTESTED_TRUST) / (total_weight + _TINY_VOTE)
    return trust
