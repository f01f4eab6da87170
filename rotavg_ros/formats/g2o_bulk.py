"""Parse the plainly written edge lines of a g2o file many at a time.

It raises nothing and warns of nothing: whatever is unusual is left to the line reader.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress, repeat

import numpy as np

from rotavg_ros.core.measurements.bulk import plain_edges
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.formats import information, text

_TAG = re.compile(r"(EDGE_SE2|EDGE_SE3:QUAT)[ \t]")
_NUMERALS = b"0123456789+-.eE \t"
_ID_SIZE = 20  # characters; the line reader may refuse a longer id
_LARGEST = 1e99  # The line reader may refuse a larger number.


def runs(lines: list[str]) -> Iterator[tuple[list[Edge], int]]:
    """The edges of each run of plain lines, and the row after it, which may be past the end."""
    edges: list[Edge] = []
    taken = np.zeros(len(lines) + 1, bool)
    if found := next(filter(None, map(_TAG.match, lines)), None):
        chosen = list(map(str.startswith, lines, repeat(found[0])))
        with suppress(ValueError), np.errstate(all="ignore"):
            edges, unusual = _edges(found[1], list(compress(lines, chosen)))
            rows = np.flatnonzero(chosen)
            taken[np.delete(rows, unusual)] = True
            if unusual:
                edges = list(compress(edges, taken[rows]))
    others, start = np.flatnonzero(~taken).tolist(), 0
    for skipped, row in enumerate(others):
        yield edges[start : row - skipped], row
        start = row - skipped


def _edges(tag: str, lines: list[str]) -> tuple[list[Edge], list[int]]:
    """As `plain_edges`, or a ValueError unless all lines are bare numbers in the same columns."""
    planar, width = tag == "EDGE_SE2", len(lines[0].split()) - 3
    size, entries = (3, 6) if planar else (7, 21)
    letters = "".join(lines).encode("ascii").translate(None, _NUMERALS)
    if (
        letters != tag.encode().translate(None, _NUMERALS) * len(lines)
        or width not in (size, size + entries)
        or max(map(len, lines)) > text.MAX_LINE_LENGTH
    ):
        raise ValueError
    # Ids stay text: NumPy would take 1.5 for an integer, and a float cannot hold 64 bits.
    columns = [("tag", "S1"), ("ids", f"S{_ID_SIZE + 1}", 2), ("values", float, width)]
    table = np.loadtxt(lines, np.dtype(columns, align=True), comments=None, ndmin=1)
    ids, values = table["ids"].ravel(), table["values"]
    if ids.view(np.uint8)[_ID_SIZE :: _ID_SIZE + 1].any() or not np.abs(values).max() < _LARGEST:
        raise ValueError
    keys, poses = list(map(int, ids.tolist())), values[:, :size].T
    covariances = None
    which: Sequence[int] = ()
    if width > size:
        distinct, which = _distinct(values[:, size:])
        covariances = (information.from_g2o_2d if planar else information.from_g2o)(distinct)
    poses = _from_plane(poses) if planar else poses
    return plain_edges(keys[::2], keys[1::2], poses, covariances, which)


def _from_plane(poses: np.ndarray) -> np.ndarray:
    spatial, halves = np.zeros((7, poses.shape[1])), (poses[2] / 2).tolist()
    spatial[:2] = poses[:2]
    # NumPy's sines may differ in the last bit.
    spatial[5:] = [np.fromiter(map(part, halves), float) for part in (math.sin, math.cos)]
    return spatial


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, Sequence[int]]:
    """Each row once, and where each went. Edges that repeat a matrix then share it."""
    bits = rows.view(np.uint64)
    if (bits == bits[0]).all():
        return rows[:1], [0] * len(rows)
    raw = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel().tolist()
    if len(once := dict.fromkeys(raw)) == len(raw):
        return rows, range(len(rows))
    places = dict(zip(once, range(len(once)), strict=True))
    return np.frombuffer(b"".join(once)).reshape(len(once), -1), list(map(places.__getitem__, raw))
