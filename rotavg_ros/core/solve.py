"""Solve a whole graph."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from rotavg_ros.core.absolute.ground import World, ground
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.averaging.anchored import average_anchored
from rotavg_ros.core.averaging.placing import average_and_place
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.review import Review, review_drive
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.cycles.views import review_views, view_triangles
from rotavg_ros.core.errors import BREAKDOWNS
from rotavg_ros.core.measurements.overrules import FORCE, REJECT, REPLACED, marked
from rotavg_ros.core.measurements.table import ODOMETRY, Edges
from rotavg_ros.core.model.sender import Sender
from rotavg_ros.core.online.tracker import Tracker
from rotavg_ros.core.paper.pipeline import solve_as_in_paper
from rotavg_ros.core.paper.update import update_as_in_paper

_log = logging.getLogger(__name__)
WITHOUT_COVARIANCES, PAPER_METHOD = "without_covariances", "paper"  # for `Status.fallback`


@dataclass(frozen=True, eq=False)
class Solved:
    solution: Solution  # in the order of arrival
    config: Config | None = None  # None unless this is the last word under those settings
    unordered: bool = False
    tracker: Tracker | None = None  # None where there is no fast update
    last: Solution | None = None  # what a tracker that broke down had reached
    overrules: dict[int, str] = field(default_factory=dict)

    @property
    def now(self) -> Solution:
        return self.tracker.now if self.tracker else self.last or self.solution

    @property
    def dissent(self) -> list[int]:
        return self.tracker.dissent if self.tracker else []

    @property
    def priors(self) -> int:
        """How many it has seen."""
        return len(self.solution.ground.weights) if self.solution.ground else 0


def solve(
    edges: Edges,
    order: np.ndarray,
    config: Config,
    live: Poses | None,
    final: bool,
    world: World | None,
    overrules: dict[int, str],
    known: np.ndarray | None = None,
) -> Solved:
    """Weigh cycles, average rotations, place positions, refine.

    Unless it is `final`, doubtful corrections are held back, and the paper's method starts `live`.
    It then keeps the weights `known` of the first edges, where the others do not touch them.
    """
    count, rank, rng = len(order), np.argsort(order), np.random.default_rng(config.seed)
    edges, robust, sent = (
        edges.between(rank[edges.i], rank[edges.j]),
        config.method == "robust",
        len(edges),
    )
    # Sampling and ties follow the edges' order, so that must not be the order of arrival.
    rows = _canonical_order(edges) if robust else np.arange(sent)
    rows = rows[~marked(overrules, sent, REJECT, REPLACED)[rows]]
    edges, review = replace(edges, forced=marked(overrules, sent, FORCE))[rows], None
    if world:
        anchors = replace(world.anchors, k=rank[world.anchors.k])
        world = World(anchors, rank[world.keyframe], world.pose)
    triangles = view_triangles(count, edges, rng) if len(rows) else None
    if not len(rows):
        solution = Solution(Poses.identity(count), np.zeros(0), np.zeros(0))
    elif robust and triangles is not None:
        solution = review_views(count, edges, triangles, config)
    elif robust:
        review, solution = _solve_drive(count, edges, config, rng, final, world)
    else:
        start = None if live is None else live.take(order).R
        if start is not None and known is not None and triangles is None:
            solution = update_as_in_paper(edges, start, known, config, rng)
        else:
            solution = solve_as_in_paper(count, edges, triangles is not None, start, config, rng)
    if (edges.forced & (solution.weights == 0)).any():
        solution, review = _with_forced(solution, edges), None
    if not solution.ground:
        root = components(count, edges.i, edges.j)
        solution = replace(solution, poses=_chain_components(solution.poses, root))
        if world and len(rows):
            solution = _grounded(solution, edges, world, config)
    solution = _as_arrived(solution, rank, rows, sent)
    tracker = None if review is None else Tracker(review, solution, order, rows)
    last_word = final or (not robust and live is None)
    unordered = triangles is not None
    return Solved(solution, config if last_word else None, unordered, tracker, None, overrules)


def _solve_drive(
    count: int,
    edges: Edges,
    config: Config,
    rng: np.random.Generator,
    final: bool,
    world: World | None,
) -> tuple[Review | None, Solution]:
    """Extreme input can exhaust double precision. Then a plainer model is better than no answer."""
    attempts: dict[str | None, Edges] = {None: edges}
    if edges.given.any():
        attempts[WITHOUT_COVARIANCES] = replace(edges, given=0 * edges.given)
    for fallback, attempt in attempts.items():
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                review = review_drive(count, attempt, config, rng, not final, world)
            return review, replace(review.solution(len(edges)), fallback=fallback)
        except BREAKDOWNS as error:
            last = fallback or not edges.given.any()
            plainer = "with the paper's method" if last else "without the covariances"
            _log.warning("the solve ran out of precision (%s); trying %s", error, plainer)
    solution = solve_as_in_paper(count, edges, False, None, config, rng)
    return None, replace(solution, fallback=PAPER_METHOD)


def _usual_variances(edges: Edges, weights: np.ndarray) -> np.ndarray:
    return Sender.of(edges).usual[:, edges.kinds] ** 2 / weights


def _with_forced(solution: Solution, edges: Edges) -> Solution:
    """For the methods that cannot be told what to accept."""
    weights = np.maximum(solution.weights, edges.forced)
    used = edges[weights > 0]
    variances = _usual_variances(used, weights[weights > 0])
    poses = average_and_place(used, variances, solution.poses.R, "l2")[0]
    chances = np.maximum(solution.chances, edges.forced)
    return replace(solution, poses=poses, weights=weights, chances=chances, ground=None)


def _grounded(solution: Solution, edges: Edges, world: World, config: Config) -> Solution:
    """For the methods that have no noise model."""
    used = edges[solution.weights > 0]
    variances = _usual_variances(used, solution.weights[solution.weights > 0])
    root, step = components(solution.poses.size, used.i, used.j), Sender.of(used).usual[:, ODOMETRY]
    poses, holding, found = ground(solution.poses, root, world, step, config)
    poses = average_anchored(used.stretched(found.stretch), variances, poses, holding, config.cost)[
        0
    ]
    return replace(solution, poses=poses, ground=found.judged(holding, poses))


def _as_arrived(solution: Solution, rank: np.ndarray, rows: np.ndarray, sent: int) -> Solution:
    def spread(values: np.ndarray) -> np.ndarray:
        every = np.zeros((*values.shape[:-1], sent))
        every[..., rows] = values
        return every

    model = solution.model
    return replace(
        solution,
        poses=solution.poses.take(rank),
        weights=spread(solution.weights),
        chances=spread(solution.chances),
        model=model and model._replace(doubt=spread(model.doubt)),
    )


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
