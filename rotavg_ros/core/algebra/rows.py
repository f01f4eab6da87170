"""Work on many rows at once: in blocks that fit the cache, and summed by group."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csc_matrix


def blocks(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, count, size))


def summing(groups: np.ndarray, count: int) -> csc_matrix:
    """The matrix that adds each row to its one of `count` groups."""
    rows = len(groups)
    return csc_matrix((np.ones(rows), groups, np.arange(rows + 1)), (count, rows))
