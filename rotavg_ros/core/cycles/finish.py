"""Once the verdicts stand: calibrate on the long cycles, then refine with every accepted edge."""

import numpy as np

from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.drive import Drive
from rotavg_ros.core.cycles.short import ShortCycles
from rotavg_ros.core.measurements.table import KINDS, LOOP, NEAR, ODOMETRY
from rotavg_ros.core.model import calibration, priors
from rotavg_ros.core.model.holding import Holding
from rotavg_ros.core.model.noise import Evidence, Learn, NoisePrior, by_part
from rotavg_ros.core.model.shapes import FIXED, Shapes
from rotavg_ros.core.refinement.gauss_newton import Estimate, refine
from rotavg_ros.core.refinement.joint import JointProblem

_FINAL_TURN = 2e-3  # rad


def finish(
    drive: Drive,
    short: ShortCycles,
    used: np.ndarray,
    squares: np.ndarray,
    start: Estimate,
    config: Config,
    holding: Holding | None,
) -> tuple[Estimate, np.ndarray]:
    """Neighbouring edges share errors, so what is systematic is learned from distant loops.

    `squares` has each edge's squared sigmas at the `start`, or zero if it was not fitted there.
    """
    spaced = JointProblem(drive.forest, drive.shapes[_spaced(drive, used)], holding=holding)
    # No noise can fold a map that priors hold, so its roughness is no bound.
    free = NoisePrior.of(drive.shapes.stated, np.full((2, 2), np.inf), drive.shapes.sender.step)
    prior, first = (free, free) if holding else (drive.prior, short.prior)
    refined = refine(spaced, start, first.best, config.seed, calibrate=config.calibrate)
    long = refined.estimate._replace(sigmas=refined.learned)
    proven = refined.proven
    del refined  # and its factor
    # One revisit cannot tell the calibration's terms apart, so they do not reach beyond it.
    several = (
        config.calibrate
        and len(spaced.shapes) - len(drive.steps) + len(holding.anchors if holding else ())
        > calibration.AT_ONCE
    )
    shapes, spreads = drive.with_gaps_at(start.poses).shapes[used], calibration.OFF
    proven = proven * several
    if several:
        spreads = calibration.with_usual_drift(long.spreads, long.sigmas, drive.steps)
    # Short cycles blame the steps for sloppy loops, and beside near edges they flatter them.
    steps = by_part(long.sigmas)[:, [ODOMETRY]]
    learn = prior.between(steps * [NEAR in shapes.kinds, 0, 0], steps * [1, np.inf, np.inf])
    if holding:
        lengths = priors.LASTING_LENGTH_ERROR * holding.anchors.freedom[:, 1].any()
        learn = _as_loose_as(
            learn, steps[:, 0] * [1, lengths], near_cover(shapes, len(drive.steps))
        )
    problem = JointProblem(drive.forest, shapes, proven, holding)
    sigmas = np.where(np.arange(FIXED + 1) % len(KINDS) == NEAR, start.sigmas, long.sigmas)
    start = Estimate(start.poses, sigmas, spreads, long.terms)
    known = None if holding else squares[used]  # Priors change the levels that they are in.
    estimate, weights, *_ = refine(
        problem, start, learn, config.seed, tolerance=_FINAL_TURN, squares=known
    )
    return estimate._replace(spreads=long.spreads, terms=estimate.terms * proven), weights


def _as_loose_as(learn: Learn, alone: np.ndarray, cover: float) -> Learn:
    """Against priors, steps and near edges together drift as far as the steps did `alone`."""

    def loosened(sigmas: np.ndarray, evidence: Evidence) -> np.ndarray:
        levels = by_part(learn(sigmas, evidence))
        together = (levels[:, ODOMETRY] ** -2 + cover * levels[:, NEAR] ** -2) ** -0.5
        levels[:, :LOOP] *= np.maximum(alone / together, 1)[:, None]
        return np.append(levels, 1)

    return loosened


def near_cover(shapes: Shapes, steps: int) -> float:
    """How many times as stiff as the steps the near edges are over a long way, at equal levels."""
    return float((shapes.reach[shapes.kinds == NEAR] ** 2).sum() / steps)


def _spaced(drive: Drive, used: np.ndarray) -> np.ndarray:
    """The steps, and of the loops among `used` only one for each stretch of the way."""
    edges, steps = drive.shapes.edges, len(drive.steps)
    loops = used[steps:][drive.shapes.kinds[used[steps:]] == LOOP]
    cells = np.c_[edges.i[loops], edges.j[loops]] // priors.REVISIT_KEYFRAMES
    return np.r_[used[:steps], loops[np.sort(np.unique(cells, axis=0, return_index=True)[1])]]
