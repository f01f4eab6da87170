"""Choose the revisits that agree with the odometry and with each other.

Each revisit takes part through one edge, so that a run of false loops cannot vouch for itself.
The best-supported go first, and every one that is admitted tightens the test for the next.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.trees import keep_connected
from rotavg_ros.core.cycles.cycles import Cycles
from rotavg_ros.core.cycles.fit import Fit
from rotavg_ros.core.cycles.revisits import Revisits, mostly
from rotavg_ros.core.model.noise import Noise, reach

_ROUNDS = 40
# Over more steps than this, drift may add up to whole turns. Such cycles wait for shorter ones.
HORIZON = 4000
_LEAST_DRIFT = 0.1
_STRAINED = 10  # times the variance that the well-fitting revisits needed


class Consensus(NamedTuple):
    chosen: np.ndarray  # per revisit
    strained: np.ndarray  # chosen, but with far more drift than the others needed
    world_R: np.ndarray
    noise: Noise


def choose_revisits(
    cycles: Cycles, revisits: Revisits, noise: Noise, gate: float, rng: np.random.Generator
) -> Consensus:
    edges, count = cycles.edges, cycles.poses.size
    variances, step_variance = noise.variances(edges), noise.step_variance(edges)
    in_tree = cycles.forest.holds(len(edges))
    errors = cycles.against_tree(revisits.leader)
    sigmas = errors.sigmas(noise.allowance(errors.path[0], step_variance))
    band, limit = revisits.bands(edges), reach(gate, revisits.size)
    limit[mostly(sigmas > reach(gate, 1), band)] = reach(gate, 1)
    steps = errors.path[0] / step_variance
    rows = np.flatnonzero((sigmas <= 3 * gate) | (steps > HORIZON))
    steps = steps[rows]
    band, limit, best = band[rows], limit[rows], np.full(len(rows), np.inf)
    leaders, size, sigmas = revisits.leader[rows], revisits.size[rows], sigmas[rows]
    chosen, strikes = in_tree[leaders], np.zeros(len(rows), int)
    in_tree[leaders] = False
    world_R = cycles.poses.R
    for _ in range(_ROUNDS):
        failing = np.flatnonzero(chosen & (sigmas > limit))
        passing = _not_by_chance(sigmas / limit, band, ~chosen & (strikes < 2))
        used = in_tree.copy()
        if len(failing):
            worst = failing[np.argsort(-(sigmas / limit / size**0.25)[failing], kind="stable")]
            worst = worst[: (len(worst) + 3) // 4]
            chosen[worst] = False
            strikes[worst] += 1
            # Leaving several out at once must not cut the graph.
            used[leaders[chosen]] = True
            cost = np.where(np.isin(np.arange(len(edges)), leaders[worst]), 1, np.inf)
            chosen = keep_connected(count, edges.i, edges.j, used, cost)[leaders]
        elif not len(passing):
            break
        if len(passing) and len(failing) <= chosen.sum() / 20:
            passing = passing[steps[passing] <= max(HORIZON, 1.5 * steps[passing].min())]
            merit = (np.log(size) - sigmas)[passing]
            chosen[passing[np.argsort(-merit, kind="stable")[: 1 + 3 * chosen.sum()]]] = True
        best = np.where(chosen, np.minimum(best, sigmas**2 * noise.drift), np.inf)
        used[leaders[chosen]] = True
        fit = Fit(edges, variances, used, world_R, "l2")
        errors, world_R = fit.errors(leaders, rng), fit.poses.R
        steps = errors.path[0] / step_variance
        unit = replace(noise, drift=1.0).allowance(errors.path[0], step_variance)
        # A false revisit makes true ones look bad too, so each is judged at its best.
        checked = chosen & errors.squared.any(axis=0)
        seen = np.minimum(best, errors.ratios(unit).max(axis=0))[checked]
        drift = (1 + len(seen) * np.median(seen)) / (1 + len(seen)) if len(seen) else 1.0
        noise = replace(noise, drift=max(float(drift), _LEAST_DRIFT))
        sigmas = errors.sigmas(noise.drift * unit)
    verdicts = np.zeros((2, len(revisits.size)), bool)
    calm = best[best < 1]
    typical = float(np.median(calm)) if len(calm) else float("inf")
    verdicts[:, rows] = chosen, chosen & (best > _STRAINED * typical) & (best > 2)
    return Consensus(verdicts[0], verdicts[1], world_R, noise)


def _not_by_chance(excess: np.ndarray, band: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    """The waiting revisits that pass, less those that chance explains.

    Among enough false loops some pass any test, but then still more just fail it. So revisits of
    one size count only if those that fit as well outnumber those that fit half as well. A rotation
    alone fits by chance so easily that a crowd of near misses discredits all of that size.
    """
    passing = [band[:0]]
    for level in np.unique(band[waiting & (excess <= 1)]):
        peers = np.sort(excess[band == level])
        inside = int(np.searchsorted(peers, 1, "right"))
        if level in (0, 2) and np.searchsorted(peers, 5) - inside > max(2, inside):
            continue
        better = np.arange(1, inside + 1)
        clear = peers[:inside][np.searchsorted(peers, 2 * peers[:inside], "right") <= 2 * better]
        passing.append(
            np.flatnonzero(waiting & (band == level) & (excess <= clear.max(initial=-1)))
        )
    return np.concatenate(passing)
