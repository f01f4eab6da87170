"""Where a receiver's track parts from the odometry, and whose fault that is.

A *jump* is a parting from one fix to the next. It is a *slip* if the odometry is at fault. In a
*slide* the two part too slowly for a jump. Real odometry does that all the time, so a slide is held
against the receiver only if a jump undoes it. An *outage*, as in a tunnel, can hide a parting in
the odometry's drift. A *burst* is a series of jumps with no run between them that is long enough to
follow.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.fix_track import FixTrack
from rotavg_ros.core.model import hyperparameters as hyper

FEWEST_TO_FOLLOW = 3  # fixes of a run; two may agree by chance
_LONGEST_SLIDE = 60  # fixes; a longer false run is less likely than a wrong step
# No jump marks a slide's gradual end, so it pays for being chosen among the fixes of a usual run.
_SLIDE_NATS = np.log(hyper.FALSE_RUN_FIXES[1])
_LOG_SHARES = np.log([[0.2], [0.8]])  # of slips that miss a length, and of those that jolt
_SLIP_NATS = 2.6  # the log of the room that a slip has: either sign, and sizes of 1 to 1000
_SLIP_RAD = 0.1  # by which the way may curve over the length that the odometry has missed


class Slide(NamedTuple):
    first: int  # fix
    end: int
    log_odds: float  # that it follows the odometry, rather than parts by the size of the jump


def slip_log_odds(track: FixTrack, durations: np.ndarray) -> np.ndarray:
    """For each fix, that the jump to it is a slip rather than the receiver's; -inf without one."""
    log_odds, jumps = np.full(len(track.fixes), -np.inf), np.flatnonzero(track.is_jump_or_jolt)
    if not len(jumps) or track.dimensions <= 1:
        return log_odds
    burst = bursts_of(jumps)
    sizes = np.bincount(burst)[burst]
    by_direction = _log_odds_by_direction(track, jumps)
    by_jolts = _log_odds_by_jolts(track)[jumps - 1]
    # A receiver that goes straight on repeats its error too, so a burst shares its evidence.
    by_direction = _shared(by_direction, sizes)
    # One that stands still always jumps along the way, and never jolts.
    stands_still = track.stands_still(jumps - 1, jumps)
    by_direction[stands_still] = -np.inf
    by_jolts[stands_still] = _shared(by_jolts, sizes)[stands_still]
    by_kind = np.array([by_direction, by_jolts])

    # Each jump is a slip of its own. Or the whole burst is one, whose kind is drawn once.
    each_alone = np.logaddexp.reduce(by_kind + _LOG_SHARES)
    options = np.array([each_alone, *(by_kind + _LOG_SHARES / sizes)])
    best = np.argmax([np.bincount(burst, option) for option in options], axis=0)
    log_odds[jumps] = options[best[burst], np.arange(len(jumps))]
    # A long slip is as unlikely as a long false run, so a burst's length decides nothing.
    log_odds[jumps] -= durations[jumps] / hyper.FALSE_RUN_FIXES[1]
    return log_odds


def bursts_of(jumps: np.ndarray) -> np.ndarray:
    """For each of these fixes, the number of its burst."""
    return np.r_[0, (np.diff(jumps) >= FEWEST_TO_FOLLOW).cumsum()]


