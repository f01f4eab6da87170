"""The full solve of a drive: every edge is judged afresh, whatever was decided before."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rotavg_ros.core.absolute.alignment import World
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.bypass import bypass_costs
from rotavg_ros.core.cycles.final_refinement import calibrate, refine
from rotavg_ros.core.cycles.length_drift import lengths_drift
from rotavg_ros.core.cycles.odometry_tree import OdometryTree, tree_costs
from rotavg_ros.core.cycles.problem import Inliers, Problem
from rotavg_ros.core.cycles.reweighting import Reweighting, average
from rotavg_ros.core.cycles.search import search_revisits
from rotavg_ros.core.cycles.short_cycles import ShortCycles
from rotavg_ros.core.cycles.with_sensors import with_lasting_errors, with_sensors
from rotavg_ros.core.measurements.edge_table import KINDS, EdgeTable
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.factors import SensorFactors
from rotavg_ros.core.model.modelled_edges import with_positions_as_sent
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.model.solution import Estimate, LearnedModel, Solution
from rotavg_ros.core.model.unit_drift import LOG_UNIT, TREND

_MOST_JOININGS = 8  # a safeguard; each round mends at least the earliest drive that is misplaced


class Measurements(NamedTuple):
    """All that is solved, with the keyframes numbered in the order in which they were taken."""

    keyframe_count: int
    edges: EdgeTable
    world: World | None  # None without priors
    sensors: Sequence[SensorFactors]  # any others
    log_units: np.ndarray | None = None  # as in `MotionStatistics`


class SolvedDrive(NamedTuple):
    """The fast update goes on from this."""

    problem: Problem
    inliers: Inliers
    estimate: Estimate
    weights: np.ndarray  # for each of the inliers' rows
    iterations: int  # of IRLS
    lengths_drift: bool  # as in `Status`


def full_solve(
    measurements: Measurements, config: Config, required_log_odds: float, rng: np.random.Generator
) -> SolvedDrive:
    """The numbers are those of docs/method.md."""
    short_cycles = _weigh_short_cycles(measurements, config, rng)  # 1
    problem, inliers, estimate = _search(short_cycles, config, required_log_odds)  # 2
    drifts = not config.monocular and lengths_drift(short_cycles.tree, short_cycles.pairs)
    del short_cycles  # The factorisations need the room.
    world, others = measurements.world, measurements.sensors
    problem, estimate = with_sensors(problem, inliers, estimate, world, others)

    reweighting = _average_and_reweigh(problem, inliers, estimate)  # 3 and 4
    if biased := with_lasting_errors(problem, reweighting.estimate, world, others):
        problem, estimate = biased
        reweighting = _average_and_reweigh(problem, inliers, estimate, is_averaged=True)
    inliers, estimate = reweighting.inliers, reweighting.estimate

    rows = inliers.rows(problem.tree)
    if not config.refine:
        averaged = average(problem, rows, estimate)
        estimate, weights = estimate._replace(poses=averaged.poses), averaged.weights
        return SolvedDrive(problem, inliers, estimate, weights, averaged.iterations, drifts)
    at_rest = replace(problem, tree=problem.tree.with_gaps_at(estimate.poses))
    squared_errors = reweighting.squared_errors
    long_cycles = calibrate(at_rest, rows, estimate)  # 5
    estimate, weights = refine(at_rest, rows, estimate, long_cycles, squared_errors)  # 6
    return SolvedDrive(problem, inliers, estimate, weights, reweighting.iterations, drifts)


def _average_and_reweigh(
    problem: Problem, inliers: Inliers, estimate: Estimate, *, is_averaged: bool = False
) -> Reweighting:
    reweighting = Reweighting(problem, inliers, estimate, is_averaged)
    while not reweighting.verdicts_stand:
        if reweighting.needs_averaging:
            reweighting.average_rotations_and_place()  # 3: IRLS, from the last poses
        reweighting.reweigh_cycles()  # 4
    return reweighting


def _search(
    short_cycles: ShortCycles, config: Config, required_log_odds: float
) -> tuple[Problem, Inliers, Estimate]:
    """Once drives are joined, the loops to different ones may form new revisits."""
    found = search_revisits(short_cycles, config, required_log_odds)
    for _ in range(_MOST_JOININGS if short_cycles.pairs_across_drives.size else 0):
        joined = _average_and_reweigh(*found)
        accepted = joined.inliers.rows(short_cycles.tree)
        if not short_cycles.regroup_across_drives(joined.estimate.poses, accepted):
            break
        found = search_revisits(short_cycles, config, required_log_odds)
    return found


def _weigh_short_cycles(
    measurements: Measurements, config: Config, rng: np.random.Generator
) -> ShortCycles:
    count, motion = measurements.keyframe_count, MotionStatistics.of(measurements.edges)
    if measurements.log_units is not None:
        motion = replace(motion, space=SPATIAL, log_units=measurements.log_units)
    edges = with_positions_as_sent(measurements.edges, motion)
    costs = tree_costs(count, edges, motion, rng)
    short_cycles = ShortCycles(OdometryTree.of(count, edges, motion, costs), config.gate)
    changes = bypass_costs(short_cycles, len(edges))
    if changes.any():
        return ShortCycles(OdometryTree.of(count, edges, motion, costs + changes), config.gate)
    return short_cycles


def solution_of(solved: SolvedDrive) -> Solution:
    """With the edges in the order of the `Measurements`."""
    problem, inliers, estimate = solved.problem, solved.inliers, solved.estimate
    tree, revisits, rows = problem.tree, inliers.revisits, inliers.rows(problem.tree)
    # A step that a guess has replaced is rejected. An edge that tells nothing is true, and unused.
    probabilities = np.where(tree.edges.table.is_guess, 0.0, 1.0)
    weights = probabilities.copy()
    probabilities[revisits.rows] = expit(inliers.log_odds[revisits.revisit_of])
    weights[revisits.rows] = 0
    weights[rows] = np.where(probabilities[rows] > 0, solved.weights, 0.0)

    sizes = np.zeros(len(weights))
    sizes[revisits.rows] = revisits.sizes[revisits.revisit_of]

    sigmas = {}
    if inliers.accepted.any():
        used = tree.edges[rows[~tree.is_gap[rows]]]
        for kind in np.unique(used.table.kinds):
            sigmas[KINDS[kind]] = used[used.table.kinds == kind].typical_sigmas(estimate.levels)
    alignment = problem.alignment
    if problem.priors and alignment:
        alignment = problem.priors.judged(alignment, estimate.poses)
    as_given = np.argsort(tree.source_rows)[tree.is_gap.sum() :]
    guess_sigmas = tree.edges.table.guess_sigmas[:, as_given]
    return Solution(
        poses=estimate.poses,
        weights=weights[as_given],
        probabilities=probabilities[as_given],
        iterations=solved.iterations,
        sigmas=sigmas,
        noise_over_stated=_noise_over_stated(solved, sigmas),
        revisit_sizes=sizes[as_given],
        calibration=estimate.calibration,
        states=estimate.states,
        model=LearnedModel(tree.motion, estimate.levels, estimate.calibration_prior, guess_sigmas),
        alignment=alignment,
        units=_units(solved),
        unit_trend=_unit_trend(solved),
        lengths_drift=solved.lengths_drift,
    )


def _noise_over_stated(solved: SolvedDrive, learned_kinds: Iterable[str]) -> dict[str, float]:
    learned, stated = by_part(solved.estimate.levels), solved.problem.tree.edges.stated_levels
    log_ratios = np.log(learned / np.where(stated > 0, stated, learned)).T
    return {
        kind: float(np.exp(max(of_parts, key=abs)))
        for kind, of_parts in zip(KINDS, log_ratios, strict=True)
        if kind in learned_kinds and of_parts.any()
    }


def _units(solved: SolvedDrive) -> np.ndarray | None:
    applied = solved.problem.tree.motion.log_units
    return None if applied is None else np.exp(applied + solved.estimate.states[LOG_UNIT][:, 0])


def _unit_trend(solved: SolvedDrive) -> float:
    """For each keyframe, where the state is for each usual step."""
    if TREND not in solved.estimate.states:
        return 0.0
    path_length = np.median(solved.problem.tree.steps.path_lengths)
    return float(solved.estimate.states[TREND][0, 0] * path_length)
