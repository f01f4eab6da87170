"""Make many edges at once, each the same as `Edge` would make it.

The checks of `Edge.__init__` run on whole arrays here, and the fields are then set directly. Python
loops over the edges are avoided, since they would take most of the time of reading a large file.
"""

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

_MAX_COORDINATE = MAX_TRANSLATION / 2  # m; three such are still shorter than the limit


def plain_edges(
    sources: list[int],
    targets: list[int],
    poses: np.ndarray,
    covariances: np.ndarray | None,
    which: Sequence[int],
) -> tuple[list[Edge], list[int]]:
    """m edges, and the rows of those to discard and hand to `Edge`, which may refuse or warn.

    `poses`, (7, m), holds x y z and then the quaternion's x y z w. `covariances`, (k, 6, 6), holds
    the distinct matrices, and `which`, (m,), each edge's place among them.
    """
    translations, quats = poses[:3], poses[3:]
    quat_rows = quats.tolist()
    norms = np.fromiter(map(math.hypot, *quat_rows), float)  # NumPy's differs in the last bit.
    norm_errors = np.abs(norms - 1)
    valid = norm_errors <= NORM_TOLERANCE
    valid &= np.abs(translations).max(axis=0) < _MAX_COORDINATE
    valid &= np.fromiter(map(int.__ne__, sources, targets), bool)
    to_normalize = valid & (norm_errors >= UNIT_TOLERANCE)
    if to_normalize.any():
        quat_rows = (quats / np.where(to_normalize, norms, 1)).tolist()

    edge_translations: Iterable[object] = zip(*translations.tolist(), strict=True)
    edge_covariances: Iterable[object] = repeat(None)
    if covariances is not None:
        matrices, metric, usable = _checked_covariances(covariances)
        edge_covariances = map(matrices.__getitem__, which)
        if not usable.all():
            valid &= usable.take(which)
        if not metric.all():
            pairs = zip(edge_translations, metric.take(which), strict=True)
            edge_translations = [t if measured else None for t, measured in pairs]

    edges = _unchecked_edges(
        len(sources),
        source=sources,
        target=targets,
        quat_xyzw=zip(*quat_rows, strict=True),
        translation=edge_translations,
        covariance=edge_covariances,
        stamp_ns=repeat(None),
        warning=repeat(None),
    )
    return edges, np.flatnonzero(~valid).tolist()


def _unchecked_edges(count: int, **fields: Iterable[object]) -> list[Edge]:
    """`count` edges, from the values of each of their fields, without calling `Edge.__init__`."""
    edges = list(map(object.__new__, repeat(Edge, count)))
    for name in Edge.__match_args__:
        set_field = vars(Edge)[name].__set__  # The slot's own setter works on a frozen class.
        deque(map(set_field, edges, fields[name]), maxlen=0)  # runs the loop in C
    return edges


def _checked_covariances(
    covariances: np.ndarray,
) -> tuple[list[np.ndarray | None], np.ndarray, np.ndarray]:
    """The matrices as edges store them; which measure translation; and which cause no warning."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    # Those that measure every axis are checked together, unless one of them fails.
    ordinary = (variances.min(axis=1) > 0) & (variances.max(axis=1) < UNMEASURED_VARIANCE)
    stack = covariances if ordinary.all() else covariances[ordinary]
    if ordinary.any() and covariance_problem(stack):
        ordinary[:] = False

    matrices: list[np.ndarray | None] = list(symmetric(covariances))
    metric = np.ones(len(covariances), bool)
    usable = np.ones(len(covariances), bool)
    for row in np.flatnonzero(~ordinary).tolist():
        raw = covariances[row].tobytes()
        matrices[row], metric[row], warning = checked_covariance(raw, True)
        usable[row] = not warning
    return matrices, metric, usable


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause garbage collection: edges have no reference cycles, and looking for some is slow."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
