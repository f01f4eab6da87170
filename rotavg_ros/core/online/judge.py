"""Weigh new loops, and again the old ones that they bear on, by the full solve's own score.

Any few cycles are jointly Gaussian on their own, so a small contest among them is exact, if less
informed than the full solve. An old revisit enters it with the odds that it has earned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.contest import Contest, joint_covariance
from rotavg_ros.core.cycles.errors import STEP_LEVELS
from rotavg_ros.core.cycles.review import Review
from rotavg_ros.core.cycles.short import agreement, within_a_revisit
from rotavg_ros.core.measurements.table import LOOP
from rotavg_ros.core.model import priors, score
from rotavg_ros.core.model.calibration import with_usual_drift
from rotavg_ros.core.model.shapes import Shapes
from rotavg_ros.core.online.road import Road

_RECENT, _PARTNERS = 256, 2  # a new loop is paired with so many of so many loops before it
_COMPANIONS, _DOUBTFUL = 12, 3  # old loops in a contest: on the cycle, and others that cross it
_LOOP_STEPS = 5.0  # what a loop counts as on the shortest way


@dataclass(eq=False)
class Revisit:
    loops: list[int] = field(default_factory=list)  # numbered as the judge met them
    accepted: bool = False
    odds: float = 0.0
    reviewed: int = 0  # its size at the last full solve
    companions: list[int] | None = None  # the loops that it bears on
    waiting: int = 0  # how many of its last loops are not in the solution
    lost: int = 0  # contests; to win after several means that it conflicts with something
    far: bool = False  # Its last loop asks for a large correction.
    stray: bool = False  # It began as an outlier beside an accepted revisit.


class Judge:
    def __init__(
        self, review: Review, rows: np.ndarray, road: Road, shaped: Callable[[np.ndarray], Shapes]
    ) -> None:
        """`rows` has each of the review's edges' place in the order of arrival."""
        drive, short, revisits, settled, _ = review
        _, self._sigmas, spreads, _ = settled.estimate
        # The next loop may be the one that proves a drift.
        self.spreads = with_usual_drift(spreads, self._sigmas, drive.steps)
        self._pairs, self._crowd = short.crowd, settled.crowds[1]
        loops = drive.shapes.kinds[revisits.rows] == LOOP
        edges, groups = drive.shapes.edges[revisits.rows[loops]], revisits.group[loops]
        self.rows, self._ends = rows[revisits.rows[loops]], np.array([edges.i, edges.j])
        self._accepted = settled.accepted[groups]
        made = {
            group: Revisit(
                [], bool(settled.accepted[group]), settled.odds[group], revisits.size[group]
            )
            for group in set(groups.tolist())
        }
        self._of: dict[int, Revisit] = {}
        for loop, group in enumerate(groups.tolist()):
            self._join(loop, made[group])
            made[group].waiting *= not made[group].accepted
        self._road, self._shaped, self.contested = road, shaped, False
        self.bends = 0  # large corrections so far

    @property
    def true(self) -> float:
        """About how many revisits are true."""
        return self._crowd.true - priors.TRUE_COUNT

    @property
    def wary(self) -> bool:
        """Whether most lone loops have been false."""
        return bool(self._crowd.before(1.0) < 0)

    def weigh(
        self, rows: np.ndarray, loops: Shapes, held: np.ndarray, poses: Poses, gate: float
    ) -> list[Revisit]:
        """Take in a few loops, and return the revisits that were weighed."""
        new, self._gate = len(self.rows) + np.arange(len(rows)), gate
        self.rows = np.concatenate([self.rows, rows])
        self._ends = np.concatenate([self._ends, [loops.edges.i, loops.edges.j]], axis=1)
        self._accepted = np.concatenate([self._accepted, np.zeros(len(rows), bool)])
        before = np.arange(max(new[0] - _RECENT, 0), new[-1] + 1)
        apart = np.maximum(*np.abs(self._ends[:, new, None] - self._ends[:, None, before[0] :]))
        # A loop that holds as the poses stand can turn no verdict. It only backs its revisit.
        misfit = np.zeros(len(new)) if held.all() else loops.misfit(poses, self._sigmas) * ~held
        holding, far = misfit < priors.TAIL_SIGMAS * gate**2, misfit > priors.LARGE_SIGMAS**2
        beside = within_a_revisit(self._ends, before[None], new[:, None])
        odds, weighed, hosts = float(self._crowd.before(1.0)), [], {}
        for k, loop in enumerate(new.tolist()):
            nearest = np.where(self._accepted[before[0] :], apart[k], 2**62).argmin()
            if self._accepted[host := int(before[nearest])] and beside[k, nearest]:
                if holding[k]:
                    weighed.append(self._back(loop, host))
                else:
                    hosts[loop] = host
            elif holding[k] and odds > priors.CAUTION_NATS:  # Few have been false.
                self._join(loop, revisit := Revisit(accepted=True, odds=odds))
                weighed.append(revisit)
                self._count(1, 0)
            self._accepted[loop] = loop in self._of
        if any(loop not in self._of for loop in new.tolist()):
            self._poses = poses
            weighed += self._follow(hosts) if hosts else []
            if rest := [loop for loop in new.tolist() if loop not in self._of]:
                large = set(new[far].tolist())
                partners = before[
                    np.argsort(np.where(before < new[:, None], apart, 2**62))[:, :_PARTNERS]
                ]
                weighed += self._open(rest, partners[np.array(rest) - new[0]], hosts, large)
        for loop, is_far in zip(new.tolist(), far.tolist(), strict=True):
            self._of[loop].far = is_far
        weighed = list(dict.fromkeys(weighed))
        for revisit in weighed:
            if revisit.accepted and revisit.waiting:
                self._accepted[revisit.loops[-revisit.waiting :]] = True
        return weighed

    def _back(self, loop: int, host: int) -> Revisit:
        self._join(loop, revisit := self._of[host])
        revisit.odds += math.log(len(revisit.loops) / (len(revisit.loops) - 1))
        return revisit

    def _join(self, loop: int, revisit: Revisit) -> None:
        self._of[loop] = revisit
        revisit.loops.append(loop)
        revisit.waiting += 1

    def _follow(self, hosts: dict[int, int]) -> list[Revisit]:
        """Most loops carry on an accepted revisit, and the old loops then pin them down."""
        old = self._with_companions({self._of[host]: host for host in hosts.values()})
        odds = self._contest([*old, *(Revisit([loop]) for loop in hosts)], [*old.values(), *hosts])[
            1
        ]
        for (loop, host), value in zip(hosts.items(), odds[len(old) :], strict=True):
            if value > self._crowd.before(1.0) + priors.CAUTION_NATS:
                self._join(loop, self._of[host])
        for revisit, value in zip(old, odds.tolist(), strict=False):
            revisit.odds = value
        return list(old)

    def _open(
        self, new: list[int], near: np.ndarray, hosts: dict[int, int], large: set[int]
    ) -> list[Revisit]:
        """The others go with the `near` loop that they agree with best, or alone, and compete."""
        partner: dict[int, int] = {}
        a, b = near.ravel(), np.repeat(new, near.shape[1])
        if (asked := (a < b) & ~self._accepted[a] & within_a_revisit(self._ends, a, b)).any():
            a, b = a[asked], b[asked]
            both = self._shaped(self.rows[np.concatenate([a, b])])
            pairs = self._road.odometry.pairs(both[: len(a)], both[len(a) :])
            odds = agreement(pairs, self._sigmas, self._pairs)
            partner = {b[k]: a[k] for k in np.argsort(odds) if odds[k] > 0}
        for loop in new:
            self._join(
                loop, self._of[partner[loop]] if loop in partner else Revisit(stray=loop in hosts)
            )
        fresh = {self._of[loop]: loop for loop in new}
        entrants = self._with_companions(fresh)
        if entrants:
            self._decide(list(entrants), list(entrants.values()), len(fresh), large)
        return list(entrants)

    def _with_companions(self, revisits: dict[Revisit, int]) -> dict[Revisit, int]:
        """Revisits, each with the loop that stands for it, and after them those they bear on."""
        entrants = dict(revisits)
        for revisit, loop in revisits.items():
            if revisit.companions is None:
                revisit.companions = self._companions(revisit, *self._ends[:, loop])
            for other in revisit.companions:
                entrants.setdefault(self._of[other], other)
        return entrants

    def _companions(self, revisit: Revisit, i: int, j: int) -> list[int]:
        """The accepted loops on the shortest way between i and j, and the most doubtful across."""
        usable = self._accepted.copy()
        usable[revisit.loops] = False
        loops, parent = np.flatnonzero(usable), self._road.forest.parent
        if not len(loops):
            return []
        count, ends = len(parent), np.sort(self._ends[:, loops], axis=0)
        pairs, first = np.unique(ends[0].astype(np.int64) * count + ends[1], return_index=True)
        a, b = np.hstack([ends[:, first], [parent[1:], np.arange(1, count)]])
        lengths = np.r_[np.full(len(pairs), _LOOP_STEPS), np.ones(count - 1)]
        back = csgraph.dijkstra(csr_matrix((lengths, (a, b)), (count, count)), False, i, True)[1]
        way, back = [j], back.tolist()
        while way[-1] != i:
            way.append(back[way[-1]])
        hops = np.minimum(way[1:], way[:-1]).astype(np.int64) * count + np.maximum(
            way[1:], way[:-1]
        )
        found = np.searchsorted(pairs, hops).clip(max=len(pairs) - 1)
        across = loops[(ends[0] < max(i, j)) & (ends[1] > min(i, j))]
        doubtful = sorted(
            {self._of[k]: k for k in across[-_RECENT:].tolist()}.items(),
            key=lambda item: item[0].odds,
        )
        return [
            *loops[first[found[pairs[found] == hops]]][:_COMPANIONS].tolist(),
            *(k for _, k in doubtful[:_DOUBTFUL]),
        ]

    def _contest(
        self, revisits: list[Revisit], loops: list[int]
    ) -> tuple[Contest, np.ndarray, np.ndarray]:
        """The contest, everyone's odds as the verdicts stand, and nats that it adds to each."""
        facts = [(r.accepted, len(r.loops), r.odds, r.loops[0], r.loops[-1]) for r in revisits]
        accepted, size, earned, *span = map(np.array, zip(*facts, strict=True))
        support = score.support(size, np.abs(self._ends[1, span[1]] - self._ends[1, span[0]]))
        sigmas = self._sigmas
        paths, shapes = self._road.bent(self._poses, self._shaped(self.rows[loops]))
        cycles, bonus = paths.cycles(shapes, accepted), np.zeros(len(loops))
        steps = paths.shared(cycles, sigmas[None, STEP_LEVELS] ** 2)[0]

        def weigh(
            rows: np.ndarray | slice, error: np.ndarray, covariance: np.ndarray
        ) -> np.ndarray:
            densities = score.densities(error, covariance, shapes[rows], sigmas, self._gate)
            return self._crowd.odds(densities, support[rows]) + bonus[rows]

        contest = Contest(
            joint_covariance(cycles, steps, sigmas, self.spreads), cycles.error, weigh
        )
        odds = contest.odds(accepted)
        bonus += np.maximum(earned - odds, 0) * accepted
        return contest, odds + bonus, bonus

    def _decide(self, revisits: list[Revisit], loops: list[int], fresh: int, far: set[int]) -> None:
        """The first `fresh` revisits have new loops. The `far` loops ask for large corrections."""
        contest, odds, bonus = self._contest(revisits, loops)
        before = after = np.array([revisit.accepted for revisit in revisits])
        large = ~before & np.array([loop in far for loop in loops])
        bonus -= priors.CAUTION_NATS * large
        if (odds + bonus)[~before].max(initial=0) > 0:
            after = contest.climb(before) | before
            if fresh > 1:
                odds = np.where(before, odds, contest.odds(after) - bonus)
        for k, revisit in enumerate(revisits[:fresh]):
            if len(revisit.loops) > max(2 * revisit.reviewed, revisit.stray) and before.any():
                self.contested |= _beats_the_old(contest, k, after) or (
                    after[k] and revisit.lost > 1
                )
            revisit.lost += odds[k] < 0
        strays = sum(revisit.lost == len(revisit.loops) == 1 for revisit in revisits[:fresh])
        self._count(np.sum(after & ~before), strays)
        self.bends += int(np.sum(after & large))
        for revisit, accepted, value in zip(revisits, after.tolist(), odds.tolist(), strict=True):
            revisit.accepted, revisit.odds = accepted, value

    def _count(self, true: int, strays: int) -> None:
        false = self._crowd.false.copy()
        false[0] += strays
        self._crowd = self._crowd._replace(true=self._crowd.true + true, false=false)


def _beats_the_old(contest: Contest, loser: int, accepted: np.ndarray) -> bool:
    """Whether the score would be better with the `loser` put first."""
    if accepted[loser] or contest.odds(np.zeros_like(accepted))[loser] <= 0:
        return False
    rival = contest.climb(np.arange(len(accepted)) == loser)
    return bool(rival[loser]) and contest.score(rival) > contest.score(accepted)
