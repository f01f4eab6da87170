"""Orientations of an unordered view graph, where triangles are many and no edge is odometry."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest, keep_connected
from rotavg_ros.core.algebra.triangles import Triangles, edge_errors, sample_triangles
from rotavg_ros.core.averaging.irls import average_rotations
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model.noise import Noise
from rotavg_ros.core.model.solution import Reviewed

_EXACT = 5e-4  # rad; smaller triangle errors are rounding
_TRIANGLES = 5  # for each edge
_CANDIDATES = 32
_REJECTED_BELOW = 0.01
_UNTESTED = np.radians(20)  # the error assumed for an edge in no triangle


def view_triangles(count: int, edges: Edges, rng: np.random.Generator) -> Triangles | None:
    """The graph's triangles if it is a view graph: rotations alone, densely tied, far and near."""
    gaps = edges.j - edges.i
    if edges.metric.any() or len(edges) < 2 * count or np.median(gaps) < count / 20:
        return None
    triangles = sample_triangles(count, edges.i, edges.j, edges.i_R_j, rng, _TRIANGLES)
    return triangles if 2 * np.count_nonzero(np.bincount(triangles.edge)) > len(edges) else None


def review_views(count: int, edges: Edges, triangles: Triangles, config: Config) -> Reviewed:
    """Weigh by triangles, average from the most trusted tree, and end with a redescending pass."""
    errors = edge_errors(triangles, len(edges))
    level = max(float(np.nanpercentile(errors, 25)), _EXACT)
    errors = np.nan_to_num(errors, nan=max(_UNTESTED, 4 * level))
    start = Forest.spanning(count, edges.i, edges.j, errors).compose(edges.i_R_j).R
    laplacian = Laplacian(count, edges.i, edges.j, unordered=True)
    trust, stated = level / (errors + level), _stated_weights(edges)
    first = average_rotations(
        laplacian, edges, start, stated * trust, level / 4, config.cost, level / 30, limit=3
    )
    angles = _angles(edges, first.world_R)
    start = _reseat(edges, first.world_R, angles, 2 * level)
    # Gaussian noise has its median at twice its first decile. Heavier tails want a narrower cost.
    decile, median = np.percentile(angles[angles <= max(5 * level, angles.min())], [10, 50])
    width = level * np.clip(3.5 * decile / max(median, _EXACT), 0.9, 2)
    last = average_rotations(
        laplacian,
        edges,
        start,
        stated * trust**0.5,
        width / 3,
        "geman_mcclure",
        level / 100,
        limit=5,
    )
    kept = keep_connected(count, edges.i, edges.j, last.weights > _REJECTED_BELOW, 1 - last.weights)
    noise = Noise(1.0, np.full((2, 3), (max(median, _EXACT) / 1.54) ** 2))
    poses = Poses(last.world_R, np.zeros((3, count)))
    return Reviewed(poses, last.weights * kept, noise, first.iterations + last.iterations, edges)


def _angles(edges: Edges, world_R: np.ndarray) -> np.ndarray:
    return np.sqrt(so3.squared_norm(edges.rotation_residuals(world_R)))


def _stated_weights(edges: Edges) -> np.ndarray | float:
    given = edges.given[0]
    if not given.any():
        return 1.0
    median = np.median(given[given > 0])
    return np.clip(median / np.where(given > 0, given, median), 1e-4, 1e4)


def _reseat(edges: Edges, world_R: np.ndarray, angles: np.ndarray, width: float) -> np.ndarray:
    """Move each camera that most of its edges dispute to where the most of them agree.

    IRLS only slides downhill, so it leaves such a camera in whichever cluster was nearest.
    """
    count, ends = world_R.shape[1], np.r_[edges.i, edges.j]
    degree = np.bincount(ends, minlength=count)
    doubtful = 2 * np.bincount(ends, np.tile(angles > width, 2), count) > degree
    rows = np.flatnonzero(doubtful[ends])
    rows = rows[np.argsort(ends[rows], kind="stable")]
    other_R_own = np.hstack([so3.conjugate(edges.i_R_j), edges.i_R_j]).take(rows, axis=1)
    all_votes = so3.multiply(world_R.take(np.r_[edges.j, edges.i][rows], axis=1), other_R_own)
    seated = world_R.copy()
    for camera, stop in zip(np.flatnonzero(doubtful), np.cumsum(degree[doubtful]), strict=True):
        votes = all_votes[:, stop - degree[camera] : stop]
        seats = np.hstack([world_R[:, [camera]], votes[:, :: 1 + degree[camera] // _CANDIDATES]])
        spread = 1 + np.maximum(1 - (seats.T @ votes) ** 2, 0) * (4 / width**2)
        # The log-likelihood of heavy-tailed true edges over a flat floor of false ones.
        support = np.log1p(100 / (spread * np.sqrt(spread))).sum(axis=1)
        seated[:, camera] = seats[:, support.argmax()]
    return seated
