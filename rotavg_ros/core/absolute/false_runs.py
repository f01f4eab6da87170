"""A false run of fixes is one event: it begins and ends with a jump that the odometry did not make.

Between two jumps (fix_track.py) lies a *run*. Dynamic programming finds the likeliest succession of
true runs. Each follows from the last true one by the odometry, or by a wrong step, and the runs
between them are false. A false run is the less likely the longer it lasts.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.fix_track import Displacement, FixTrack
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper

_RIVALS = 30  # of the latest runs that one may follow, and as many of the best earlier ones
_FEWEST_TO_FOLLOW = 3  # fixes of a run; two may agree by chance


class FalseRuns(NamedTuple):
    is_false: np.ndarray  # for each fix
    displacements: list[Displacement]


def find_false_runs(
    poses: Poses, fixes: PriorTable, step_variances: np.ndarray, gate: float, known: int = 0
) -> FalseRuns:
    """For one receiver's `fixes`, in order. `step_variances`, (2, n), are those into each keyframe.

    Live, the first few are `known` to be true. Then no step is wrong: only a full solve may say so.
    """
    is_false = are_stale(poses, fixes)
    fresh = np.flatnonzero(~is_false)
    if len(fresh) < 3:
        return FalseRuns(is_false, [])
    track = FixTrack(poses, fixes[fresh], step_variances, int(np.sum(fresh < known)))
    firsts = np.r_[0, 1 + np.flatnonzero(track.squared_jumps > gate**2)]
    firsts = _without_slips(track, firsts)
    if len(firsts) == 1:
        return FalseRuns(is_false, [])
    lasts = np.r_[firsts[1:], len(fresh)] - 1
    true_runs, after_wrong_step = _likeliest_succession(track, firsts, lasts, live=known > 0)
    is_false[fresh] = np.repeat(~np.isin(np.arange(len(firsts)), true_runs), lasts + 1 - firsts)
    links = pairwise(true_runs)
    moved = [track.displacement(lasts[a], firsts[b]) for a, b in links if after_wrong_step[b]]
    return FalseRuns(is_false, moved)


def are_stale(poses: Poses, fixes: PriorTable) -> np.ndarray:
    """Fixes that repeat the last new one to the digit, though the robot has left its noise."""
    repeats = np.r_[False, ~np.diff(fixes.position, axis=0).any(axis=1)] & ~fixes.is_height
    if not repeats.any():
        return repeats
    original = np.maximum.accumulate(np.where(repeats, 0, np.arange(len(fixes))))
    way = so3.squared_norm(poses.t[:, fixes.keyframe] - poses.t[:, fixes.keyframe[original]])
    return repeats & (way * fixes.mean_information[:, TRANSLATION] > 1)


def _without_slips(track: FixTrack, firsts: np.ndarray) -> np.ndarray:
    """Some odometry often gets the length of a step wrong. Its jumps lie along the way.

    A receiver's do so only by chance, or while it stands still. So those count as evidence after
    which the fixes follow the odometry again.
    """
    jumps = firsts[1:]
    log_odds = track.log_odds_of_slips(jumps)
    is_followed = np.diff(np.r_[jumps, len(track.fixes)]) >= _FEWEST_TO_FOLLOW
    evidence = (np.logaddexp(0, log_odds[is_followed]) - np.log(2)).sum()  # if half of them slip
    return np.r_[0, jumps[log_odds < 0]] if evidence > hyper.WRONG_STEP_NATS else firsts


def _likeliest_succession(
    track: FixTrack, firsts: np.ndarray, lasts: np.ndarray, live: bool
) -> tuple[list[int], np.ndarray]:
    """The true runs; and for each run, whether a wrong step would come before it.

    Scores are log odds against "every run jumps at random from the one before".
    """
    fixes = track.fixes
    usual_length = hyper.FALSE_RUN_FIXES[int(track.dimensions > 1)]
    paces = np.minimum(fixes.intervals, 1) if fixes.has_stamps else np.ones(len(fixes))
    nats_so_far = np.r_[0, paces.cumsum()] / usual_length

    def cost_of_false(first: np.ndarray | int, end: int) -> np.ndarray:
        return np.where(end > first, hyper.CLEAR_NATS + nats_so_far[end] - nats_so_far[first], 0)

    at_random = track.log_densities_of_jumps(firsts[1:])
    scores, previous = np.zeros(len(firsts)), np.full(len(firsts), -1)
    after_wrong_step = np.zeros(len(firsts), bool)
    for run, first in enumerate(firsts[1:], 1):
        so_far = scores[:run] - cost_of_false(lasts[:run] + 1, first)
        rivals = np.union1d(np.arange(max(run - _RIVALS, 0), run), np.argsort(-so_far)[:_RIVALS])
        if_holding, if_wrong = track.log_densities(lasts[rivals], first)
        if_wrong -= np.inf if live else hyper.WRONG_STEP_NATS
        options = so_far[rivals] + np.maximum(if_holding, if_wrong) - at_random[run - 1]
        best, as_the_first = options.argmax(), -np.inf if live else -cost_of_false(0, first)
        scores[run] = max(options[best], as_the_first)
        if options[best] >= as_the_first:
            previous[run], after_wrong_step[run] = rivals[best], if_wrong[best] > if_holding[best]

    true_runs = [int((scores - cost_of_false(lasts + 1, len(fixes))).argmax())]
    while previous[true_runs[-1]] >= 0:
        true_runs.append(previous[true_runs[-1]])
    return true_runs[::-1], after_wrong_step
