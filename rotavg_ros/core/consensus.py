"""Choose the revisits that agree with the odometry and with each other.

Each revisit takes part through one edge, so that a run of false loops cannot vouch for itself.
The best-supported go first, and every one that is admitted tightens the test for the next.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.cycles import Cycles
from rotavg_ros.core.fit import Fit
from rotavg_ros.core.noise import Noise
from rotavg_ros.core.revisits import Revisits
from rotavg_ros.core.trees import Forest

_ROUNDS = 40
_LEAST_DRIFT = 0.1


class Consensus(NamedTuple):
    chosen: np.ndarray  # per revisit
    world_R: np.ndarray
    noise: Noise


def reach(gate: float, size: np.ndarray | int) -> np.ndarray:
    """How many standard deviations of drift a revisit with this many loops may claim."""
    return gate * np.minimum(0.6 + 0.35 * np.log(size), 1.3)


def choose_revisits(
    cycles: Cycles, revisits: Revisits, noise: Noise, gate: float, rng: np.random.Generator
) -> Consensus:
    edges, count = cycles.edges, cycles.poses.size
    variances, step_variance = noise.variances(edges), noise.step_variance(edges)
    in_tree = cycles.forest.holds(len(edges))
    errors = cycles.against_tree(revisits.leader)
    sigmas = errors.sigmas(noise.allowance(errors.path[0], step_variance))
    rows = np.flatnonzero(sigmas <= 3 * gate)
    leaders, size, sigmas = revisits.leader[rows], revisits.size[rows], sigmas[rows]
    chosen, strikes = in_tree[leaders], np.zeros(len(rows), int)
    in_tree[leaders] = False
    limit, world_R = reach(gate, size), cycles.poses.R
    for _ in range(_ROUNDS):
        failing = np.flatnonzero(chosen & (sigmas > limit))
        passing = _not_by_chance(sigmas / limit, size, ~chosen & (strikes < 2))
        used = in_tree.copy()
        if len(failing):
            worst = failing[np.argsort(-(sigmas / limit / size**0.25)[failing], kind="stable")]
            worst = worst[: (len(worst) + 3) // 4]
            chosen[worst] = False
            strikes[worst] += 1
            # Leaving several out at once must not cut the graph.
            cost = np.where(in_tree, 0, np.inf)
            cost[leaders[chosen]], cost[leaders[worst]] = 0, 1
            chosen |= Forest.spanning(count, edges.i, edges.j, cost).holds(len(edges))[leaders]
        elif len(passing):
            merit = (np.log(size) - sigmas)[passing]
            chosen[passing[np.argsort(-merit, kind="stable")[: 1 + 2 * chosen.sum()]]] = True
        else:
            break
        used[leaders[chosen]] = True
        fit = Fit(edges, variances, used, world_R, "l2")
        errors, world_R = fit.errors(leaders, rng), fit.poses.R
        unit = replace(noise, drift=1.0).allowance(errors.path[0], step_variance)
        seen = errors.ratios(unit).max(axis=0)[chosen & errors.squared.any(axis=0)]
        drift = (1 + len(seen) * np.median(seen)) / (1 + len(seen)) if len(seen) else 1.0
        noise = replace(noise, drift=max(float(drift), _LEAST_DRIFT))
        sigmas = errors.sigmas(noise.drift * unit)
    verdict = np.zeros(len(revisits.size), bool)
    verdict[rows[chosen]] = True
    return Consensus(verdict, world_R, noise)


def _not_by_chance(excess: np.ndarray, size: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    """The waiting revisits that pass, less those that chance explains.

    Among enough false loops some pass any test, but then still more just fail it. So a revisit
    counts only if those of its size that fit as well outnumber those that fit half as well.
    """
    band, passing = np.log2(size).astype(int), []
    for level in np.unique(band[waiting & (excess <= 1)]):
        rows = np.flatnonzero(waiting & (band == level))
        rows = rows[np.argsort(excess[rows], kind="stable")]
        inside = np.arange(1, len(rows) + 1)
        just_outside = np.searchsorted(excess[rows], 2 * excess[rows], "right") - inside
        clear = np.flatnonzero((excess[rows] <= 1) & (just_outside <= inside))
        if len(clear):
            passing.append(rows[: clear[-1] + 1])
    return np.concatenate(passing) if passing else band[:0]
