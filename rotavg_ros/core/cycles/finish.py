"""Once the verdicts stand: calibrate on the long cycles, then refine with every accepted edge."""

from dataclasses import replace

import numpy as np

from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.drive import Drive
from rotavg_ros.core.cycles.short import ShortCycles
from rotavg_ros.core.measurements.table import LOOP, NEAR, ODOMETRY
from rotavg_ros.core.model import calibration, priors
from rotavg_ros.core.model.noise import by_part
from rotavg_ros.core.refinement.gauss_newton import Estimate, refine
from rotavg_ros.core.refinement.joint import JointProblem

_FINAL_TURN = 1e-3  # rad


def finish(
    drive: Drive, short: ShortCycles, used: np.ndarray, start: Estimate, config: Config
) -> tuple[Estimate, np.ndarray]:
    """Neighbouring edges share errors, so what is systematic is learned from distant loops."""
    spaced = JointProblem(drive.forest, drive.shapes[_spaced(drive, used)])
    long = refine(spaced, start, short.prior.best, config.seed, calibrate=config.calibrate).estimate
    # One revisit cannot tell the calibration's terms apart, so they do not reach beyond it.
    several = config.calibrate and len(spaced.shapes) - len(drive.steps) > calibration.TERMS
    shapes, spreads, terms = drive.shapes[used], calibration.OFF, long.terms * several
    if several:
        spreads = calibration.with_usual_drift(long.spreads, long.sigmas, shapes.sender.step)
    # Short cycles blame the steps for sloppy loops, and beside near edges they flatter them.
    steps = by_part(long.sigmas)[:, [ODOMETRY]]
    learn = drive.prior.between(steps * [NEAR in shapes.kinds, 0, 0], steps * [1, np.inf, np.inf])
    # A gap between components must hold only what no loop does, and pull at nothing else.
    edges, gaps = shapes.edges, drive.rows[used] < 0
    found = start.poses.take(edges.i).inverse() @ start.poses.take(edges.j)
    i_R_j, i_t_j = np.where(gaps, found.R, edges.i_R_j), np.where(gaps, found.t, edges.i_t_j)
    shapes = replace(shapes, edges=replace(edges, i_R_j=i_R_j, i_t_j=i_t_j))
    problem = JointProblem(drive.forest, shapes, everywhere=bool(terms.any()))
    start = start._replace(spreads=spreads, terms=long.terms)
    estimate, weights, *_ = refine(problem, start, learn, config.seed, tolerance=_FINAL_TURN)
    return estimate._replace(spreads=long.spreads, terms=estimate.terms * terms.any()), weights


def _spaced(drive: Drive, used: np.ndarray) -> np.ndarray:
    """The steps, and of the loops among `used` only one for each stretch of the way."""
    edges, steps = drive.shapes.edges, len(drive.steps)
    loops = used[steps:][drive.shapes.kinds[used[steps:]] == LOOP]
    cells = np.c_[edges.i[loops], edges.j[loops]] // priors.REVISIT_KEYFRAMES
    return np.r_[used[:steps], loops[np.sort(np.unique(cells, axis=0, return_index=True)[1])]]
