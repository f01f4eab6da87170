"""The likeliest succession of true runs in a receiver's track, by dynamic programming.

The jumps, the outages and the ends of the slides (partings.py) cut a track into *runs*. Each true
run follows from the last true one by a *link*: the odometry holds, a step was wrong, or the
odometry slipped. The runs between them are false, and a long false run is the less likely.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.fix_track import FixTrack
from rotavg_ros.core.absolute.partings import FEWEST_TO_FOLLOW, Slide, find_outages
from rotavg_ros.core.model import hyperparameters as hyper

HOLDING, WRONG_STEP, SLIP = range(3)  # the links
_RIVALS = 30  # of the latest runs that one may follow, and as many of the best earlier ones


class Succession(NamedTuple):
    score: float  # log odds against "every run parts at random from the one before"
    true_runs: np.ndarray
    links: np.ndarray  # from each of those to the next


class Runs:
    """`durations` has what each fix adds to the length of a false run.

    When `live`, the first run is true, and no step is wrong: only a full solve may say so. The
    question is then asked anew at each fix, so a way back to the odometry needs better odds.
    """

    def __init__(
        self, track: FixTrack, slides: list[Slide], durations: np.ndarray, live: bool
    ) -> None:
        self._track, self._live = track, live
        jumps, count = np.flatnonzero(track.is_jump), len(track.fixes)
        ends_of_slides = np.array([slide[:2] for slide in slides], int).ravel()
        outages = find_outages(track)
        self.firsts = np.unique(np.r_[0, jumps, ends_of_slides, outages])  # fixes
        self.lengths = np.diff(np.r_[self.firsts, count])
        self.lasts = self.firsts + self.lengths - 1
        latest_jumps = np.r_[0, jumps][np.searchsorted(jumps, self.firsts, "right")]
        self._jump_sizes = track.jump_sizes[latest_jumps]
        self._slide_log_odds = np.zeros(len(self.firsts))
        for slide in slides:
            self._slide_log_odds[self.firsts == slide.first] = slide.log_odds

        self._outage_log_densities = np.full(len(self.firsts), np.inf)  # of each run's first fix
        if len(outages):
            if_holding, _ = track.log_densities(outages - 1, outages)
            self._outage_log_densities[np.searchsorted(self.firsts, outages)] = if_holding

        usual_length = hyper.FALSE_RUN_FIXES[int(track.dimensions > 1)]
        self._nats_before = np.r_[0, durations.cumsum()][np.r_[self.firsts, count]] / usual_length

    def likeliest(self, slip_log_odds: np.ndarray | None = None) -> Succession:
        """With slips only if there are `slip_log_odds`, for the jump to each fix."""
        count = len(self.firsts)
        events_before, events_after = self._costs_of_events_at_the_ends()
        scores, previous, links = np.zeros(count), np.full(count, -1), np.full(count, HOLDING)
        for run in range(1, count):
            so_far = scores[:run] - self._cost_of_false(np.arange(1, run + 1), run)
            latest = np.arange(max(run - _RIVALS, 0), run)
            rivals = np.union1d(latest, np.argsort(-so_far)[:_RIVALS])
            by_link = self._log_odds_of_links(rivals, run, slip_log_odds)
            options = so_far[rivals] + by_link.max(axis=0)
            best = options.argmax()
            false_start = self._cost_of_false(0, run) + events_before[run]
            as_the_first = -np.inf if self._live else -false_start
            scores[run] = max(options[best], as_the_first) + self._slide_log_odds[run]
            if options[best] >= as_the_first:
                previous[run], links[run] = rivals[best], by_link[:, best].argmax()

        as_the_last = scores - self._cost_of_false(np.arange(1, count + 1), count)
        with_events = as_the_last - events_after
        # A robot drives on the end. It must not follow a second wrong solution to spare an event.
        true_runs = [int(np.argmax(as_the_last if slip_log_odds is None else with_events))]
        while previous[true_runs[0]] >= 0:
            true_runs.insert(0, previous[true_runs[0]])
        return Succession(with_events[true_runs[-1]], np.array(true_runs), links[true_runs[1:]])

    def _cost_of_false(self, first: np.ndarray | int, end: int) -> np.ndarray:
        """In nats, of the runs from `first` up to `end`."""
        by_length = self._nats_before[end] - self._nats_before[first]
        return np.where(end > first, hyper.CLEAR_NATS + by_length, 0)

    def _costs_of_events_at_the_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """In nats, for each run: were all before it false, and were all after it.

        With no true run beyond them, each further lasting run and each burst is an event.
        """
        runs, is_lasting = np.arange(len(self.firsts)), self.lengths >= FEWEST_TO_FOLLOW
        so_far = hyper.CLEAR_NATS * np.r_[0, (is_lasting[:-1] | is_lasting[1:]).cumsum()]
        return so_far.take(runs - 1, mode="clip"), so_far[-1] - so_far.take(runs + 1, mode="clip")

    def _log_odds_of_links(
        self, rivals: np.ndarray, run: int, slip_log_odds: np.ndarray | None
    ) -> np.ndarray:
        """(3, rivals): that a `run` follows from each of them, by each kind of link."""
        track, first = self._track, self.firsts[run]
        log_odds, is_adjacent = np.full((3, len(rivals)), -np.inf), rivals == run - 1
        if track.is_jump[: first + 1].any():
            densities = track.log_densities(self.lasts[rivals], np.full(len(rivals), first))
            log_odds[[HOLDING, WRONG_STEP]] = densities - self._log_densities_by_chance(rivals, run)
            log_odds[WRONG_STEP] -= np.inf if self._live else hyper.WRONG_STEP_NATS
            # A false run may have small jumps too, so such a one is no evidence against it.
            log_odds[HOLDING, is_adjacent] = np.minimum(log_odds[HOLDING, is_adjacent], 0)
            if self._live:  # Each false run so far has had its chance of passing for the way back.
                log_odds[HOLDING] -= np.log(np.maximum(run - 1 - rivals, 1))
        if not track.is_jump[first]:
            log_odds[HOLDING, is_adjacent], log_odds[WRONG_STEP, is_adjacent] = 0, -np.inf
        elif slip_log_odds is not None:
            log_odds[SLIP, is_adjacent] = slip_log_odds[first]
        return log_odds

    def _log_densities_by_chance(self, rivals: np.ndarray, run: int) -> np.ndarray:
        """What a link must beat. Across an outage, false fixes are no more exact than true ones."""
        across_outages = np.minimum.accumulate(self._outage_log_densities[run:0:-1])[::-1][rivals]
        at_random = self._track.log_densities_at_random(self._jump_sizes[run])
        return np.where(np.isfinite(across_outages), across_outages, at_random)
