"""Make many edges at once, each the same as `Edge` would make it."""

import gc
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import repeat

import numpy as np

from rotavg_ros.core.measurements.edge import (
    MAX_TRANSLATION,
    NORM_TOLERANCE,
    UNIT_TOLERANCE,
    UNMEASURED_VARIANCE,
    Edge,
    checked_covariance,
    covariance_problem,
    symmetric,
)


def plain_edges(
    sources: list[int],
    targets: list[int],
    poses: np.ndarray,
    covariances: np.ndarray | None,
    which: Sequence[int],
) -> tuple[list[Edge], list[int]]:
    """From poses (7, m), translation first, and each edge's place among some covariances.

    It also returns the rows to discard and hand to `Edge`, which may refuse them or warn of them.
    """
    quats = poses[3:].tolist()
    norms = np.fromiter(map(math.hypot, *quats), float)  # NumPy's differs in the last bit.
    off = np.abs(norms - 1)
    plain = (off <= NORM_TOLERANCE) & (np.abs(poses[:3]).max(axis=0) < MAX_TRANSLATION / 2)
    plain &= np.fromiter(map(int.__ne__, sources, targets), bool)
    if (scaled := plain & (off >= UNIT_TOLERANCE)).any():
        quats = (poses[3:] / np.where(scaled, norms, 1)).tolist()
    shifts: Iterable[object] = zip(*poses[:3].tolist(), strict=True)
    matrices: Iterable[object] = repeat(None)
    if covariances is not None:
        checked, metric, usable = _checked(covariances)
        matrices = map(checked.__getitem__, which)
        if not usable.all():
            plain &= usable.take(which)
        if not metric.all():
            shifts = [
                t if kept else None for t, kept in zip(shifts, metric.take(which), strict=True)
            ]
    edges = list(map(object.__new__, repeat(Edge, len(sources))))
    turns = zip(*quats, strict=True)
    columns = sources, targets, turns, shifts, matrices, repeat(None), repeat(None)
    for name, column in zip(Edge.__match_args__, columns, strict=True):
        deque(map(vars(Edge)[name].__set__, edges, column), maxlen=0)
    return edges, np.flatnonzero(~plain).tolist()


def _checked(covariances: np.ndarray) -> tuple[list[np.ndarray | None], np.ndarray, np.ndarray]:
    """The matrices as edges hold them; which measure translation; which raise no warning."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    whole = (variances.min(axis=1) > 0) & (variances.max(axis=1) < UNMEASURED_VARIANCE)
    if whole.any() and covariance_problem(covariances if whole.all() else covariances[whole]):
        whole[:] = False
    matrices: list[np.ndarray | None] = list(symmetric(covariances))
    metric, usable = np.ones_like(whole), np.ones_like(whole)
    for row in np.flatnonzero(~whole).tolist():
        matrices[row], metric[row], warning = checked_covariance(covariances[row].tobytes(), True)
        usable[row] = not warning
    return matrices, metric, usable


@contextmanager
def collector_paused() -> Iterator[None]:
    """Edges hold no reference cycles, and the search for some takes longer than making them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
