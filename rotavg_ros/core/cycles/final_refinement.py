"""Once the verdicts stand: calibrate on the long cycles, then refine with every accepted edge."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.problem import Problem
from rotavg_ros.core.measurements.edge_table import LOOP, NEAR, ODOMETRY
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import (
    HELD_FIXED,
    NO_CALIBRATION,
    with_heading_drift,
    with_usual_drift,
)
from rotavg_ros.core.model.calibration_hypotheses import TERMS_AT_ONCE
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.factors import FINAL_WIDTH
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.noise_levels import (
    UNBOUNDED,
    LearnLevels,
    LevelEvidence,
    LevelPrior,
    combined_step_levels,
    near_edge_stiffness,
)
from rotavg_ros.core.model.solution import Estimate
from rotavg_ros.core.refinement.factor_graph import FactorGraph
from rotavg_ros.core.refinement.gauss_newton import Refinement

_TOLERANCE = 2e-3  # rad, a tenth of a degree; further iterations change no error that was measured


class LongCycles(NamedTuple):
    """What they show of the odometry."""

    estimate: Estimate
    proven: np.ndarray  # (7,): how far each term of the calibration holds beyond them, from 0 to 1
    are_several: bool  # One revisit cannot tell the terms apart.


def calibrate(problem: Problem, rows: np.ndarray, start: Estimate) -> LongCycles:
    """Learn the steps' noise levels, and the calibration if that is on.

    It uses one loop for each stretch of the way, since neighbouring edges share errors.
    """
    tree, config = problem.tree, problem.config
    spaced = tree.edges[_spaced(tree, rows)]
    level_prior = problem.noise.level_prior
    if problem.has_only_white_sensors:
        level_prior = _unbounded_level_prior(tree)
    refinement = Refinement(
        FactorGraph(tree.forest, spaced, problem.sensors),
        start,
        level_prior.learn,
        config.seed,
        choose_calibration=config.calibrate,
    ).run()
    cycles = len(spaced) - tree.step_count
    cycles += sum(len(sensor) for sensor in problem.sensors if not sensor.fixes_gauge)
    are_several = config.calibrate and cycles > TERMS_AT_ONCE
    estimate = refinement.estimate._replace(levels=refinement.learned_levels)
    return LongCycles(estimate, refinement.proven if are_several else NO_CALIBRATION, are_several)


def refine(
    problem: Problem,
    rows: np.ndarray,
    start: Estimate,
    long_cycles: LongCycles,
    squared_errors: np.ndarray,
) -> tuple[Estimate, np.ndarray]:
    """The estimate, with the calibration for new odometry; and the weights of the `rows`.

    `squared_errors` has each of the tree's edges' at the `start`, or zero if it was not used there.
    """
    tree, long = problem.tree, long_cycles.estimate
    edges = tree.edges[rows]
    graph = FactorGraph(tree.forest, edges, problem.sensors, extrapolated=long_cycles.proven)
    levels = long.levels.copy()
    by_part(levels)[:, NEAR] = by_part(start.levels)[:, NEAR]  # The long cycles have none.
    calibration_prior = HELD_FIXED
    if long_cycles.are_several:
        calibration_prior = with_usual_drift(long.calibration_prior, long.levels, tree.steps)
    if problem.has_bias and problem.config.calibrate:
        calibration_prior = with_heading_drift(calibration_prior, start.poses, tree.motion)
    refinement = Refinement(
        graph,
        Estimate(start.poses, levels, calibration_prior, long.calibration, start.states),
        _levels_within_long_cycles(problem, edges, long.levels),
        problem.config.seed,
        tolerance=_TOLERANCE,
        edge_weights=graph.between.robust_weights(squared_errors[rows], FINAL_WIDTH),
    ).run()
    estimate = refinement.estimate._replace(
        calibration_prior=long.calibration_prior,
        calibration=refinement.estimate.calibration * long_cycles.proven,
    )
    return estimate, refinement.edge_weights


def _unbounded_level_prior(tree: OdometryTree) -> LevelPrior:
    """Without the bound from the odometry's roughness: no noise folds a map that sensors hold.

    Beside a receiver's bias the bound stays, or the two would trade their errors.
    """
    return LevelPrior.of(tree.edges, UNBOUNDED)


def _levels_within_long_cycles(
    problem: Problem, edges: ModelledEdges, long_levels: np.ndarray
) -> LearnLevels:
    """Learn the levels, but let the steps be no noisier than the long cycles showed.

    Among all edges, short cycles prevail. They would blame the steps for the noise of neighbouring
    loops. Near edges share the steps' errors, so with those the steps may be no quieter either.
    """
    tree, of_steps = problem.tree, by_part(long_levels)[:, ODOMETRY]
    lowest, highest = np.zeros((2, 3)), np.full((2, 3), np.inf)
    highest[:, ODOMETRY] = of_steps
    if NEAR in edges.kinds:
        lowest[:, ODOMETRY] = of_steps
    if not problem.has_only_white_sensors:
        return tree.level_prior.learn_between(lowest, highest)

    # Against sensors, steps and near edges together drift as far as the steps did alone.
    learn = _unbounded_level_prior(tree).learn_between(lowest, highest)
    shows_lengths = any(sensor.measures_positions for sensor in problem.sensors)
    least_combined = of_steps * [1, hyper.LASTING_LENGTH_ERROR if shows_lengths else 0]
    stiffness = near_edge_stiffness(edges, tree.step_count)

    def learn_no_stiffer(levels: np.ndarray, evidence: LevelEvidence) -> np.ndarray:
        learned = learn(levels, evidence)
        shortfall = least_combined / combined_step_levels(learned, stiffness)
        by_part(learned)[:, [ODOMETRY, NEAR]] *= np.maximum(shortfall, 1)[:, None]
        return learned

    return learn_no_stiffer


def _spaced(tree: OdometryTree, rows: np.ndarray) -> np.ndarray:
    """The steps, and of the loops among `rows` only the first for each stretch of the way."""
    edges = tree.edges
    steps, others = np.split(rows, [tree.step_count])
    loops = others[edges.kinds[others] == LOOP]
    stretches = np.c_[edges.i[loops], edges.j[loops]] // hyper.REVISIT_KEYFRAMES
    firsts = np.unique(stretches, axis=0, return_index=True)[1]
    return np.r_[steps, loops[np.sort(firsts)]]
