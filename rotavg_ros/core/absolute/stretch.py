"""The odometry's scale, which no loop can show and position fixes do."""

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times
from rotavg_ros.core.measurements.anchors import Anchors

_SPAN_SIGMAS, _LEAST_SIGMAS = 100.0, 20.0  # the way and the distance between two paired fixes
_ENOUGH = 8  # pairs


def learn_stretch(poses: Poses, root: np.ndarray, anchors: Anchors) -> float:
    """The factor on all lengths. Distances over a short way are free of the drift in heading."""
    fixes = anchors[np.flatnonzero(anchors.freedom[:, 1] >= 2)]
    if len(fixes) <= _ENOUGH:
        return 1.0
    fixes = fixes[np.argsort(fixes.k, kind="stable")]
    points = poses.take(fixes.k).apply(fixes.offset.T).T
    sigma = np.median((fixes.whitening[:, :, 3:] ** 2).sum(axis=1).max(axis=1)) ** -0.5
    legs = np.linalg.norm(np.diff(points, axis=0), axis=1) * (np.diff(root[fixes.k]) == 0)
    way = np.r_[0, legs.cumsum()]
    span = min(_SPAN_SIGMAS * sigma, way[-1] / 3) + 1e-9
    b = np.searchsorted(way, way + span).clip(max=len(way) - 1)
    both = fixes.projector[:, 3:, 3:] @ fixes.projector[b, 3:, 3:]
    seen, true = (np.linalg.norm(times(both, x[b] - x), axis=1) for x in (points, fixes.position))
    usable = (seen > _LEAST_SIGMAS * sigma) & (root[fixes.k] == root[fixes.k[b]])
    if usable.sum() < _ENOUGH:
        return 1.0
    off = np.log(true[usable] / seen[usable] + 1e-9)
    spread = 1.5 * np.median(np.abs(off - np.median(off))) + 1e-9
    weights = seen[usable] ** 2 * (np.abs(off - np.median(off)) < 3 * spread)
    # Overlapping pairs share their errors. What the fixes cannot prove is mostly left alone.
    mean, variance = np.average(off, weights=weights), spread**2 / min(way[-1] / span, len(off))
    return float(np.exp(mean**3 / (mean**2 + variance)))
