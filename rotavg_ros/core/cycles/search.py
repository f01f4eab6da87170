"""Search for the verdicts, noise levels and calibration with the best score.

The score has many local maxima, since wider noise explains more loops and pays for it in the
determinant. So hill_climb.py runs from several starts, with a loser put first, and with guesses
for steps that look wrong. The best score wins.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.config import Config, may_calibrate
from rotavg_ros.core.cycles.candidates import Candidates, Start
from rotavg_ros.core.cycles.carried import Break, breaks_between_revisits
from rotavg_ros.core.cycles.hill_climb import HillClimb, Hypothesis
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.path_sums import hinges_of
from rotavg_ros.core.cycles.problem import Inliers, Problem
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.cycles.short_cycles import ShortCycles
from rotavg_ros.core.cycles.suspect_steps import with_guesses
from rotavg_ros.core.cycles.wrong_steps import with_guessed_steps
from rotavg_ros.core.measurements.edge_table import LOOP
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import HELD_FIXED
from rotavg_ros.core.model.calibration_hypotheses import gross_prior
from rotavg_ros.core.model.edge_noise import STEP_ROTATION, STEP_TRANSLATION, by_part
from rotavg_ros.core.model.solution import Estimate
from rotavg_ros.core.model.unit_drift import first_units

_OTHER_STEP_LEVELS = 3.0, 10.0, 1 / 3  # times the short cycles'; a run finds its way from so near
_FEW = 4  # accepted revisits; among more, no single one sets the noise levels
_RETRIES = 2  # each with one of the best losers put first
_MUCH = 1.5  # times a noise level: several cells of its grid
_BY_SCORE = attrgetter("score")


class _Found(NamedTuple):
    """The best hypothesis on one problem's tree, and the revisits that were weighed for it."""

    problem: Problem
    best: Hypothesis
    candidates: Candidates

    @property
    def accepted_revisits(self) -> list[int]:
        return np.flatnonzero(self.best.accepted).tolist()

    def accepts(self, break_: Break) -> bool:
        return bool(self.best.accepted[break_.revisits].all())


def search_revisits(
    short_cycles: ShortCycles, config: Config, required_log_odds: float
) -> tuple[Problem, Inliers, Estimate]:
    """The first verdicts, and rough poses at which the accepted revisits close."""
    as_sent = Problem(short_cycles.tree, short_cycles.noise, config, required_log_odds)
    found = _search_with_wrong_steps(as_sent, short_cycles.revisits)
    if _regroup_without_false_loops(short_cycles, found.best.accepted):
        as_sent = replace(as_sent, noise=short_cycles.noise)
        found = _search_with_wrong_steps(as_sent, short_cycles.revisits)
    problem, best, _ = _search_with_breaks(found, short_cycles.revisits)
    near_log_odds = short_cycles.near_log_odds
    if problem.tree is not as_sent.tree:
        near_log_odds = short_cycles.near_log_odds_against(problem.tree)
    if config.monocular:
        best = _with_the_best_supported(best, short_cycles.revisits)
    accepted = best.accepted | (near_log_odds > required_log_odds)
    states = first_units(best.estimate.poses.size) if config.monocular else {}
    return problem, Inliers(short_cycles.revisits, accepted), best.estimate._replace(states=states)


def _with_the_best_supported(best: Hypothesis, revisits: Revisits) -> Hypothesis:
    """The search knows no units, and so has judged one camera's loops by little but their rotation.

    Only one revisit stays. The reweighting, which has the units, takes in the others after it.
    """
    first = np.where(best.accepted, revisits.support, 0).argmax() if best.accepted.any() else -1
    return best._replace(accepted=np.arange(len(best.accepted)) == first)


