"""Solve a whole graph, by the one of three methods that suits it and the settings."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rotavg_ros.core.absolute.alignment import World, align, false_runs_of
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.averaging.rotations_then_positions import average_and_place
from rotavg_ros.core.averaging.with_priors import average_and_place_with_priors
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.full_solve import Measurements, SolvedDrive, full_solve, solution_of
from rotavg_ros.core.cycles.monocular import monocular_solve
from rotavg_ros.core.cycles.view_graph import solve_view_graph, view_triangles
from rotavg_ros.core.errors import NUMERICAL_ERRORS
from rotavg_ros.core.measurements.edge_table import ODOMETRY, EdgeTable
from rotavg_ros.core.measurements.overrules import FORCE, REJECT, REPLACED, marked
from rotavg_ros.core.measurements.plane import Plane
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.factors import SensorFactors
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.incremental_solver import IncrementalSolver
from rotavg_ros.core.paper.pipeline import solve_as_in_paper
from rotavg_ros.core.paper.update import update_as_in_paper

_log = logging.getLogger(__name__)
_UNKNOWN_STEP_VARIANCE = 1e12  # between two components; finite, since it is summed along the way
_TIE_DECIMALS = 9  # Edges of one pair are sorted by their values, less an inversion's rounding.


@dataclass(frozen=True, eq=False)
class Request:
    """Keyframes and edges are numbered as they arrived."""

    edges: EdgeTable
    order: np.ndarray  # in which the keyframes were taken
    config: Config
    is_final: bool  # Otherwise a robot drives on the result, and doubtful corrections wait.
    overrules: dict[int, str]
    world: World | None = None
    sensors: Sequence[SensorFactors] = ()
    plane: Plane | None = None  # that the edges and priors have been put into
    # The paper's method may go on from these poses, and from the weights that the first edges had.
    last_poses: Poses | None = None
    last_weights: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class LastSolve:
    """The last solve of the whole graph, in the order of arrival, and what goes on from it."""

    solution: Solution
    config: Config | None = None
    is_final: bool = False  # Another solve of the same graph would give the same.
    is_view_graph: bool = False
    overrules: dict[int, str] = field(default_factory=dict)
    plane: Plane | None = None
    sensors_given: int = 0  # Only the full solve of a drive uses them
    incremental: IncrementalSolver | None = None  # None where there is no fast update
    abandoned_at: Solution | None = None  # what that had reached when it ran out of precision

    @property
    def current(self) -> Solution:
        """With the fast updates since."""
        return self.incremental.solution if self.incremental else self.abandoned_at or self.solution

    @property
    def rejected_run(self) -> list[int]:
        return self.incremental.rejected_run if self.incremental else []


def solve(request: Request) -> LastSolve:
    config, rng = request.config, np.random.default_rng(request.config.seed)
    measurements, rows = _in_time_order(request)
    count, edges = measurements.keyframe_count, measurements.edges
    triangles = view_triangles(count, edges, rng) if len(edges) else None
    drive, is_final = None, request.is_final

    if not len(edges):
        solution = Solution(Poses.identity(count), np.zeros(0), np.zeros(0))
    elif config.method == "paper":
        solution = _solve_by_the_paper(request, edges, triangles is not None, rng)
        is_final = is_final or request.last_poses is None
    elif triangles is not None:
        solution = solve_view_graph(count, edges, triangles, config)
    else:
        solution, drive = _solve_drive(measurements, config, is_final, rng)

    if (edges.forced & (solution.weights == 0)).any():
        solution, drive = _with_forced_edges(solution, edges), None
    if not solution.alignment:
        solution = replace(solution, poses=_components_in_a_row(solution.poses, edges))
        if measurements.world and len(edges):
            solution = _with_priors(solution, edges, measurements.world, config)
    solution = _in_arrival_order(solution, request, rows)
    return LastSolve(
        solution=solution,
        config=config,
        is_final=is_final,
        is_view_graph=triangles is not None,
        overrules=request.overrules,
        plane=request.plane,
        sensors_given=len(request.sensors),
        incremental=IncrementalSolver(drive, solution, request.order, rows) if drive else None,
    )


def _solve_drive(
    measurements: Measurements, config: Config, is_final: bool, rng: np.random.Generator
) -> tuple[Solution, SolvedDrive | None]:
    """Extreme input can exhaust double precision. Then a plainer model is better than no answer."""
    edges, required_log_odds = measurements.edges, 0.0 if is_final else hyper.CLEAR_NATS
    method = monocular_solve if config.monocular else full_solve

    def attempt(table: EdgeTable, fallback: str | None) -> tuple[Solution, SolvedDrive]:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            drive = method(measurements._replace(edges=table), config, required_log_odds, rng)
        used = len(measurements.sensors)
        return replace(solution_of(drive), sensors_used=used, fallback=fallback), drive

    try:
        return attempt(edges, None)
    except NUMERICAL_ERRORS as error:
        cause = str(error)
    if edges.has_covariance.any():
        _log.warning("the solve ran out of precision (%s); trying without the covariances", cause)
        bare = replace(edges, stated_variances=np.zeros_like(edges.stated_variances))
        try:
            return attempt(bare, "without_covariances")
        except NUMERICAL_ERRORS as error:
            cause = str(error)
    _log.warning("the solve ran out of precision (%s); trying with the paper's method", cause)
    solution = solve_as_in_paper(measurements.keyframe_count, edges, False, None, config, rng)
    return replace(solution, fallback="paper"), None


def _solve_by_the_paper(
    request: Request, edges: EdgeTable, is_view_graph: bool, rng: np.random.Generator
) -> Solution:
    start = None if request.last_poses is None else request.last_poses.take(request.order).R
    if start is not None and request.last_weights is not None and not is_view_graph:
        return update_as_in_paper(edges, start, request.last_weights, request.config, rng)
    return solve_as_in_paper(len(request.order), edges, is_view_graph, start, request.config, rng)


def _in_time_order(request: Request) -> tuple[Measurements, np.ndarray]:
    """Without the edges that the user has rejected; and each remaining edge's row in the graph."""
    rank, sent = np.argsort(request.order), len(request.edges)
    edges = request.edges.renumbered(rank[request.edges.i], rank[request.edges.j])
    edges = replace(edges, forced=marked(request.overrules, sent, FORCE))
    # Sampling and ties follow the edges' order, so that must not be the order of arrival. Only the
    # paper's update keeps it, since it knows the new edges by that.
    rows = np.arange(sent) if request.config.method == "paper" else _canonical_order(edges)
    rows = rows[~marked(request.overrules, sent, REJECT, REPLACED)[rows]]
    world = request.world.renumbered(rank) if request.world else None
    sensors = [sensor.renumbered(rank) for sensor in request.sensors]
    return Measurements(len(rank), edges[rows], world, sensors), rows


