"""The search has seen the edges alone. Here the priors and any other sensors come in."""

from collections.abc import Sequence
from dataclasses import replace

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

_TRUSTED = 0.1  # of `first_trust`: a fix with less stands out from its neighbours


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
    variances = _step_variances(tree, estimate)
    tree, poses, is_false = mended_by_fixes(
        tree, world.at_rest(poses), world.priors, variances, config.gate
    )

    rows = inliers.rows(tree)
    rows = rows[~tree.is_gap[rows]]
    component = components(poses.size, tree.edges.i[rows], tree.edges.j[rows])
    step_sigmas = (by_part(estimate.levels) * tree.motion.usual_sigmas)[:, ODOMETRY]
    poses, priors, alignment = align(poses, component, world, is_false, step_sigmas, config)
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
    biased = None
    while learned := _with_biases(problem, estimate, world):
        biased, white, priors = learned, problem.alignment, problem.priors
        assert white and priors and biased[0].priors
        is_false = biased[0].priors.in_false_run
        if (is_false == priors.in_false_run).all():
            break
        # The fixes that the bias has cleared show the most of it, so it is learned again.
        priors = replace(priors, in_false_run=is_false)
        white = white._replace(in_false_run=is_false)
        problem = replace(problem, priors=priors, alignment=white)
    return biased and _using(*biased, _beside(world, biased[0], others))


def _with_biases(
    problem: Problem, estimate: Estimate, world: World
) -> tuple[Problem, Estimate] | None:
    priors, white, tree, config = problem.priors, problem.alignment, problem.tree, problem.config
    assert priors and white
    is_trusted = ~priors.in_false_run & (priors.first_trust > _TRUSTED)
    receivers = [world.priors[rows[is_trusted[rows]]] for rows in world.priors.receivers]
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
    return replace(problem, tree=tree, priors=priors, alignment=alignment), biased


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
