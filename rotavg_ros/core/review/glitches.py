"""Find odometry steps that stand out from their neighbours and that the loops contradict.

A long cycle cannot say which of its edges is wrong. A jolt in otherwise smooth motion can, and the
loops then confirm it: they fit much better with the jolt smoothed over.
"""

from dataclasses import replace

import numpy as np

from rotavg_ros.core import so3
from rotavg_ros.core.edges import ODOMETRY, Edges
from rotavg_ros.core.noise import Noise
from rotavg_ros.core.poses import Poses
from rotavg_ros.core.review.cycles import Cycles
from rotavg_ros.core.review.revisits import Revisits

_MOST = 8
_JOLT_TURN = np.radians(3)
_HOPELESS_SIGMAS = 4.0
_GUESS_SIGMAS = 10.0


def find_glitches(
    cycles: Cycles, revisits: Revisits, pairs: tuple[np.ndarray, np.ndarray], noise: Noise
) -> tuple[np.ndarray, Edges]:
    """The wrong steps, and the edges with those steps smoothed over."""
    edges, forest, (leaders, size, group) = cycles.edges, cycles.forest, revisits
    linked = forest.root[edges.i[leaders]] == forest.root[edges.j[leaders]]
    leaders, votes = leaders[linked], size[linked]
    crossing = forest.crossings(edges.i[leaders], edges.j[leaders], votes)
    rows, smooth = _jolts(cycles, crossing > 0.5, noise.step)
    if not len(rows):
        return rows, edges
    # A glitch inside a revisit splits it, and the short cycles across the split show it best.
    e, f = (end[group[pairs[0]] != group[pairs[1]]] for end in pairs)
    votes = np.r_[votes, np.minimum(size[group[e]], size[group[f]]) - 1]
    variances, step_variance = noise.variances(edges), noise.step_variance(edges)

    def mended(which: frozenset[int]) -> Edges:
        R, t, picks = edges.i_R_j.copy(), edges.i_t_j.copy(), sorted(which)
        R[:, rows[picks]], t[:, rows[picks]] = smooth[:4, picks], smooth[4:, picks]
        return replace(edges, i_R_j=R, i_t_j=t)

    known: dict[frozenset[int], float] = {}

    def misfit(which: frozenset[int]) -> float:
        if which not in known:
            trial = Cycles(mended(which), forest, variances) if which else cycles
            long = trial.against_tree(leaders)
            allowance = noise.allowance(long.path[0], step_variance)
            sigmas = np.r_[long.sigmas(allowance), trial.between(e, f).sigmas()]
            known[which] = votes @ np.log1p(np.minimum(sigmas, _HOPELESS_SIGMAS) ** 2)
        return known[which]

    # What smoothing a step must gain. A rotation alone fits by chance, so it must gain more.
    price = np.maximum(0.2 * crossing[edges.j[rows]], 3 if edges.metric[leaders].any() else 30)

    def total(which: frozenset[int]) -> float:
        return misfit(which) + price[sorted(which)].sum()

    def descend(which: frozenset[int]) -> frozenset[int]:
        for k in range(len(rows)):
            which = min(which, which ^ {k}, key=total)
        return which

    # Several glitches on one cycle show only together, so search from both ends.
    best = min(descend(frozenset()), descend(frozenset(range(len(rows)))), key=total)
    return rows[sorted(best)], _loosened(mended(best), rows[sorted(best)], variances)


def _loosened(edges: Edges, rows: np.ndarray, variances: np.ndarray) -> Edges:
    """A smoothed step is a guess: it stays in the solve, but with a wide covariance."""
    given, covariance = edges.given.copy(), edges.covariance.copy()
    given[:, rows] = _GUESS_SIGMAS**2 * variances[:, rows]
    for row in rows:
        covariance[row] = np.diag(np.repeat(given[::-1, row], 3))
    return replace(edges, given=given, covariance=covariance)


def _jolts(cycles: Cycles, checked: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps most unlike both their neighbours, and the neighbours' mean poses, (7, k)."""
    edges, tree = cycles.edges, cycles.forest.edge
    plain = (tree >= 0) & (edges.kinds[tree] == ODOMETRY)
    middle = np.flatnonzero(plain[:-2] & plain[1:-1] & plain[2:] & checked[1:-1]) + 1
    before, here, after = (edges.measured.take(tree[middle + shift]) for shift in (-1, 0, 1))

    def unlike(a: Poses, b: Poses) -> np.ndarray:
        turn = so3.angle(so3.multiply(a.R, so3.conjugate(b.R)))
        return np.maximum(turn / _JOLT_TURN, np.sqrt(so3.squared_norm(a.t - b.t)) / (step + 0.1))

    jolt = np.minimum(unlike(here, before), unlike(here, after)) - unlike(before, after)
    worst = np.argsort(-jolt, kind="stable")[: min(_MOST, np.count_nonzero(jolt > 1))]
    before, after = before.take(worst), after.take(worst)
    halfway = so3.exp(so3.log(so3.multiply(so3.conjugate(before.R), after.R)) / 2)
    return tree[middle[worst]], np.r_[so3.multiply(before.R, halfway), (before.t + after.t) / 2]
