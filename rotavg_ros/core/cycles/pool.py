"""The few revisits that the search decides between, and the odds that it starts from."""

from itertools import chain

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import expit

from rotavg_ros.core.cycles.drive import Drive
from rotavg_ros.core.cycles.short import Revisits, ShortCycles
from rotavg_ros.core.measurements.table import LOOP, NEAR_GAP, Edges
from rotavg_ros.core.model import priors, score

_POOL = 32  # revisits; the work grows with the cube of this, and the rest are judged afterwards
_SLIGHT = 0.05  # of the accepted revisits' support

Start = tuple[np.ndarray, np.ndarray]  # noise levels, and a hypothesis of calibration


class Pool:
    """Arrays have one entry for each revisit in `groups`; some have a row for each start."""

    def __init__(
        self, drive: Drive, short: ShortCycles, revisits: Revisits, starts: list[Start], gate: float
    ) -> None:
        loops = np.flatnonzero(drive.shapes.kinds[revisits.leader] == LOOP)
        alone = drive.odometry.cycles(drive.shapes[revisits.leader[loops]])
        densities, support = alone.densities(short.sigmas), revisits.support[loops]
        # One account of the false loops serves all hypotheses, or wide noise would claim the near
        # misses and leave none to be compared with. It is made at the short cycles' levels.
        self.crowd, odds = score.learn_crowd(densities, support)
        widened = (
            score.if_true(alone.error, alone.covariance(*s), alone.shapes, gate) for s in starts
        )
        hopeful = (densities._replace(true=true) for true in widened)
        crowds, hopes = zip(*(score.learn_crowd(hope, support) for hope in hopeful), strict=True)
        best = np.where(alone.shapes.say >= 1, np.max(hopes, axis=0), -np.inf)
        pool = _distinct(drive.shapes.edges, revisits, loops, best)
        self.groups, self.shapes, self.hopes = (
            loops[pool],
            alone.shapes[pool],
            np.array(hopes)[:, pool],
        )
        self.before = np.array([crowd.before(support[pool]) for crowd in crowds])
        self.evidence, self.if_false = (
            self.crowd.evidence(densities)[pool],
            self.crowd.if_false(densities)[pool],
        )
        chance, self._support = expit(odds), support[pool]
        chance[pool] = 0
        self._true, self._false = (
            priors.TRUE_COUNT + chance.sum(),
            score.by_octave(support, 1 - chance),
        )

    def leaves_out(self, accepted: np.ndarray, start: int) -> bool:
        """Whether revisits that are hopeful from that start have support to speak of."""
        hopeful = ~accepted & (self.hopes[start] > -priors.CAUTION_NATS)
        return bool(self._support[hopeful].sum() > _SLIGHT * self._support[accepted].sum())

    def recount(self, accepted: np.ndarray, start: int) -> float:
        """What a score gains when the Beta prior itself replaces the odds `before`."""
        total, false = -self.before[start, accepted].sum(), self._false
        for count, support in enumerate(self._support[accepted, None]):
            false = false - score.by_octave(support, np.ones(1))
            total += np.log(support * (self._true + count) / score.against(false, support))[0]
        return total


def _distinct(edges: Edges, revisits: Revisits, groups: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """The most promising of `groups`. One right beside a better one has no cycle of its own."""
    ends, pool = np.c_[edges.i, edges.j], list[int]()
    waiting = np.argsort(-odds.round(3), kind="stable")[: np.sum(odds > priors.HOPELESS_NATS)]
    leaders, free = cKDTree(ends[revisits.leader[groups[waiting]]]), np.ones(len(waiting), bool)
    while free.any() and len(pool) < _POOL:
        pool.append(waiting[free.argmax()])
        members = ends[revisits.rows[revisits.group == groups[pool[-1]]]]
        free[list(chain.from_iterable(leaders.query_ball_point(members, NEAR_GAP, np.inf)))] = False
    return np.array(pool, np.intp)