def _regroup_without_false_loops(short_cycles: ShortCycles, accepted: np.ndarray) -> bool:
    """False loops agree with each other too. As the majority, they may have set the levels."""
    revisits = short_cycles.revisits
    is_run = revisits.sizes > 1
    if not 0 < revisits.sizes[is_run & accepted].sum() < revisits.sizes[is_run].sum() / 2:
        return False
    noise = short_cycles.learn_noise(revisits.rows_of(accepted))
    of_true, of_all = by_part(noise.levels)[:, LOOP], by_part(short_cycles.noise.levels)[:, LOOP]
    if not (_MUCH * of_true < of_all).any():
        return False
    short_cycles.regroup(noise)
    return True


def _search_with_wrong_steps(problem: Problem, revisits: Revisits) -> _Found:
    """With the steps as they were sent; or, if that scores better, with restarts or guesses."""
    found = _Search(problem, revisits).run()
    if restarted := problem.tree.with_restarts():
        found = _better_of(found, revisits, restarted, -hyper.CLEAR_NATS)
    noise = problem.noise.levels, found.best.estimate.calibration_prior
    if guessed := with_guessed_steps(found.problem.tree, *noise, revisits):
        found = _better_of(found, revisits, *guessed)
    return found


def _better_of(found: _Found, revisits: Revisits, tree: OdometryTree, gain: float) -> _Found:
    """Of what was `found`, and the best on another `tree`, whose score has a `gain` added.

    Scores compare only where both searches have weighed the same revisits.
    """
    problem = replace(found.problem, tree=tree)
    search = _Search(problem, revisits, found.accepted_revisits, found.candidates)
    mended = search.run(to_beat=found.best.score - gain)
    if found.candidates.is_full and mended.best.score + gain > found.best.score:
        at_stake = found.accepted_revisits + mended.accepted_revisits
        found = _Search(found.problem, revisits, at_stake).run()
    return mended if mended.best.score + gain > found.best.score else found


def _search_with_breaks(found: _Found, revisits: Revisits) -> _Found:
    """With the guesses that let two revisits hold, as long as no other is lost for them."""
    problem, best, tree = found.problem, found.best, found.problem.tree
    breaks = breaks_between_revisits(tree, revisits, best.accepted, best.estimate)
    unweighed = [b for b in breaks if not np.isin(b.revisits, found.candidates.revisits).all()]
    if unweighed:  # They may have lacked nothing but a place.
        unmended = _Search(problem, revisits, _revisits_of(unweighed)).run()
        idle = [break_.revisits for break_ in unweighed if unmended.accepts(break_)]
        breaks = [break_ for break_ in breaks if break_.revisits not in idle]
    while breaks:
        table = with_guesses(tree.edges.table, [break_.suspect for break_ in breaks])
        at_stake = found.accepted_revisits + _revisits_of(breaks)
        mended = _Search(replace(problem, tree=tree.with_table(table)), revisits, at_stake).run()
        holding = [break_ for break_ in breaks if mended.accepts(break_)]
        if len(holding) == len(breaks):
            lost = revisits.support[best.accepted & ~mended.best.accepted].sum()
            return mended if lost < revisits.support[_revisits_of(breaks)].min() else found
        breaks = holding
    return found


def _revisits_of(breaks: list[Break]) -> list[int]:
    return [revisit for break_ in breaks for revisit in break_.revisits]


def _starts(problem: Problem) -> list[Start]:
    levels = problem.noise.levels
    starts = [Start(levels, HELD_FIXED)]
    if may_calibrate(problem.config):
        starts.append(Start(levels, gross_prior(problem.tree.edges, levels)))
    for multiplier in _OTHER_STEP_LEVELS:
        other = levels.copy()
        other[[STEP_ROTATION, STEP_TRANSLATION]] *= multiplier
        starts.append(Start(other, HELD_FIXED))
    return starts


