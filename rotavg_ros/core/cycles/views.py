"""Orientations of an unordered view graph, where triangles are many and no edge is odometry."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest, keep_connected
from rotavg_ros.core.algebra.triangles import Triangles, edge_trust, noise_level, sample_triangles
from rotavg_ros.core.averaging.irls import Averaged, average_rotations
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.seats import odds_of_true, reseat
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.measurements.table import KINDS, NEAR_GAP, Edges

_TRIANGLES = 8  # for each edge
_CHAINED = 0.9  # In a drive, at least this share of keyframes is tied to one just before.
_CORRELATION = 0.1  # between the errors of one camera's edges, which match the same features
_WIDTHS = 2 ** np.arange(-0.5, 3, 0.5)  # noise levels; the last cost's widths to choose from
_SAMPLE = 4000  # residuals that suffice to choose among them
_FIRST_STEPS = 8  # of IRLS with the configured cost; a group that the tree misplaced needs them
_ROUNDS = 2  # of reseating; the second sees neighbours that the first has moved
_LAST_STEPS = 2  # of redescending IRLS after each
_SETTLED = 0.02  # noise levels; a mean turn that ends IRLS early
MEDIAN_NORM = 1.54  # of a standard normal vector in three dimensions


def view_triangles(count: int, edges: Edges, rng: np.random.Generator) -> Triangles | None:
    """The graph's triangles if it is a view graph: rotations alone, tied far and near.

    So is a drive with many false loops. But that has a chain of odometry, and few triangles.
    """
    gaps = edges.j - edges.i
    if edges.metric.any() or len(edges) < 2 * count or np.median(gaps) < count / 20:
        return None
    triangles = sample_triangles(count, edges.i, edges.j, edges.i_R_j, rng, _TRIANGLES)
    tested = np.count_nonzero(np.bincount(triangles.edge))
    chained = np.count_nonzero(np.bincount(edges.j[gaps <= NEAR_GAP])) >= _CHAINED * (count - 1)
    return triangles if 2 * tested > len(edges) or (tested and not chained) else None


def review_views(count: int, edges: Edges, triangles: Triangles, config: Config) -> Solution:
    """Weigh by triangles and average from the most trusted tree; then reseat and sharpen."""
    level = noise_level(triangles)
    trust, novelty = edge_trust(triangles, len(edges), level), _novelty(count, edges)
    stated, laplacian = _stated_weights(edges), Laplacian(count, edges.i, edges.j, unordered=True)

    def average(
        start: np.ndarray, prior: np.ndarray, noise: float, cost: str, steps: int
    ) -> Averaged:
        return average_rotations(
            laplacian, edges, start, stated * prior, noise, cost, _SETTLED * level, steps
        )

    tree = Forest.spanning(count, edges.i, edges.j, -trust * novelty).compose(edges.i_R_j).R
    world_R, _, iterations = average(tree, trust * novelty, level / 2, config.cost, _FIRST_STEPS)
    equal = np.ones(len(edges))  # From here on, a residual says more than sampled triangles.
    for _ in range(_ROUNDS):
        world_R = reseat(edges, world_R, trust, novelty, level)
        noise = _best_width(edges, world_R, level) / 3  # The cost is three noises wide.
        world_R, weights, steps = average(world_R, equal, noise, "geman_mcclure", _LAST_STEPS)
        iterations += steps

    squared = so3.squared_norm(edges.rotation_residuals(world_R))
    kept = keep_connected(count, edges.i, edges.j, odds_of_true(squared, level) > 1, squared)
    variance = max(np.median(squared[kept]) / MEDIAN_NORM**2, (level / 4) ** 2)
    poses = Poses(world_R, np.zeros((3, count)))
    chances = 1 - 1 / (1 + odds_of_true(squared, level))
    sigmas = {KINDS[kind]: np.sqrt([variance, 0]) for kind in np.unique(edges.kinds[kept])}
    return Solution(poses, weights * kept, chances, iterations, sigmas)


def _novelty(count: int, edges: Edges) -> np.ndarray:
    """What each edge is worth in independent measurements (Kish's design effect).

    A crowd of like photos repeats one mistake, and must not outvote a few distinct ones.
    """
    degree = np.bincount(np.r_[edges.i, edges.j], minlength=count)
    return 1 / (1 + _CORRELATION * (np.minimum(degree[edges.i], degree[edges.j]) - 1))


def _best_width(edges: Edges, world_R: np.ndarray, level: float) -> float:
    """The width of Geman and McClure's cost that leaves the least variance (Huber's sandwich).

    It comes out wide for Gaussian noise, and narrow for heavy tails.
    """
    some = slice(None, None, 1 + len(edges) // _SAMPLE)
    squared = so3.squared_norm(edges[some].rotation_residuals(world_R))
    ratio = squared / (level * _WIDTHS[:, None]) ** 2
    weights = 1 / (1 + ratio) ** 2
    curvature = (weights * (1 - 4 / 3 * ratio / (1 + ratio))).sum(axis=1)
    scatter = np.sqrt(weights**2 @ squared)
    return level * float(_WIDTHS[np.argmax(curvature / np.maximum(scatter, 1e-300))])


def _stated_weights(edges: Edges) -> np.ndarray | float:
    given = edges.given[0]
    if not given.any():
        return 1.0
    median = np.median(given[given > 0])
    return np.clip(median / np.where(given > 0, given, median), 1e-4, 1e4)
