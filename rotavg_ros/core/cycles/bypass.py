"""Wrong steps that near edges show. The tree then goes round them, through those edges.

A step is wrong where no near edge across it holds, and two of those agree with each other.
"""

import numpy as np

from rotavg_ros.core.cycles.revisits import agreement, neighbouring_pairs
from rotavg_ros.core.cycles.short_cycles import ShortCycles
from rotavg_ros.core.measurements.edge_table import NEAR_SPAN
from rotavg_ros.core.model.mixture import Mixture

_MOST_SHARED_STEPS = 2  # by a pair of near edges; with more, they do not say which one is wrong
_WITNESS_BONUS = 0.9  # in the tree's costs: before other edges of its span, but after shorter ones


def bypass_costs(short_cycles: ShortCycles, edge_count: int) -> np.ndarray:
    """What to add to the `tree_costs` of the edges that the tree was made of."""
    tree, leaders = short_cycles.tree, short_cycles.revisits.leaders
    edges, log_odds = tree.edges, short_cycles.near_log_odds
    failing = leaders[np.isfinite(log_odds) & (log_odds < 0)]
    pairs = neighbouring_pairs(edges, failing)
    cycles = tree.odometry.pair_cycles(edges[pairs[0]], edges[pairs[1]])
    agree = agreement(cycles, short_cycles.noise.levels, Mixture()) > 0
    first, last = edges.i[pairs].max(axis=0), edges.j[pairs].min(axis=0)  # of the steps they share
    agree &= (last - first > 0) & (last - first <= _MOST_SHARED_STEPS)

    changes = np.zeros(edge_count + 1)  # The last entry takes what falls on a gap.
    if agree.any():
        holding = leaders[log_odds > 0]
        confirmed = tree.steps_on(edges.i[holding], edges.j[holding])
        wrong = tree.steps_on(first[agree], last[agree]) & ~confirmed
        if wrong.any():
            changes[tree.source_rows[pairs[:, agree].ravel()]] -= _WITNESS_BONUS
            changes[tree.source_rows[: tree.step_count][wrong]] = NEAR_SPAN
    return changes[:edge_count]
