"""Review a drive again with wider noise, where its loops show the front-end to be poor.

Short cycles reveal only the best of a front-end. If most loops then fail by little, the noise
level is in doubt rather than the loops.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.drive import Review
from rotavg_ros.core.cycles.fit import Fit
from rotavg_ros.core.measurements.table import ODOMETRY, Edges
from rotavg_ros.core.model.noise import Noise
from rotavg_ros.core.model.solution import Reviewed

_WIDENINGS = (3, 9, 27, 81)  # factors on the usual rotation sigma
# What any odometry may lose over a short drive. The shares shrink with the root of longer ones.
_SHORT_DRIVE = 200  # keyframes
_PLAUSIBLE_TURN, _PLAUSIBLE_SHARE = np.radians(30), 0.15
_SLIGHT_SHARE, _SLIGHT_STEPS = 0.1, 50  # of the cycle's length, and in lengths of a step


def review_drive(count: int, edges: Edges, config: Config, rng: np.random.Generator) -> Reviewed:
    noise = Noise.prior(edges)
    first = Review(count, edges, noise, config, rng)
    best = first.run()
    leaders, size, _ = first.revisits
    if not len(leaders):
        # In a small graph, near edges are all the loops there are.
        leaders, size = first.near(), np.ones(len(first.near()), int)
    plausible, slight = _size_up(first, leaders)
    enough = max(6, (len(edges) - count) / 25)
    for factor in _WIDENINGS:
        rejected = best.weights[leaders] == 0
        # Plausible loops get the benefit of the doubt, unless more loops speak for the odometry.
        doubted = rejected & plausible
        outnumber = size[doubted].sum() >= size[~rejected].sum()
        lenient = outnumber and 3 * doubted.sum() >= max(len(size), 1)
        near_misses = np.count_nonzero(rejected & slight)
        if not lenient and near_misses < max(enough, rejected.sum() / 2):
            break
        trial = Review(count, edges, noise.widened(factor), config, rng).run()
        gained = rejected & (trial.weights[leaders] > 0)
        many = gained.sum() >= max(enough / 2, rejected.sum() / 3)
        if lenient and (gained & plausible).any() and 2 * plausible[gained].sum() > gained.sum():
            best = trial
        elif many and _confirmed(trial, leaders, gained, rng):
            best, enough = trial, 3
    return best


def _size_up(review: Review, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each edge's cycle error is plausible drift, and whether slight for its length."""
    edges, cycles = review.edges, review.cycles
    turn, shift = np.sqrt(3 * cycles.against_tree(rows).squared)
    travelled = cycles.forest.accumulate(np.sqrt(so3.squared_norm(edges.i_t_j)))
    length = np.abs(travelled[edges.j[rows]] - travelled[edges.i[rows]])
    shrink = np.sqrt(np.minimum(_SHORT_DRIVE / (edges.j - edges.i)[rows], 1))
    plausible = (turn <= _PLAUSIBLE_TURN * shrink) & (shift <= _PLAUSIBLE_SHARE * shrink * length)
    slight = np.minimum(_SLIGHT_SHARE * length, _SLIGHT_STEPS * review.noise.step)
    return plausible, edges.metric[rows] & (shift <= slight)


def _confirmed(
    trial: Reviewed, leaders: np.ndarray, gained: np.ndarray, rng: np.random.Generator
) -> bool:
    """Whether the other revisits predict each gained one to within about a step."""
    edges, noise = trial.edges, trial.noise
    used = (edges.kinds == ODOMETRY) | np.isin(
        np.arange(len(edges)), leaders[trial.weights[leaders] > 0]
    )
    fit = Fit(edges, noise.variances(edges), used, trial.poses.R, "l2")
    turn, shift = np.median(np.sqrt(3 * fit.errors(leaders[gained], rng).squared), axis=1)
    # False loops agree with each other too, once they have crushed the map to a point.
    strain = np.sqrt(3 * np.median(edges[edges.kinds == ODOMETRY].squared_residuals(fit.poses)[1]))
    return bool(
        turn < np.radians(10) and shift < max(1.5 * noise.step, 0.3) and strain < noise.step / 5
    )
