"""Weigh the edges of a view graph by the triangles that they lie in."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from rotavg_ros.core.algebra import so3

_TABLE_LIMIT = 5000  # Up to this many vertices, a dense table finds edges fastest.
_SHARPNESS = (1, 4, 16, 32)  # per radian


class Triangles(NamedTuple):
    """Sampled triangles: the edge each was drawn for, its other two sides, and its error."""

    edge: np.ndarray
    second: np.ndarray
    third: np.ndarray
    error: np.ndarray  # radians


def sample_triangles(
    count: int,
    i: np.ndarray,
    j: np.ndarray,
    i_R_j: np.ndarray,
    rng: np.random.Generator,
    each: int = 8,
) -> Triangles:
    """Draw up to `each` triangles for every edge that has any."""
    total = len(i)
    tail, head = np.r_[i, j], np.r_[j, i]
    # Single precision is good to a twentieth of a degree here, and twice as fast.
    single = i_R_j.astype(np.float32, order="C")
    tail_R_head = np.hstack([single, so3.conjugate(single)])
    arcs = np.unique(tail.astype(np.int64) * count + head, return_index=True)[1]
    numbers = csr_matrix((arcs.astype(np.int32) + 1, (tail[arcs], head[arcs])), (count, count))
    table = numbers.toarray() if count <= _TABLE_LIMIT else numbers
    degree = np.diff(numbers.indptr)
    # Try the neighbours of the end that has fewer, each once, from a random start.
    out = np.where(degree[i] <= degree[j], 0, total) + np.arange(total)
    rows = np.array(
        [np.arange(total), out, head[out], numbers.indptr[tail[out]], degree[tail[out]]]
    )
    start, missing, parts = rng.integers(0, 2**30, total, np.int32), np.full(total, each), []
    number = np.tile(np.arange(total), 2)
    for attempt in range(6 * each):
        edges, a_b, b, first, choices = rows
        slot = first + (start + attempt * 7919) % choices
        b_c = np.asarray(table[b, numbers.indices[slot]]).ravel() - 1
        closed = np.flatnonzero(b_c >= 0)
        a_c, b_c = numbers.data[slot[closed]] - 1, b_c[closed]
        around = so3.multiply(tail_R_head.take(a_b[closed], axis=1), tail_R_head.take(b_c, axis=1))
        cosine = np.abs(np.einsum("ij,ij->j", around, tail_R_head.take(a_c, axis=1)))
        parts.append(
            (
                edges[closed],
                number[a_c],
                number[b_c],
                2 * np.arccos(np.minimum(cosine, 1), dtype=float),
            )
        )
        missing[closed] -= 1
        going = np.flatnonzero((missing > 0) & (attempt + 1 < choices))
        if not len(going):
            break
        if len(going) < len(missing):
            rows, start, missing = rows.take(going, axis=1), start[going], missing[going]
    return Triangles(*map(np.concatenate, zip(*parts, strict=True)))


def edge_errors(triangles: Triangles, edge_count: int) -> np.ndarray:
    """Each edge's likely error in radians; NaN where it lies in no triangle.

    One triangle cannot say which side is wrong. So an edge's error is the mean over its triangles,
    each trusted as far as its other two sides have proved right (Lerman and Shi's message passing).
    """
    edge, second, third, error = triangles

    def mean(trust: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.bincount(edge, trust * error, edge_count) / np.bincount(
                edge, trust, edge_count
            )

    errors = mean(np.ones(len(edge)))
    for sharpness in _SHARPNESS:
        trust = np.exp(-sharpness * np.nan_to_num(errors, nan=1.0))
        errors = mean(trust[second] * trust[third])
    return errors
