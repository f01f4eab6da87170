"""Multifrontal Cholesky factorisation, A = L Lᵀ, of a matrix of small dense blocks.

Columns of L with nearly the same pattern form a *supernode*. Its *front* is the dense matrix of
those columns and of the rows below that they touch. LAPACK eliminates the columns, and the front's
*remainder* is added to the parent's. The pattern is analysed once, for all factorisations.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf

_FRONT_FLOPS = 3e5  # take as long as the interpreter needs for one more front
_ENTRY_FLOPS = 30.0  # take as long as handing one entry on to the parent


class _Supernode(NamedTuple):
    columns: slice  # of the unknowns, in the supernodes' order
    below: np.ndarray  # the other unknowns of its front
    sources: np.ndarray  # the matrix's blocks in its columns
    targets: tuple[np.ndarray, np.ndarray]  # their block columns and rows in the front
    children: list[np.ndarray]  # for each, where its remainder's blocks go in the front


class Supernodes:
    """For a symmetric pattern of blocks, compressed by row and in the order of elimination."""

    def __init__(self, indices: np.ndarray, indptr: np.ndarray, block: int) -> None:
        self.block = block
        members, below, children = _merged_columns(indices, indptr, block)
        sequence = _children_first(children, [k for k in members if not below[k]])
        order = np.concatenate([members[k] for k in sequence])
        place = np.argsort(order)
        self.order = self._unknowns(order)

        columns, rows = place[np.repeat(np.arange(len(order)), np.diff(indptr))], place[indices]
        lower = np.flatnonzero(rows >= columns)
        lower = lower[np.argsort(columns[lower], kind="stable")]
        bounds = np.cumsum([0, *(len(members[k]) for k in sequence)]).tolist()
        entries = np.split(lower, np.searchsorted(columns[lower], bounds[1:-1]))
        rows_below = {k: np.sort(place[list(below[k])]) for k in sequence}
        self.nodes = []
        for k, first, end, its in zip(sequence, bounds[:-1], bounds[1:], entries, strict=True):
            front = np.concatenate([np.arange(first, end), rows_below[k]])
            node = _Supernode(
                columns=slice(first * block, end * block),
                below=self._unknowns(rows_below[k]),
                sources=its,
                targets=(columns[its] - first, front.searchsorted(rows[its])),
                children=[front.searchsorted(rows_below[child]) for child in children[k]],
            )
            self.nodes.append(node)

    def _unknowns(self, blocks: np.ndarray) -> np.ndarray:
        return (blocks[:, None] * self.block + np.arange(self.block)).ravel()


class MultifrontalCholesky:
    """Of the `blocks`, (m, d, d), in the pattern that the `supernodes` have analysed."""

    def __init__(self, supernodes: Supernodes, blocks: np.ndarray) -> None:
        self._supernodes, block = supernodes, supernodes.block
        self._factors: list[tuple[np.ndarray, np.ndarray]] = []
        remainders: list[np.ndarray] = []
        for node in supernodes.nodes:
            width = node.columns.stop - node.columns.start
            size = width + len(node.below)
            front = np.zeros((size, size))
            by_block = _by_block(front, block)
            by_block[node.targets] = blocks[node.sources]
            for places in node.children:
                by_block[places[:, None], places] += _by_block(remainders.pop(), block)
            front = front.T  # LAPACK wants columns, and reads only the lower triangle.
            diagonal, failure = dpotrf(front[:width, :width], lower=1, clean=0)
            if failure:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            below = np.zeros((0, width))
            if size > width:
                below = dtrsm(1.0, diagonal, front[width:, :width], side=1, lower=1, trans_a=1)
                remainders.append(dsyrk(-1.0, below, 1.0, front[width:, width:], lower=1).T)
            self._factors.append((diagonal, below))

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The x with A x = b, for b of the shape (n, k)."""
        order = self._supernodes.order
        pairs = list(zip(self._supernodes.nodes, self._factors, strict=True))
        # BLAS solves in place only where the transpose is in Fortran's order, and of floats.
        x = np.ascontiguousarray(b[order], float)
        for node, (diagonal, below) in pairs:
            own = x[node.columns]
            dtrsm(1.0, diagonal, own.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            x[node.below] -= below @ own
        for node, (diagonal, below) in reversed(pairs):
            own = x[node.columns]
            own -= below.T @ x.take(node.below, axis=0)
            dtrsm(1.0, diagonal, own.T, side=1, lower=1, overwrite_b=1)
        solution = np.empty_like(x)
        solution[order] = x
        return solution


def _merged_columns(
    indices: np.ndarray, indptr: np.ndarray, block: int
) -> tuple[dict[int, list[int]], dict[int, set[int]], dict[int, list[int]]]:
    """By each supernode's last column: its columns, the rows below them, and its children."""

    def flops(width: int, height: int) -> float:
        width, height = width * block, height * block
        eliminating = width * (width**2 / 3 + width * height + height**2)
        return _FRONT_FLOPS + eliminating + _ENTRY_FLOPS * (height**2 + width * (width + height))

    members: dict[int, list[int]] = {}
    below: dict[int, set[int]] = {}
    children: dict[int, list[int]] = {}
    waiting: dict[int, list[int]] = {}  # supernodes, by the column that is their parent
    rows, starts = indices.tolist(), indptr.tolist()
    for column in range(len(starts) - 1):
        offspring = waiting.pop(column, [])
        pattern = {row for row in rows[starts[column] : starts[column + 1]] if row > column}
        pattern.update(*(below[child] for child in offspring))
        pattern.discard(column)
        own, kept = [column], []
        for child in sorted(offspring, key=lambda child: -len(below[child])):
            apart = flops(len(own), len(pattern)) + flops(len(members[child]), len(below[child]))
            if flops(len(own) + len(members[child]), len(pattern)) < apart:
                own = members.pop(child) + own
                kept += children.pop(child)
                del below[child]
            else:
                kept.append(child)
        members[column], below[column], children[column] = sorted(own), pattern, kept
        if pattern:
            waiting.setdefault(min(pattern), []).append(column)
    return members, below, children


def _children_first(children: dict[int, list[int]], roots: list[int]) -> list[int]:
    """A post-order, in which a supernode's first child comes right before it."""
    parents_first, stack = [], roots.copy()
    while stack:
        parents_first.append(node := stack.pop())
        stack += reversed(children[node])
    return parents_first[::-1]


def _by_block(matrix: np.ndarray, block: int) -> np.ndarray:
    count = len(matrix) // block
    return matrix.reshape(count, block, count, block).swapaxes(1, 2)
