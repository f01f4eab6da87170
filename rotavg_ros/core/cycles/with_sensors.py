"""The search has seen the edges alone. Here the priors and any other sensors come in."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rotavg_ros.core.absolute.alignment import World, align, false_runs_of
from rotavg_ros.core.absolute.fix_track import Displacement, Slips
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.config import may_calibrate
from rotavg_ros.core.cycles.bias_evidence import learn_bias
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.problem import Inliers, Problem
from rotavg_ros.core.cycles.suspect_steps import Suspect, most_uneven, step_unevenness, with_guesses
from rotavg_ros.core.measurements.edge_table import ODOMETRY
from rotavg_ros.core.model import hyperparameters as hyper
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
    poses = world.at_rest(poses)
    runs = false_runs_of(poses, world.priors, _step_variances(tree, estimate), config.gate)
    for slips in runs.slips:
        tree, poses = _slipped(tree, poses, slips)
    for displacement in sorted(runs.displacements, key=lambda found: -found.after):
        tree, poses = _displaced(tree, poses, displacement)

    rows = inliers.rows(tree)
    rows = rows[~tree.is_gap[rows]]
    component = components(poses.size, tree.edges.i[rows], tree.edges.j[rows])
    step_sigmas = (by_part(estimate.levels) * tree.motion.usual_sigmas)[:, ODOMETRY]
    poses, priors, alignment = align(poses, component, world, runs.is_false, step_sigmas, config)
    tree = tree.in_space(alignment.length_correction).with_gaps_at(poses)
    problem = replace(problem, tree=tree, priors=priors, alignment=alignment)
    return _using(problem, estimate._replace(poses=poses), _beside(world, problem, others))


def with_lasting_errors(
    problem: Problem, estimate: Estimate, world: World | None, others: Sequence[SensorFactors]
) -> tuple[Problem, Estimate] | None:
    """With a bias for each receiver whose error lasts, at an `estimate` that took it as white."""
    priors, white, tree, config = problem.priors, problem.alignment, problem.tree, problem.config
    if not (world and priors and white and config.refine):
        return None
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
    estimate = estimate._replace(levels=learned.levels)

    whole = with_whole_errors(world.priors, alignment)
    if white.in_false_run.any():  # What was a jump for white noise may be none for the bias.
        runs = false_runs_of(estimate.poses, whole, _step_variances(tree, estimate), config.gate)
        alignment = alignment._replace(in_false_run=white.in_false_run & runs.is_false)
    priors = replace(priors, table=whole, in_false_run=alignment.in_false_run)
    tree = tree.with_gaps_at(estimate.poses)
    problem = replace(problem, tree=tree, priors=priors, alignment=alignment)
    return _using(problem, estimate, _beside(world, problem, others))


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


def _slipped(tree: OdometryTree, poses: Poses, slips: Slips) -> tuple[OdometryTree, Poses]:
    """With guesses for the steps that have slipped, and the keyframes where the fixes put them."""
    steps = tree.steps.table
    slip = np.searchsorted(slips.after, steps.j).clip(max=len(slips.after) - 1)
    is_within = (slips.before[slip] <= steps.i) & (steps.j <= slips.after[slip])
    rows = np.flatnonzero(is_within & ~steps.forced & ~tree.is_gap[: len(steps)])
    slip = slip[rows]
    counts = np.bincount(slip)[slip]
    shifts = np.zeros((3, len(steps)))
    shifts[:, rows] = slips.shifts[slip].T / counts
    poses = Poses(poses.R, poses.t + tree.forest.accumulate(shifts.T).T)

    motions = poses.take(steps.i[rows]).inverse() @ poses.take(steps.j[rows])
    guesses = np.r_[so3.log(steps.i_R_j[:, rows]), motions.t]
    shift_sigmas = np.linalg.norm(shifts[:, rows], axis=0) * np.sqrt(counts)
    sigmas = np.array([np.full(len(rows), hyper.USUAL_RAD[ODOMETRY]), shift_sigmas])
    suspect = Suspect(rows, guesses, sigmas, 0.0)
    return tree.with_table(with_guesses(tree.edges.table, [suspect])), poses


def _displaced(tree: OdometryTree, poses: Poses, found: Displacement) -> tuple[OdometryTree, Poses]:
    """With a guess for one step, and the keyframes beyond it where the priors put them."""
    between = tree.steps_on(np.array([found.before]), np.array([found.after]))
    between &= ~tree.steps.table.forced
    if not between.any():
        return tree, poses
    step = most_uneven(step_unevenness(tree), between)
    pivot = poses.t[:, [found.after]]
    turn = so3.IDENTITY[:, None] if found.turn is None else found.turn
    move = Poses(turn, pivot + found.shift[:, None] - so3.rotate(turn, pivot))
    is_beyond = tree.forest.accumulate((np.arange(tree.step_count) == step) * 1.0) > 0
    moved = move @ poses
    poses = Poses(np.where(is_beyond, moved.R, poses.R), np.where(is_beyond, moved.t, poses.t))

    ends = tree.edges.table[step : step + 1]
    guess = poses.take(ends.i).inverse() @ poses.take(ends.j)
    turn_sigma = hyper.USUAL_RAD[ODOMETRY] if found.turn is None else hyper.GAP_RAD
    sigmas = np.array([[turn_sigma], [np.linalg.norm(found.shift)]])
    suspect = Suspect(np.array([step]), np.r_[so3.log(guess.R), guess.t], sigmas, 0.0)
    return tree.with_table(with_guesses(tree.edges.table, [suspect])), poses
