"""A false run of fixes is one event: the receiver's track parts from the odometry, and comes back.

The jumps, and the ends of the slides (partings.py), cut a track into *runs*. Dynamic programming
finds the likeliest succession of true runs. Each follows from the last true one by the odometry, or
by a wrong step, and the runs between them are false. A long false run is the less likely.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.fix_track import Displacement, FixTrack, Slips
from rotavg_ros.core.absolute.partings import Slide, find_slides, slipped_jumps
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper

_RIVALS = 30  # of the latest runs that one may follow, and as many of the best earlier ones


class FalseRuns(NamedTuple):
    is_false: np.ndarray  # for each fix
    displacements: list[Displacement]
    slips: list[Slips]  # for each receiver that shows any


class _Runs(NamedTuple):
    firsts: np.ndarray  # fixes
    lasts: np.ndarray
    after_jump: np.ndarray
    jump_sizes: np.ndarray  # of the latest
    log_odds: np.ndarray  # as in `Slide`; zero for the other runs


def find_false_runs(
    poses: Poses, fixes: PriorTable, step_variances: np.ndarray, gate: float, known: int = 0
) -> FalseRuns:
    """For one receiver's `fixes`, in order. `step_variances`, (2, n), are those into each keyframe.

    Live, the first few are `known` to be true. Then no step is wrong: only a full solve may say so.
    """
    is_false = are_stale(poses, fixes)
    fresh = np.flatnonzero(~is_false)
    if len(fresh) < 3:
        return FalseRuns(is_false, [], [])
    track = FixTrack(poses, fixes[fresh], step_variances, gate, int(np.sum(fresh < known)))
    is_slip = slipped_jumps(track)
    jumps = np.flatnonzero(track.is_jump & ~is_slip)
    runs = _cut(track, jumps, [] if known else find_slides(track, jumps))
    true_runs, after_wrong_step = _likeliest_succession(track, runs, live=known > 0)
    is_true = np.isin(np.arange(len(runs.firsts)), true_runs)
    is_false[fresh] = np.repeat(~is_true, runs.lasts + 1 - runs.firsts)
    links = [(a, b) for a, b in pairwise(true_runs) if after_wrong_step[b]]
    moved = [track.displacement(runs.lasts[a], runs.firsts[b]) for a, b in links]
    ends_are_true = ~(is_false[fresh[:-1]] | is_false[fresh[1:]])
    slipped = 1 + np.flatnonzero(is_slip[1:] & ends_are_true)
    return FalseRuns(is_false, moved, [track.slips(slipped)] if len(slipped) else [])


def are_stale(poses: Poses, fixes: PriorTable) -> np.ndarray:
    """Fixes that repeat the last new one to the digit, though the robot has left its noise."""
    repeats = np.r_[False, ~np.diff(fixes.position, axis=0).any(axis=1)] & ~fixes.is_height
    if not repeats.any():
        return repeats
    original = np.maximum.accumulate(np.where(repeats, 0, np.arange(len(fixes))))
    way = so3.squared_norm(poses.t[:, fixes.keyframe] - poses.t[:, fixes.keyframe[original]])
    return repeats & (way * fixes.mean_information[:, TRANSLATION] > 1)


def _cut(track: FixTrack, jumps: np.ndarray, slides: list[Slide]) -> _Runs:
    ends_of_slides = np.array([slide[:2] for slide in slides], int).ravel()
    firsts = np.unique(np.r_[0, jumps, ends_of_slides])
    latest_jump = np.r_[0, jumps][np.searchsorted(jumps, firsts, "right")]
    log_odds = np.zeros(len(firsts))
    for slide in slides:
        log_odds[firsts == slide.first] = slide.log_odds
    lasts = np.r_[firsts[1:], len(track.fixes)] - 1
    return _Runs(firsts, lasts, np.isin(firsts, jumps), track.jump_sizes[latest_jump], log_odds)


def _likeliest_succession(track: FixTrack, runs: _Runs, live: bool) -> tuple[list[int], np.ndarray]:
    """The true runs; and for each run, whether a wrong step would come before it.

    Scores are log odds against "every run parts at random from the one before".
    """
    fixes, firsts, lasts = track.fixes, runs.firsts, runs.lasts
    scores, previous = np.zeros(len(firsts)), np.full(len(firsts), -1)
    after_wrong_step = np.zeros(len(firsts), bool)
    if len(firsts) == 1:
        return [0], after_wrong_step
    usual_length = hyper.FALSE_RUN_FIXES[int(track.dimensions > 1)]
    paces = np.minimum(fixes.intervals, 1) if fixes.has_stamps else np.ones(len(fixes))
    nats_so_far = np.r_[0, paces.cumsum()] / usual_length

    def cost_of_false(first: np.ndarray | int, end: int) -> np.ndarray:
        return np.where(end > first, hyper.CLEAR_NATS + nats_so_far[end] - nats_so_far[first], 0)

    for run, first in enumerate(firsts[1:], 1):
        so_far = scores[:run] - cost_of_false(lasts[:run] + 1, first)
        rivals = np.union1d(np.arange(max(run - _RIVALS, 0), run), np.argsort(-so_far)[:_RIVALS])
        if_holding, if_wrong = _log_odds_of_links(track, runs, rivals, run)
        if_wrong -= np.inf if live else hyper.WRONG_STEP_NATS
        options = so_far[rivals] + np.maximum(if_holding, if_wrong)
        best = options.argmax()
        as_the_first = -np.inf if live else -cost_of_false(0, first)
        scores[run] = max(options[best], as_the_first) + runs.log_odds[run]
        if options[best] >= as_the_first:
            previous[run], after_wrong_step[run] = rivals[best], if_wrong[best] > if_holding[best]

    true_runs = [int((scores - cost_of_false(lasts + 1, len(fixes))).argmax())]
    while previous[true_runs[-1]] >= 0:
        true_runs.append(previous[true_runs[-1]])
    return true_runs[::-1], after_wrong_step


def _log_odds_of_links(
    track: FixTrack, runs: _Runs, rivals: np.ndarray, run: int
) -> tuple[np.ndarray, np.ndarray]:
    """That a `run` follows from each of the `rivals`: if the odometry holds, and if not."""
    goes_on = (rivals == run - 1) & ~runs.after_jump[run]
    if goes_on.all():  # Before the first jump there is no other link, and no size of a jump.
        return np.zeros(1), np.zeros(1)
    first = np.full(len(rivals), runs.firsts[run])
    if_holding, if_wrong = track.log_densities(runs.lasts[rivals], first)
    at_random = track.log_densities_at_random(runs.jump_sizes[run])
    return np.where(goes_on, 0, if_holding - at_random), np.where(goes_on, 0, if_wrong - at_random)