def ends_of_bursts(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each one's first and last jump."""
    changes = np.flatnonzero(np.diff(bursts_of(jumps)))
    return jumps[np.r_[0, changes + 1]], jumps[np.r_[changes, -1]]


def find_slides(track: FixTrack, suspects: np.ndarray) -> list[Slide]:
    """At most one on either side of each burst, beside a jump among the `suspects`.

    None lies within another.
    """
    jumps = np.flatnonzero(track.is_jump)
    if track.dimensions <= 1 or not len(jumps):  # Heights agree too easily by chance.
        return []
    slides: list[Slide] = []
    firsts, lasts = ends_of_bursts(jumps)
    starts, ends = np.r_[0, lasts[:-1]], np.r_[firsts[1:], len(track.fixes)]  # of the runs beside
    for start, first, last, end in zip(starts, firsts, lasts, ends, strict=True):
        start = max(start, first - _LONGEST_SLIDE, slides[-1].end if slides else 0)
        before = np.arange(start, first - FEWEST_TO_FOLLOW)
        if suspects[first] and (found := _best_agreeing(track, before, last, first - 1)):
            slides.append(Slide(found[0] + 1, first, found[1]))
        after = np.arange(last + FEWEST_TO_FOLLOW, min(end, last + _LONGEST_SLIDE))
        if suspects[last] and (found := _best_agreeing(track, after, first - 1, last)):
            slides.append(Slide(last, *found))
    return slides


def find_outages(track: FixTrack) -> np.ndarray:
    """On either side of each jump, the nearest fix after a wait that would hide such a jump."""
    outages: list[int] = []
    jumps = np.flatnonzero(track.is_jump).tolist()
    bounds = [0, *jumps, len(track.fixes)]
    for first, jump, end in zip(bounds[:-2], jumps, bounds[2:], strict=True):
        before = np.arange(jump - 1, max(first, jump - _LONGEST_SLIDE), -1)
        after = np.arange(jump + 1, min(end, jump + _LONGEST_SLIDE))
        for fixes in (before, after):
            would_hide = hyper.OUTLIER_SIGMAS * track.way_sigmas[fixes] > track.jump_sizes[jump]
            outages += fixes[would_hide][:1].tolist()
    return np.array(outages, int)


def _shared(log_odds: np.ndarray, burst_sizes: np.ndarray) -> np.ndarray:
    """What speaks for a slip counts once in a burst. What speaks against it counts in full."""
    return np.where(log_odds > 0, log_odds / burst_sizes, log_odds)


def _best_agreeing(
    track: FixTrack, fixes: np.ndarray, beyond: int, neighbour: int
) -> tuple[int, float] | None:
    """One of the `fixes` that agrees with the one beyond a burst better than with its neighbour."""
    if not len(fixes):
        return None

    def agreement(other: int, later_share: float = 1 / 2) -> np.ndarray:
        a, b = np.minimum(fixes, other), np.maximum(fixes, other)
        return track.log_densities(a, b, later_share)[0]

    # The fixes beyond the burst may be false, and then so is the heading that they give.
    by_own_heading = agreement(neighbour, later_share=float(beyond < neighbour))
    with_beyond = agreement(beyond)
    with_neighbour = np.maximum(agreement(neighbour), by_own_heading)
    better = np.flatnonzero(with_beyond > with_neighbour + _SLIDE_NATS)
    if not len(better):
        return None
    best = better[with_beyond[better].argmax()]
    jump = neighbour + 1 if beyond > neighbour else neighbour
    at_random = track.log_densities_at_random(track.jump_sizes[jump])
    return fixes[best], with_neighbour[best] + _SLIDE_NATS - at_random


def _log_odds_by_direction(track: FixTrack, jumps: np.ndarray) -> np.ndarray:
    """That a jump lies along the way beyond chance, as when wheels spin or frames are lost."""
    a, b = jumps - 1, jumps
    errors, by_odometry = track.errors(a, b), track.odometry_ways(a, b)
    squares = (errors**2).sum(axis=1)
    of_noise = np.trace(track.covariances(a, b), axis1=1, axis2=2) / 3
    variances = of_noise + _SLIP_RAD**2 * squares
    along = (errors * by_odometry).sum(axis=1) ** 2 / ((by_odometry**2).sum(axis=1) + 1e-30)
    across = squares - along

    of_size = -np.log(squares) / 2 - _SLIP_NATS
    of_width = -(track.dimensions - 1) * np.log(2 * np.pi * variances) / 2
    at_random = track.log_densities_at_random(np.sqrt(squares))
    return of_size + of_width - across / variances / 2 - at_random


def _log_odds_by_jolts(track: FixTrack) -> np.ndarray:
    """For each way between fixes, that the receiver has it right: a robot has inertia.

    A jolt is how far a way is from the mean of its neighbours. True ones come in every size.
    """
    a, b = np.arange(len(track.fixes) - 1), np.arange(1, len(track.fixes))
    by_odometry = track.odometry_ways(a, b)
    steps = np.maximum(np.diff(track.fixes.keyframe), 1)[:, None]
    velocities = np.array([by_odometry + track.errors(a, b), by_odometry]) / steps
    padded = np.pad(velocities, [(0, 0), (1, 1), (0, 0)], "reflect")
    of_fixes, of_odometry = ((velocities - (padded[:, :-2] + padded[:, 2:]) / 2) ** 2).sum(axis=2)
    by_noise = np.median(of_fixes) + 1e-30  # The fixes jolt so much where the robot does not.
    usual = hyper.STANDS_OUT**2 * by_noise
    return track.dimensions / 2 * np.log((usual + by_noise + of_odometry) / (usual + of_fixes))
