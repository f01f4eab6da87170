"""Weigh the edges of a view graph by the triangles that they lie in."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.rows import blocks

_TABLE_LIMIT = 5000  # Up to this many vertices, a dense table finds edges fastest.
_BLOCK = 8192  # edges whose triangles fit the cache
_EXACT = 5e-4  # rad; smaller triangle errors are rounding
_TWO_SIGMA = 1.5  # of an edge's Gaussian noise on one axis, in first deciles of triangle errors
_BEYOND_RIGHT_ANGLE = 1 / 2 + 1 / np.pi  # the share of all rotations that turn further
_ROUNDS = 4  # Belief settles by then.
_UNTESTED = 1e-3  # Under any edge that a triangle bears out, over one that triangles refute.
_TINY = 1e-200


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
    tail_R_head = np.hstack([single, so3.conjugate(single)]).T.copy()
    arcs = np.unique(tail.astype(np.int64) * count + head, return_index=True)[1]
    numbers = csr_matrix((arcs.astype(np.int32) + 1, (tail[arcs], head[arcs])), (count, count))
    table = numbers.toarray() if count <= _TABLE_LIMIT else numbers
    degree = np.diff(numbers.indptr)
    # Try the neighbours of the end that has fewer, each once, from a random start.
    out = np.where(degree[i] <= degree[j], 0, total) + np.arange(total)
    start = rng.integers(0, 2**30, total, np.int32)
    rows = np.array([out, head[out], numbers.indptr[tail[out]], degree[tail[out]], start], np.int32)
    sides, error, done = np.empty((3, each * total), np.intp), np.empty(each * total), 0
    for block in blocks(total, _BLOCK):
        a_b, a_c, b_c = found = _closed(rows[:, block], numbers, table, each)
        a_R_b, a_R_c, b_R_c = (tail_R_head.take(x, axis=0).T.copy() for x in (a_b, a_c, b_c))
        cosine = np.abs(np.einsum("ij,ij->j", so3.multiply(a_R_b, b_R_c), a_R_c))
        part, done = slice(done, done + len(cosine)), done + len(cosine)
        sides[:, part] = found - (found >= total) * np.int32(total)
        error[part] = 2 * np.arccos(np.minimum(cosine, 1), dtype=float)
    return Triangles(sides[0, :done], sides[1, :done], sides[2, :done], error[:done])


def _closed(
    rows: np.ndarray, numbers: csr_matrix, table: np.ndarray | csr_matrix, each: int
) -> np.ndarray:
    """The arcs a-b, a-c and b-c of triangles. `numbers` and `table` count arcs from one."""
    missing, parts = np.full(rows.shape[1], each), []
    for attempt in range(6 * each):
        a_b, b, first, choices, start = rows
        slot = first + (start + attempt * 7919) % choices
        b_c = np.asarray(table[b, numbers.indices.take(slot)]).ravel()
        closed = b_c.nonzero()[0]
        parts.append((a_b[closed], numbers.data.take(slot[closed]) - 1, b_c[closed] - 1))
        missing[closed] -= 1
        going = np.flatnonzero((missing > 0) & (attempt + 1 < choices))
        if not len(going):
            break
        if len(going) < len(missing):
            rows, missing = rows.take(going, axis=1), missing[going]
    return np.concatenate(parts, axis=1)


def noise_level(triangles: Triangles) -> float:
    """A good edge's error in radians, from the best tenth of the triangles not due to chance.

    A triangle with a random side is itself random, so the largest errors tell how many there are.
    """
    error = triangles.error
    chance = np.mean(error > np.pi / 2) / _BEYOND_RIGHT_ANGLE
    meaningful = max(1 - chance, len(error) ** -0.5)  # A smaller share is lost in the sampling.
    return _TWO_SIGMA * max(float(np.quantile(error, meaningful / 10)), _EXACT)


def edge_trust(triangles: Triangles, edge_count: int, level: float) -> np.ndarray:
    """Each edge's mean consistency over its triangles, from 0 to 1.

    One triangle cannot say which side is wrong, so it counts as far as its other two sides are
    believed. Consistency falls as the error's fourth power: any slower, and a camera's many loose
    edges together outweigh its few exact ones.
    """
    edge, second, third, error = triangles
    consistency, trust = (1 + (error / level) ** 2) ** -2, np.ones(edge_count)
    for _ in range(_ROUNDS):
        belief = trust**2
        say = belief.take(second)
        say *= belief.take(third)
        agreed, said = (np.bincount(edge, v, edge_count) for v in (say * consistency, say))
        trust = (agreed + _TINY * _UNTESTED) / (said + _TINY)
    return trust