def _canonical_order(edges: EdgeTable) -> np.ndarray:
    pairs = edges.j.astype(np.int64) << 32 | edges.i
    order = np.argsort(pairs, kind="stable")
    if (np.diff(pairs[order]) > 0).all():
        return order
    values = np.r_[edges.i_R_j * np.copysign(1, edges.i_R_j[3]), edges.i_t_j]
    return np.lexsort((*values.round(_TIE_DECIMALS), pairs))


def _in_arrival_order(solution: Solution, request: Request, rows: np.ndarray) -> Solution:
    def by_graph_row(values: np.ndarray) -> np.ndarray:
        every = np.zeros((*values.shape[:-1], len(request.edges)))
        every[..., rows] = values
        return every

    model, sizes, rank = solution.model, solution.revisit_sizes, np.argsort(request.order)
    return replace(
        solution,
        poses=solution.poses.take(rank),
        units=None if solution.units is None else solution.units[rank],
        weights=by_graph_row(solution.weights),
        probabilities=by_graph_row(solution.probabilities),
        revisit_sizes=by_graph_row(sizes) if len(sizes) else sizes,
        model=model._replace(guess_sigmas=by_graph_row(model.guess_sigmas)) if model else None,
    )


def _with_forced_edges(solution: Solution, edges: EdgeTable) -> Solution:
    """For the methods that cannot be told what to accept."""
    weights = np.maximum(solution.weights, edges.forced)
    probabilities = np.maximum(solution.probabilities, edges.forced)
    used, variances = _with_usual_variances(edges, weights)
    poses = average_and_place(used, variances, solution.poses.R, "l2").poses
    return replace(
        solution, poses=poses, weights=weights, probabilities=probabilities, alignment=None
    )


def _with_priors(solution: Solution, edges: EdgeTable, world: World, config: Config) -> Solution:
    """For the methods that have no noise model."""
    used, variances = _with_usual_variances(edges, solution.weights)
    component = components(solution.poses.size, used.i, used.j)
    step_sigmas = MotionStatistics.of(used).usual_sigmas[:, ODOMETRY]
    step_variances = np.tile(step_sigmas[:, None] ** 2, len(component))
    step_variances[:, 1 + np.flatnonzero(np.diff(component))] = _UNKNOWN_STEP_VARIANCE
    runs = false_runs_of(world.at_rest(solution.poses), world.priors, step_variances, config.gate)
    poses, priors, alignment = align(
        solution.poses, component, world, runs.is_false, step_sigmas, config
    )
    used = used.with_lengths_times(alignment.length_correction)
    poses = average_and_place_with_priors(used, variances, poses, priors, config.cost).poses
    return replace(solution, poses=poses, alignment=priors.judged(alignment, poses))


def _with_usual_variances(edges: EdgeTable, weights: np.ndarray) -> tuple[EdgeTable, np.ndarray]:
    """The edges that have weight, and a usual robot's variances for them."""
    used = edges[weights > 0]
    return used, MotionStatistics.of(used).usual_sigmas[:, used.kinds] ** 2 / weights[weights > 0]


def _components_in_a_row(poses: Poses, edges: EdgeTable) -> Poses:
    """Start at the origin, and each later component where the keyframe before it stands."""
    first = components(poses.size, edges.i, edges.j)
    firsts, component = np.unique(first, return_inverse=True)
    in_component = poses.take(first).inverse() @ poses
    before = np.maximum(firsts - 1, 0)
    origins, relative_to = in_component.take(before), component[before]
    while relative_to.any():  # by pointer jumping, until all are relative to the first component
        origins = origins.take(relative_to) @ origins
        relative_to = relative_to[relative_to]
    return origins.take(component) @ in_component
