"""A false run of fixes is one event: the receiver's track parts from the odometry, and comes back.

Odometry that slips does so often, or for a while. So that is one hypothesis for the whole track: it
costs as much as one wrong step, and then any jump may be a slip, at its own odds (partings.py). The
best verdicts (true_runs.py) with slips compete with the best without.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.fix_track import Displacement, FixTrack, Slips
from rotavg_ros.core.absolute.partings import bursts_of, ends_of_bursts, find_slides, slip_log_odds
from rotavg_ros.core.absolute.stale_fixes import are_stale
from rotavg_ros.core.absolute.track_headings import NEIGHBOURS
from rotavg_ros.core.absolute.true_runs import SLIP, WRONG_STEP, Runs
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper


class FalseRuns(NamedTuple):
    is_false: np.ndarray  # for each fix
    displacements: list[Displacement]
    slips: list[Slips]  # for each receiver that shows any


def find_false_runs(
    poses: Poses, fixes: PriorTable, step_variances: np.ndarray, gate: float, known: int = 0
) -> FalseRuns:
    """For one receiver's `fixes`, in order. `step_variances`, (2, n), are those into each keyframe.

    Live, the first few are `known` to be true.
    """
    is_false = are_stale(poses, fixes)
    fresh = np.flatnonzero(~is_false)
    if len(fresh) < 3:
        return FalseRuns(is_false, [], [])
    track = FixTrack(poses, fixes[fresh], step_variances, gate, int(np.sum(fresh < known)))
    is_false[fresh], moved, slips = _blame_partings(track, _durations(track.fixes), known > 0)
    return FalseRuns(is_false, moved, slips)


def find_slow_slips(
    poses: Poses, true_fixes: PriorTable, step_variances: np.ndarray, gate: float, stride: int
) -> list[Slips]:
    """What hides in the noise from one fix to the next is a jump over a `stride` of them.

    The search from fix to fix has taken out those that stand out, so the rest have no tail.
    """
    chosen = np.arange(0, len(true_fixes), stride)
    if len(chosen) < NEIGHBOURS:  # They would not show how far the receiver wanders.
        return []
    track = FixTrack(poses, true_fixes[chosen], step_variances, gate, has_outliers=False)
    durations = np.add.reduceat(_durations(true_fixes), chosen)
    return _blame_partings(track, durations, live=False).slips


def _durations(fixes: PriorTable) -> np.ndarray:
    """What each adds to the length of a false run: its interval in seconds, but at most 1."""
    return np.minimum(fixes.intervals, 1) if fixes.has_stamps else np.ones(len(fixes))


def _blame_partings(track: FixTrack, durations: np.ndarray, live: bool) -> FalseRuns:
    """On the receiver, on a wrong step, or on slipping odometry."""
    if not track.is_jump_or_jolt.any():
        return FalseRuns(np.zeros(len(durations), bool), [], [])
    if_slipped = slip_log_odds(track, durations)
    is_slip = ~track.is_jump & (if_slipped > 0)  # Its own jolt explains it, so it begins no run.
    slides = [] if live else find_slides(track, suspects=if_slipped < 0)
    runs = Runs(track, slides, durations, live)
    best = runs.likeliest()
    if (if_slipped[track.is_jump] > -hyper.CLEAR_NATS).any():
        slipping = runs.likeliest(if_slipped)
        if slipping.score + if_slipped[is_slip].sum() - hyper.WRONG_STEP_NATS > best.score:
            best = slipping

    is_false = np.repeat(~np.isin(np.arange(len(runs.firsts)), best.true_runs), runs.lengths)
    before, after = runs.lasts[best.true_runs[:-1]], runs.firsts[best.true_runs[1:]]
    wrong = np.flatnonzero(best.links == WRONG_STEP)
    displacements = [track.displacement(before[link], after[link]) for link in wrong]
    is_slip[after[best.links == SLIP]] = True
    slipped = np.flatnonzero(is_slip & ~is_false)
    if not len(slipped):
        return FalseRuns(is_false, displacements, [])
    firsts, lasts = ends_of_bursts(slipped)
    displacements += track.missed_turns(firsts - 1, lasts)
    slips = track.slips(slipped, start=firsts[bursts_of(slipped)] - 1)
    return FalseRuns(is_false, displacements, [slips])
