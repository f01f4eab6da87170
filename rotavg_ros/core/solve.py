"""Solve a whole graph."""

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.views import review_views, view_triangles
from rotavg_ros.core.cycles.widening import review_drive
from rotavg_ros.core.measurements.table import KINDS, Edges
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.paper.pipeline import solve_as_in_paper
from rotavg_ros.core.refinement.gauss_newton import refine


def solve(edges: Edges, order: np.ndarray, config: Config, warm: Poses | None) -> Solution:
    """Weigh cycles, average rotations, place positions, refine."""
    count, rank, rng = len(order), np.argsort(order), np.random.default_rng(config.seed)
    edges = edges.between(rank[edges.i], rank[edges.j])
    triangles = view_triangles(count, edges, rng)
    robust = config.method == "robust"
    if not robust:
        start = None if warm is None else warm.take(order).R
        reviewed = solve_as_in_paper(count, edges, triangles is not None, start, config, rng)
    elif triangles is not None:
        reviewed = review_views(count, edges, triangles, config)
    else:
        reviewed = review_drive(count, edges, config, rng)
    poses, weights, noise, iterations, edges, glitches = reviewed
    accepted, drift = weights > 0, None
    used = edges[accepted]
    variances, root = noise.variances(used), components(count, edges.i, edges.j)
    has_cycles = accepted.sum() > count - len(np.unique(root))
    if robust and config.refine and triangles is None and has_cycles:
        poses, weights[accepted], variances, drift = refine(
            poses, used, weights[accepted], noise, config, rng
        )
    sigmas = _sigmas_by_kind(used, variances) if has_cycles and robust else {}
    weights[glitches] = 0
    poses = _chain_components(poses, root).take(rank)
    cold = config if robust or warm is None else None
    return Solution(poses, weights, noise, cold, triangles is not None, iterations, drift, sigmas)


def _sigmas_by_kind(edges: Edges, variances: np.ndarray) -> dict[str, np.ndarray]:
    sigmas, kinds = {}, edges.kinds
    for kind in np.unique(kinds):
        sigmas[KINDS[kind]] = np.sqrt(np.median(variances[:, kinds == kind], axis=1))
        sigmas[KINDS[kind]][1] *= edges.metric[kinds == kind].any()
    return sigmas


def _chain_components(poses: Poses, root: np.ndarray) -> Poses:
    """Start at the origin, and each later component where the keyframe before it stands."""
    roots, part = np.unique(root, return_inverse=True)
    local = poses.take(root).inverse() @ poses
    before = np.maximum(roots - 1, 0)
    origins, anchor = local.take(before), part[before]
    while anchor.any():
        origins, anchor = origins.take(anchor) @ origins, anchor[anchor]
    return origins.take(part) @ local
