"""Find odometry steps that stand out from their neighbours and that the cycles contradict.

A cycle cannot say which of its edges is wrong. A jolt in otherwise smooth motion can, and the
edges across it then confirm it: they fit much better with the jolt smoothed over.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.cycles import Cycles
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.measurements.table import ODOMETRY, Edges
from rotavg_ros.core.model.noise import Noise

_MOST = 8
_JOLT_TURN, _JOLT_SIGMAS = np.radians(3), 8  # A jolt exceeds the sum of the two.
_HOPELESS_SIGMAS = 4.0
_GUESS_SIGMAS = 10.0
_NEAR_VOTES = 3


def find_glitches(
    cycles: Cycles,
    revisits: Revisits,
    pairs: tuple[np.ndarray, np.ndarray],
    near: np.ndarray,
    noise: Noise,
) -> tuple[np.ndarray, Edges]:
    """The wrong steps, and the edges with those steps smoothed over."""
    edges, forest, (leaders, size, group) = cycles.edges, cycles.forest, revisits
    linked = forest.root[edges.i[leaders]] == forest.root[edges.j[leaders]]
    witnesses = np.r_[leaders[linked], near]
    votes = np.r_[size[linked], np.full(len(near), _NEAR_VOTES)]
    crossing = forest.crossings(edges.i[witnesses], edges.j[witnesses], votes)
    variances, step_variance = noise.variances(edges), noise.step_variance(edges)
    least = _JOLT_SIGMAS * np.sqrt(variances) + [[_JOLT_TURN], [noise.step]]
    rows, smooth = _jolts(cycles, crossing > 0.5, least)
    if not len(rows):
        return rows, edges
    # A glitch inside a revisit splits it, and the short cycles across the split show it best.
    e, f = (end[group[pairs[0]] != group[pairs[1]]] for end in pairs)
    votes = np.r_[votes, np.minimum(size[group[e]], size[group[f]]) - 1]
    # What smoothing a step must gain. A rotation alone fits by chance, so it must gain more.
    price = np.maximum(0.2 * crossing[edges.j[rows]], 3 if edges.metric[witnesses].any() else 30)

    def mended(which: frozenset[int]) -> Edges:
        picks = np.array(sorted(which), np.intp)
        return _guessed(edges, rows[picks], smooth.take(picks), variances)

    @cache
    def misfit(which: frozenset[int]) -> float:
        guessed = mended(which)
        trial = Cycles(guessed, forest, noise.variances(guessed))
        errors = trial.against_tree(witnesses)
        allowance = noise.allowance(errors.path[0], step_variance)
        sigmas = np.r_[errors.sigmas(allowance), trial.between(e, f).sigmas()]
        unfit = np.log1p(np.minimum(sigmas, _HOPELESS_SIGMAS) ** 2)
        return votes @ unfit + price[sorted(which)].sum()

    def descend(which: frozenset[int]) -> frozenset[int]:
        for k in range(len(rows)):
            which = min(which, which ^ {k}, key=misfit)
        return which

    # Several glitches on one cycle show only together, so search from both ends.
    best = min(descend(frozenset()), descend(frozenset(range(len(rows)))), key=misfit)
    return rows[sorted(best)], mended(best)


def _guessed(edges: Edges, rows: np.ndarray, guesses: Poses, variances: np.ndarray) -> Edges:
    """A smoothed step stays in the solve, but with a wide covariance."""
    R, t, given, covariance = (
        column.copy() for column in (edges.i_R_j, edges.i_t_j, edges.given, edges.covariance)
    )
    R[:, rows], t[:, rows] = guesses
    given[:, rows] = _GUESS_SIGMAS**2 * variances[:, rows]
    for row in rows:
        covariance[row] = np.diag(np.repeat(given[::-1, row], 3))
    return replace(edges, i_R_j=R, i_t_j=t, given=given, covariance=covariance)


def _jolts(cycles: Cycles, checked: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, Poses]:
    """The steps most unlike their neighbours on both sides, and those neighbours' mean poses."""
    edges, tree = cycles.edges, cycles.forest.edge
    steps = np.flatnonzero((tree >= 0) & (edges.kinds[tree] == ODOMETRY))
    poses, least = edges.measured.take(tree[steps]), least[:, tree[steps]]
    here = np.arange(len(steps))

    def neighbour(offset: np.ndarray | int, index: np.ndarray = here) -> Poses:
        return poses.take(np.clip(index + offset, 0, len(steps) - 1))

    def unlike(a: Poses, b: Poses) -> np.ndarray:
        turn = so3.angle(so3.multiply(a.R, so3.conjugate(b.R)))
        return (np.array([turn, np.sqrt(so3.squared_norm(a.t - b.t))]) / least).max(axis=0)

    def jolt(before: Poses, after: Poses) -> np.ndarray:
        return np.minimum(unlike(poses, before), unlike(poses, after)) - unlike(before, after)

    # A bad keyframe spoils two steps in a row, so look past the next step as well.
    near, far = (jolt(neighbour(-reach), neighbour(reach)) * checked[steps] for reach in (1, 2))
    size = np.maximum(near, far / 2)
    count = int(np.count_nonzero(size > 1))
    smooth_motion = count <= len(steps) / 10
    worst = np.argsort(-size, kind="stable")[: min(_MOST, count) * smooth_motion]
    reach = np.where(near >= far / 2, 1, 2)[worst]
    before, after = neighbour(-reach, worst), neighbour(reach, worst)
    halfway = so3.exp(so3.log(so3.multiply(so3.conjugate(before.R), after.R)) / 2)
    return tree[steps[worst]], Poses(so3.multiply(before.R, halfway), (before.t + after.t) / 2)