class _Search:
    def __init__(
        self,
        problem: Problem,
        revisits: Revisits,
        reserved: Sequence[int] = (),
        before: Candidates | None = None,
    ) -> None:
        tree = problem.tree
        self._problem, self._revisit_count = problem, len(revisits.sizes)
        self._starts = _starts(problem)
        self._candidates = Candidates(problem, revisits, self._starts, reserved, before)
        self._coarse = tree.odometry.coarse_for(self._candidates.leaders, hinges_of(tree.steps))
        self._odometry = self._coarse.linearized(tree.odometry.poses.take(self._coarse.kept))
        self._likeliest_levels = problem.noise.level_prior.peak()

    def run(self, to_beat: float = -np.inf) -> _Found:
        """Over all revisits and keyframes. "None is true" competes too."""
        candidates, levels = self._candidates, self._likeliest_levels
        best = Hypothesis(
            score=self._problem.noise.level_prior.log_density(levels),
            accepted=np.zeros(len(candidates), bool),
            estimate=Estimate(self._odometry.poses, levels),
        )
        if len(candidates):
            best = max(best, self._climb(0).run(), key=_BY_SCORE)
            starts = range(len(self._starts))
            could_gain = any(candidates.leaves_out_much(best.accepted, k) for k in starts)
            # So many that all agree leave no verdict open, and the reweighting learns the rest.
            is_settled = candidates.is_full and best.accepted.all()
            if not is_settled and (could_gain or best.score > to_beat - hyper.WRONG_STEP_NATS):
                best = self._from_other_starts(best)
                best = self._with_losers_first(best)
                best = self._without_the_weakest(best)
        return _Found(self._problem, self._in_full(best), candidates)

    def _climb(self, start: int) -> HillClimb:
        return HillClimb(
            self._problem, self._candidates, self._coarse, self._odometry, self._starts, start
        )

    def _from_other_starts(self, first: Hypothesis) -> Hypothesis:
        """Where one could take in more, or explain the same with less noise or calibration."""
        best = first
        for k, start in enumerate(self._starts[1:], 1):
            if (start.levels > self._starts[0].levels).any():
                could_be_cheaper = bool(first.estimate.calibration.any())
            else:
                could_be_cheaper = self._has_raised_levels(first)
            if could_be_cheaper or self._candidates.leaves_out_much(first.accepted, k):
                best = max(best, self._climb(k).run(), key=_BY_SCORE)
        return best

    def _with_losers_first(self, best: Hypothesis) -> Hypothesis:
        """The first winner may have chosen a calibration under which a true revisit fails."""
        by_start = self._candidates.log_odds_by_start
        losers = ~best.accepted & (by_start.max(axis=0) > -hyper.CLEAR_NATS)
        for loser in np.flatnonzero(losers)[:_RETRIES]:
            start = int(by_start[:, loser].argmax())
            best = max(best, self._climb(start).run(first=loser), key=_BY_SCORE)
        return best

    def _without_the_weakest(self, best: Hypothesis) -> Hypothesis:
        """One false revisit may have raised the noise that it then hides in."""
        at_worst = np.where(best.accepted, self._candidates.log_odds_by_start.min(axis=0), np.inf)
        are_few = 1 < best.accepted.sum() <= _FEW
        if not (are_few and at_worst.min() < 0 and self._has_raised_levels(best)):
            return best
        return max(best, self._climb(0).run(barred=int(at_worst.argmin())), key=_BY_SCORE)

    def _has_raised_levels(self, hypothesis: Hypothesis) -> bool:
        return bool((hypothesis.estimate.levels > _MUCH * self._likeliest_levels).any())

    def _in_full(self, coarse: Hypothesis) -> Hypothesis:
        """Each keyframe moves with the kept one before it."""
        accepted = np.zeros(self._revisit_count, bool)
        accepted[self._candidates.revisits[coarse.accepted]] = True
        moves = coarse.estimate.poses @ self._odometry.poses.inverse()
        poses = moves.take(self._coarse.number) @ self._problem.tree.odometry.poses
        return Hypothesis(coarse.score, accepted, coarse.estimate._replace(poses=poses))
