"""Weigh new loops, and again the old ones that they bear on, by the full solve's own score.

Any few cycles are jointly Gaussian on their own, so a joint compatibility test among them is exact,
if less informed than the full solve. An old revisit enters it with the odds that it has earned.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.full_solve import SolvedDrive
from rotavg_ros.core.cycles.joint_compatibility import JointCompatibility, joint_covariance
from rotavg_ros.core.cycles.revisits import agreement, are_neighbours
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import with_usual_drift
from rotavg_ros.core.model.edge_noise import STEP_LEVELS
from rotavg_ros.core.model.mixture import Densities, support_of
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.online.consistency_check import Checked
from rotavg_ros.core.online.growing_tree import GrowingTree
from rotavg_ros.core.online.live_revisits import LiveLoops, LiveRevisit

_RECENT = 256  # loops, among which a new one looks for neighbours; no revisit pauses for longer
_PARTNERS = 2  # nearest earlier loops that a new one is paired with; one of them may be false
_NEVER = 1e6  # nats; finite, so that it can be taken off again
_FAR_APART = 2**62  # keyframes: never the nearest


class _Batch(NamedTuple):
    """A few new loops, and how far each is from the recent ones."""

    loops: np.ndarray
    recent: np.ndarray  # ending with `loops`
    apart: np.ndarray  # (loops, recent), in keyframes, at the end where they differ more
    holds: np.ndarray  # as the poses stand
    needs_large_correction: np.ndarray
    ruled_out: np.ndarray  # by the consistency check


class _Test(NamedTuple):
    compatibility: JointCompatibility
    log_odds: np.ndarray  # of each revisit, as the verdicts stand


class LoopValidator:
    def __init__(
        self,
        solved: SolvedDrive,
        graph_rows: np.ndarray,
        tree: GrowingTree,
        modelled: Callable[[np.ndarray], ModelledEdges],
    ) -> None:
        """`modelled` gives the graph's edges by their rows."""
        self.loops = LiveLoops(solved, graph_rows)
        self._tree, self._modelled = tree, modelled
        self._levels = solved.estimate.levels
        self._mixture = solved.inliers.loop_mixture
        self._pair_mixture = solved.problem.noise.pair_mixture
        # The next loop may be the one that proves a drift.
        prior, steps = solved.estimate.calibration_prior, solved.problem.tree.steps
        self.calibration_prior = with_usual_drift(prior, self._levels, steps)
        self.overturns_old_loops = False
        # Only a full solve can mend one camera's unit, or tell whether a loop would.
        is_monocular = solved.problem.config.monocular
        self._large_correction_nats = _NEVER if is_monocular else hyper.CLEAR_NATS
        self.large_corrections = 0

    @property
    def true_revisits(self) -> float:
        """About how many there are."""
        return self._mixture.true_count - hyper.TRUE_COUNT

    @property
    def high_outlier_rate(self) -> bool:
        """Whether most lone loops have been false."""
        return bool(self._mixture.prior_log_odds(1.0) < 0)

    def weigh(
        self,
        rows: np.ndarray,
        edges: ModelledEdges,
        checked: Checked,
        poses: Poses,
        gate: float,
    ) -> list[LiveRevisit]:
        """Take in a few loops, and return the revisits that were weighed."""
        self._poses, self._gate = poses, gate
        batch, revisit_of = self._batch(rows, edges, checked), self.loops.revisit_of
        weighed, hosts = self._accept_those_that_hold(batch)
        if hosts:
            weighed += self._test_against_hosts(hosts)
        undecided = np.array([loop not in revisit_of for loop in batch.loops.tolist()])
        if undecided.any():
            weighed += self._test_as_new(batch, undecided, hosts)

        for loop, large in zip(batch.loops.tolist(), batch.needs_large_correction, strict=True):
            revisit_of[loop].needs_large_correction = bool(large)
        weighed = list(dict.fromkeys(weighed))
        for revisit in weighed:
            if revisit.accepted and revisit.unapplied_loops:
                self.loops.accepted[revisit.loops[-revisit.unapplied_loops :]] = True
        return weighed

    def _batch(self, rows: np.ndarray, edges: ModelledEdges, checked: Checked) -> _Batch:
        loops, squared_errors = self.loops.append(rows, edges), np.zeros(len(edges))
        if not checked.deferred.all():
            squared_errors = edges.squared_errors(self._poses, self._levels)
            squared_errors[checked.deferred] = 0
        recent, ends = np.arange(max(loops[0] - _RECENT, 0), loops[-1] + 1), self.loops.ends
        return _Batch(
            loops=loops,
            recent=recent,
            apart=np.maximum(*np.abs(ends[:, loops, None] - ends[:, None, recent[0] :])),
            holds=squared_errors < hyper.TAIL_SIGMAS * self._gate**2,
            needs_large_correction=squared_errors > hyper.LARGE_SIGMAS**2,
            ruled_out=checked.ruled_out,
        )

    def _accept_those_that_hold(self, batch: _Batch) -> tuple[list[LiveRevisit], dict[int, int]]:
        """Such a loop can turn no verdict. It only backs the accepted revisit beside it.

        The second result has the *host* of each other loop that has one: an accepted neighbour.
        """
        loops, first = self.loops, batch.recent[0]
        neighbours = are_neighbours(loops.ends, batch.recent[None], batch.loops[:, None])
        prior_log_odds = float(self._mixture.prior_log_odds(1.0))
        weighed, hosts = [], {}
        for k, loop in enumerate(batch.loops.tolist()):
            nearest = np.where(loops.accepted[first:], batch.apart[k], _FAR_APART).argmin()
            host = int(batch.recent[nearest])
            has_host = loops.accepted[host] and neighbours[k, nearest]
            if has_host and batch.holds[k]:
                revisit = loops.revisit_of[host]
                revisit.log_odds += math.log((len(revisit.loops) + 1) / len(revisit.loops))
            elif has_host:
                hosts[loop] = host
                continue
            elif batch.holds[k] and prior_log_odds > hyper.CLEAR_NATS:  # Hardly any has been false.
                revisit = LiveRevisit(accepted=True, log_odds=prior_log_odds)
                self._count(true=1)
            else:
                continue
            loops.join(loop, revisit)
            loops.accepted[loop] = True
            weighed.append(revisit)
        return weighed, hosts

    def _test_against_hosts(self, hosts: dict[int, int]) -> list[LiveRevisit]:
        """Most loops carry on an accepted revisit, and the old loops then pin them down."""
        revisit_of = self.loops.revisit_of
        old = self._with_related({revisit_of[host]: host for host in hosts.values()})
        test = self._test(old | {LiveRevisit([loop]): loop for loop in hosts})
        of_old, of_new = np.split(test.log_odds, [len(old)])
        for (loop, host), log_odds in zip(hosts.items(), of_new, strict=True):
            if log_odds > self._mixture.prior_log_odds(1.0) + hyper.CLEAR_NATS:
                self.loops.join(loop, revisit_of[host])
        for revisit, log_odds in zip(old, of_old.tolist(), strict=True):
            revisit.log_odds = log_odds
        return list(old)

    def _test_as_new(
        self, batch: _Batch, undecided: np.ndarray, hosts: dict[int, int]
    ) -> list[LiveRevisit]:
        """Each loop goes with the rejected neighbour that it agrees with best, or alone."""
        new, revisit_of = batch.loops[undecided].tolist(), self.loops.revisit_of
        partners = self._partners(batch, undecided)
        for loop in new:
            if loop in partners:
                self.loops.join(loop, revisit_of[partners[loop]])
            else:
                self.loops.join(loop, LiveRevisit(began_as_outlier=loop in hosts))
        grown = {revisit_of[loop]: loop for loop in new}
        ruled_out = set(batch.loops[batch.ruled_out].tolist())
        rejected = [revisit for revisit in grown if ruled_out.issuperset(revisit.loops)]
        for revisit in rejected:
            revisit.log_odds, revisit.lost_tests = hyper.HOPELESS_NATS, 1
            del grown[revisit]
        self._count(false=len(rejected))
        if not grown:
            return rejected
        leaders = self._with_related(grown)
        large = set(batch.loops[batch.needs_large_correction].tolist())
        self._decide(leaders, len(grown), np.array([loop in large for loop in leaders.values()]))
        return [*rejected, *leaders]

    def _partners(self, batch: _Batch, undecided: np.ndarray) -> dict[int, int]:
        loops, new = self.loops, batch.loops[undecided]
        apart = np.where(batch.recent < new[:, None], batch.apart[undecided], _FAR_APART)
        nearest = batch.recent[np.argsort(apart)[:, :_PARTNERS]]
        earlier, later = nearest.ravel(), np.repeat(new, nearest.shape[1])
        asked = (earlier < later) & ~loops.accepted[earlier]
        asked &= are_neighbours(loops.ends, earlier, later)
        if not asked.any():
            return {}
        earlier, later = earlier[asked], later[asked]
        both = self._modelled(loops.graph_rows[np.concatenate([earlier, later])])
        cycles = self._tree.odometry.pair_cycles(both[: len(earlier)], both[len(earlier) :])
        log_odds = agreement(cycles, self._levels, self._pair_mixture)
        return {later[k]: earlier[k] for k in np.argsort(log_odds) if log_odds[k] > 0}

    def _with_related(self, leaders: dict[LiveRevisit, int]) -> dict[LiveRevisit, int]:
        return self.loops.with_related(leaders, self._tree.forest.parent)

    def _test(self, leaders: dict[LiveRevisit, int]) -> _Test:
        """Of some revisits, each with the loop that stands for it."""
        accepted = np.array([revisit.accepted for revisit in leaders])
        earned = np.array([revisit.log_odds for revisit in leaders])
        sizes = np.array([len(revisit.loops) for revisit in leaders])
        first, last = self.loops.ends[1, [(r.loops[0], r.loops[-1]) for r in leaders]].T
        support = support_of(sizes, np.abs(last - first))

        edges = self._modelled(self.loops.graph_rows[list(leaders.values())])
        sums, edges = self._tree.coarse_at(self._poses, edges)
        cycles = sums.cycles(edges, accepted)
        (of_steps,) = sums.shared_covariances(cycles, self._levels[None, STEP_LEVELS] ** 2)
        covariance = joint_covariance(cycles, of_steps, self._levels, self.calibration_prior)

        def log_odds_of(
            rows: np.ndarray | slice, error: np.ndarray, covariance: np.ndarray
        ) -> np.ndarray:
            densities = Densities.of(error, covariance, edges[rows], self._levels, self._gate)
            return self._mixture.log_odds(densities, support[rows])

        compatibility = JointCompatibility(covariance, cycles.error, log_odds_of)
        log_odds = compatibility.log_odds(accepted)
        compatibility.bonus[accepted] = np.maximum(earned - log_odds, 0)[accepted]
        return _Test(compatibility, log_odds + compatibility.bonus)

    def _decide(self, leaders: dict[LiveRevisit, int], grown: int, is_large: np.ndarray) -> None:
        """The first `grown` revisits have new loops. Some `is_large` in the correction it asks."""
        revisits = list(leaders)
        compatibility, log_odds = self._test(leaders)
        before = after = np.array([revisit.accepted for revisit in revisits])
        # A robot drives on the live pose, so a large correction must wait for clear odds.
        is_large = is_large & ~before
        if is_large.any():
            large_loops = np.array(list(leaders.values()))[is_large]
            compatibility.bonus[is_large] -= self._cost_of_large_corrections(large_loops)
        if (log_odds + compatibility.bonus)[~before].max(initial=0) > 0:
            after = compatibility.improve(before) | before
            if grown > 1:
                given_the_rest = compatibility.log_odds(after) - compatibility.bonus
                log_odds = np.where(before, log_odds, given_the_rest)

        lone_outliers = 0
        for k, revisit in enumerate(revisits[:grown]):
            loops_to_ignore = max(2 * revisit.solved_size, 1 if revisit.began_as_outlier else 0)
            if len(revisit.loops) > loops_to_ignore and before.any():
                won_at_last = after[k] and revisit.lost_tests > 1
                self.overturns_old_loops |= bool(
                    won_at_last or _wins_if_first(compatibility, k, after)
                )
            if log_odds[k] < 0:
                revisit.lost_tests += 1
            if revisit.lost_tests == len(revisit.loops) == 1:
                lone_outliers += 1
        self._count(true=np.sum(after & ~before), false=lone_outliers)
        self.large_corrections += int(np.sum(after & is_large))
        for k, revisit in enumerate(revisits):
            revisit.accepted, revisit.log_odds = bool(after[k]), float(log_odds[k])

    def _cost_of_large_corrections(self, loops: np.ndarray) -> np.ndarray:
        """In nats. Beyond the linear model nearly any shift passes, and a full solve must judge."""
        edges = self._modelled(self.loops.graph_rows[loops])
        squared_turns = edges.space.squared_turns(edges.residuals(self._poses))
        return self._large_correction_nats * np.maximum(squared_turns / hyper.LARGE_TURN**2, 1)

    def _count(self, true: int = 0, false: int = 0) -> None:
        """Add true revisits and lone false loops to the mixture."""
        false_support = self._mixture.false_support.copy()
        false_support[0] += false
        true_count = self._mixture.true_count + true
        self._mixture = self._mixture._replace(true_count=true_count, false_support=false_support)


def _wins_if_first(compatibility: JointCompatibility, loser: int, accepted: np.ndarray) -> bool:
    """Whether the score would be better with the `loser` put first."""
    if accepted[loser] or compatibility.log_odds(np.zeros_like(accepted))[loser] <= 0:
        return False
    rival = compatibility.improve(np.arange(len(accepted)) == loser)
    return bool(rival[loser]) and compatibility.score(rival) > compatibility.score(accepted)
