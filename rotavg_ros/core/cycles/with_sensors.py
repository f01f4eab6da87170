"""The search has seen the edges alone. Here the priors and any other sensors come in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.alignment import World, align, false_runs_of
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.config import may_calibrate
from rotavg_ros.core.cycles.bias_evidence import learn_bias
from rotavg_ros.core.cycles.mended_steps import mended_by_fixes, with_slow_slips
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.problem import Inliers, Problem
from rotavg_ros.core.measurements.edge_table import ODOMETRY
from rotavg_ros.core.model.biased_fixes import prior_sensors, with_whole_errors
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.factors import SensorFactors
from rotavg_ros.core.model.prior_factors import GaugeFactor
from rotavg_ros.core.model.solution import Estimate


class _Biased(NamedTuple):
    problem: Problem
    estimate: Estimate


def with_sensors(
    problem: Problem,
    inliers: Inliers,
    estimate: Estimate,
    world: World | None,
    others: Sequence[SensorFactors],
) -> tuple[Problem, Estimate]:
    """With priors, the map moves to their frame. Their errors are taken to be white so far."""
    tree, poses, config = problem.tree, estimate.poses, problem.config
    tree.release_caches()
    if not world:
        if others:
            problem = replace(problem, tree=tree.in_space())
        return _using(problem, estimate, others)
    rows = inliers.rows(tree)
    rows = rows[~tree.is_gap[rows]]
    component = components(poses.size, tree.edges.i[rows], tree.edges.j[rows])
    poses, variances = world.at_rest(poses), _step_variances(tree, estimate)
    runs = false_runs_of(poses, world.priors, variances, config.gate, component)
    tree, poses = mended_by_fixes(tree, poses, runs)

    step_sigmas = (by_part(estimate.levels) * tree.motion.usual_sigmas)[:, ODOMETRY]
    poses, priors, alignment = align(poses, component, world, runs.is_false, step_sigmas, config)
    tree = tree.in_space(alignment.length_correction).with_gaps_at(poses)
    tree = with_slow_slips(tree, poses, priors, _step_variances(tree, estimate))
    problem = replace(problem, tree=tree, priors=priors, alignment=alignment)
    return _using(problem, estimate._replace(poses=poses), _beside(world, problem, others))


def with_lasting_errors(
    problem: Problem, estimate: Estimate, world: World | None, others: Sequence[SensorFactors]
) -> tuple[Problem, Estimate] | None:
    """With a bias for each receiver whose error lasts, at an `estimate` that took it as white."""
    if not (world and problem.config.refine):
        return None
    biased = _with_biases(problem, estimate, world)
    if not biased:
        return None
    # The fixes that a bias clears of a false run show the most of it, so it is learned again.
    while (cleared := _with_false_runs_of(biased.problem, problem)) is not problem:
        problem = cleared
        biased = _with_biases(problem, estimate, world) or biased
    return _using(*biased, _beside(world, biased.problem, others))


def _with_false_runs_of(other: Problem, problem: Problem) -> Problem:
    """The `problem` itself if they are the same."""
    assert other.priors and problem.priors and problem.alignment
    is_false = other.priors.in_false_run
    if np.array_equal(is_false, problem.priors.in_false_run):
        return problem
    priors = replace(problem.priors, in_false_run=is_false)
    alignment = problem.alignment._replace(in_false_run=is_false)
    return replace(problem, priors=priors, alignment=alignment)


def _with_biases(problem: Problem, estimate: Estimate, world: World) -> _Biased | None:
    priors, white, tree, config = problem.priors, problem.alignment, problem.tree, problem.config
    assert priors and white
    receivers = [world.priors[rows[priors.is_trusted[rows]]] for rows in world.priors.receivers]
    level_prior, scale = problem.noise.level_prior, white.length_correction
    heights, fixes = (learn_bias(tree, estimate, each, level_prior, scale) for each in receivers)
    learned = fixes or heights
    if not learned:
        return None
    alignment = white._replace(biases=(heights and heights.bias, fixes and fixes.bias))
    if fixes and may_calibrate(config) and not config.monocular:
        alignment = alignment._replace(length_correction=fixes.length_correction)
    tree = tree.in_space(alignment.length_correction / white.length_correction)

    whole = with_whole_errors(world.priors, alignment)
    biased = estimate._replace(levels=learned.levels)
    if white.in_false_run.any():  # What was a jump for white noise may be none for the bias.
        runs = false_runs_of(biased.poses, whole, _step_variances(tree, biased), config.gate)
        alignment = alignment._replace(in_false_run=white.in_false_run & runs.is_false)
    priors = replace(priors, table=whole, in_false_run=alignment.in_false_run)
    tree = tree.with_gaps_at(estimate.poses)
    return _Biased(replace(problem, tree=tree, priors=priors, alignment=alignment), biased)


def _beside(world: World, problem: Problem, others: Sequence[SensorFactors]) -> list[SensorFactors]:
    """The priors' factors, and the `others`."""
    priors, alignment = problem.priors, problem.alignment
    assert priors and alignment
    gauge = GaugeFactor.of(alignment.free_motions)
    return [*prior_sensors(world.priors, priors, alignment), gauge, *others]


def _step_variances(tree: OdometryTree, estimate: Estimate) -> np.ndarray:
    """(2, n): by part, those of the step into each keyframe."""
    return np.c_[np.zeros(2), tree.steps.variances(estimate.levels)]


def _using(
    problem: Problem, estimate: Estimate, sensors: Sequence[SensorFactors]
) -> tuple[Problem, Estimate]:
    states = {}
    for sensor in sensors:
        states.update(sensor.first_states(estimate.poses))
    states.update(estimate.states)
    return replace(problem, sensors=tuple(sensors)), estimate._replace(states=states)
