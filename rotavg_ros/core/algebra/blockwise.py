"""Work on many rows at once: in blocks that fit the cache, thinned, and summed by group."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csc_matrix


def blocks(count: int, size: int) -> Iterator[slice]:
    """Slices that cover `count` rows, `size` at a time."""
    return (slice(first, first + size) for first in range(0, count, size))


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Evenly, and with the first."""
    stride = -(-len(rows) // most) or 1
    return rows[::stride]


def summing(groups: np.ndarray, count: int) -> csc_matrix:
    """The matrix S, (count, m), for which S @ values adds row k to the group `groups[k]`."""
    row_count = len(groups)
    return csc_matrix((np.ones(row_count), groups, np.arange(row_count + 1)), (count, row_count))
