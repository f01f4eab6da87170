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
from rotavg_ros.core.trees import keep_connected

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
        passing = _not_by_chance(sigmas / limit, size, edges.metric[leaders], ~chosen & (strikes < 2))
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


def _not_by_chance(
    excess: np.ndarray, size: np.ndarray, metric: np.ndarray, waiting: np.ndarray
) -> np.ndarray:
    """The waiting revisits that pass, less those that chance explains.

    Among enough false loops some pass any test, but then still more just fail it. So revisits of
    one size count only if those that fit as well outnumber those that fit half as well. A rotation
    alone fits by chance so easily that a crowd of near misses discredits all of that size.
    """
    band, passing = 2 * np.log2(size).astype(int) + metric, [size[:0]]
    for level in np.unique(band[waiting & (excess <= 1)]):
        peers = np.sort(excess[band == level])
        inside = np.searchsorted(peers, 1, "right")
        if level % 2 == 0 and np.searchsorted(peers, 5) - inside > max(2, inside):
            continue
        better = np.arange(1, inside + 1)
        clear = peers[:inside][np.searchsorted(peers, 2 * peers[:inside], "right") <= 2 * better]
        passing.append(np.flatnonzero(waiting & (band == level) & (excess <= clear.max(initial=-1))))
    return np.concatenate(passing)
