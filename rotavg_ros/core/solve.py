"""Solve a whole graph."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.review import Review, review_drive
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.cycles.views import review_views, view_triangles
from rotavg_ros.core.errors import BREAKDOWNS
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.online.tracker import Tracker
from rotavg_ros.core.paper.pipeline import solve_as_in_paper

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Solved:
    solution: Solution  # in the order of arrival
    config: Config | None = None  # None unless this is the last word under those settings
    unordered: bool = False
    tracker: Tracker | None = None  # None where there is no fast update
    last: Solution | None = None  # what a tracker that broke down had reached

    @property
    def now(self) -> Solution:
        return self.tracker.now if self.tracker else self.last or self.solution

    @property
    def dissent(self) -> list[int]:
        return self.tracker.dissent if self.tracker else []


def solve(
    edges: Edges, order: np.ndarray, config: Config, live: Poses | None, final: bool
) -> Solved:
    """Weigh cycles, average rotations, place positions, refine.

    Unless it is `final`, doubtful corrections are held back, and the paper's method starts `live`.
    """
    count, rank, rng = len(order), np.argsort(order), np.random.default_rng(config.seed)
    edges, robust = edges.between(rank[edges.i], rank[edges.j]), config.method == "robust"
    # Sampling and ties follow the edges' order, so that must not be the order of arrival.
    rows = _canonical_order(edges) if robust else np.arange(len(edges))
    edges, review = edges[rows], None
    triangles = view_triangles(count, edges, rng)
    if robust and triangles is not None:
        solution = review_views(count, edges, triangles, config)
    elif robust and (review := _reviewed(count, edges, config, rng, final)):
        solution = review.solution(len(edges))
    else:
        start = None if live is None or robust else live.take(order).R
        solution = solve_as_in_paper(count, edges, triangles is not None, start, config, rng)
    arrival = np.argsort(rows)
    solution = replace(
        solution,
        poses=_chain_components(solution.poses, components(count, edges.i, edges.j)).take(rank),
        weights=solution.weights[arrival],
        chances=solution.chances[arrival],
    )
    tracker = None if review is None else Tracker(review, solution, order, rows)
    last_word = final or (not robust and live is None)
    return Solved(solution, config if last_word else None, triangles is not None, tracker)


def _reviewed(
    count: int, edges: Edges, config: Config, rng: np.random.Generator, final: bool
) -> Review | None:
    """Extreme input can exhaust double precision. Then a plainer model is better than no answer."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return review_drive(count, edges, config, rng, cautious=not final)
    except BREAKDOWNS as error:
        plainer = "without the covariances" if edges.given.any() else "with the paper's method"
        _log.warning("the solve broke down (%s); trying %s", error, plainer)
    bare = replace(edges, given=0 * edges.given)
    return _reviewed(count, bare, config, rng, final) if edges.given.any() else None


def _canonical_order(edges: Edges) -> np.ndarray:
    pairs = edges.j.astype(np.int64) << 32 | edges.i
    order = np.argsort(pairs, kind="stable")
    if (np.diff(pairs[order]) > 0).all():
        return order
    values = np.r_[edges.i_R_j * np.copysign(1, edges.i_R_j[3]), edges.i_t_j]
    return np.lexsort((*values.round(9), pairs))


def _chain_components(poses: Poses, root: np.ndarray) -> Poses:
    """Start at the origin, and each later component where the keyframe before it stands."""
    roots, part = np.unique(root, return_inverse=True)
    local = poses.take(root).inverse() @ poses
    before = np.maximum(roots - 1, 0)
    origins, anchor = local.take(before), part[before]
    while anchor.any():
        origins, anchor = origins.take(anchor) @ origins, anchor[anchor]
    return origins.take(part) @ local
