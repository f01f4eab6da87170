"""Short cycles: they show the noise, and gather neighbouring loops into revisits."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import expit

from rotavg_ros.core.algebra.trees import components
from rotavg_ros.core.cycles.drive import Drive
from rotavg_ros.core.cycles.errors import Cycles
from rotavg_ros.core.measurements.table import LOOP, NEAR_GAP
from rotavg_ros.core.model import priors, score
from rotavg_ros.core.model.noise import NO_EVIDENCE, Evidence, NoisePrior
from rotavg_ros.core.model.shapes import FIXED, Shapes

_NEIGHBOURS = 6
_SAMPLE = 300  # cycles of each sort that the levels are learned from
_STARTS = 1 / 4, 5.0  # times the usual noise, besides the prior's own peak
_ROUNDING = 3e-3  # times the usual noise: a cycle that closes better than this was not measured


class Revisits(NamedTuple):
    """Edges that are true or false together; a near edge is alone. Rows are the drive's."""

    rows: np.ndarray
    group: np.ndarray  # for each of `rows`
    leader: np.ndarray  # for each group, the row that stands for it
    size: np.ndarray
    support: np.ndarray  # see `score.support`

    def any(self, mask: np.ndarray) -> np.ndarray:
        """Which revisits have one of the `rows` that a mask marks."""
        return np.bincount(self.group, mask, len(self.size)) > 0

    def without(self, strays: np.ndarray) -> "Revisits":
        """With the `rows` that a mask marks each on its own, after the others."""
        if not strays.any():
            return self
        group, leader, count = self.group.copy(), self.leader.copy(), strays.sum()
        group[strays] = len(leader) + np.arange(count)
        for lost in np.flatnonzero(np.isin(leader, self.rows[strays])):
            leader[lost] = self.rows[group == lost][0]
        leader, support = np.r_[leader, self.rows[strays]], np.r_[self.support, np.ones(count)]
        return Revisits(self.rows, group, leader, np.bincount(group), support)


class ShortCycles(NamedTuple):
    """The levels that the short cycles show, and what follows for those of long ones."""

    sigmas: np.ndarray
    prior: NoisePrior
    crowd: score.Crowd  # of the pairs of loops


class Survey:
    """The cycles of near edges with the steps, and of neighbouring loops with each other."""

    def __init__(self, drive: Drive) -> None:
        shapes, rows, self.drive = drive.shapes, drive.closing, drive
        near = rows[(shapes.edges.kinds[rows] != LOOP) | (shapes.level[rows] == FIXED).all(axis=1)]
        self._near_rows, self._near = near, drive.odometry.cycles(shapes[near])
        self._rows = rows = np.setdiff1d(rows, near[tells_nothing(self._near)])
        self._a, self._b = _neighbours(shapes, rows[shapes.kinds[rows] == LOOP])
        self._pairs = drive.odometry.pairs(shapes[self._a], shapes[self._b])

    def levels(self, true: np.ndarray | None = None) -> ShortCycles:
        """If some rows are known to be `true`, the loops' levels are learned from those alone."""
        shapes, rows, a, b = self.drive.shapes, self._rows, self._a, self._b
        near = _thinned(rows[(shapes.kinds[rows] != LOOP) & (shapes.say[rows] >= 1)])
        # Loops that are neighbours by chance are seldom the closest ones, so learn from those.
        apart = sum(np.abs(end[a] - end[b]) for end in (shapes.edges.i, shapes.edges.j))
        close = np.ones(len(a), bool) if true is None else np.isin(a, true) & np.isin(b, true)
        close &= apart <= (np.percentile(apart[close], 25) if close.sum() > _SAMPLE / 3 else np.inf)
        close = _thinned(np.flatnonzero(close & (self._pairs.shapes.say >= 1)))
        share = len(np.unique(shapes.edges.j[b])) / (len(a) + 1)
        near_cycles = self._near[np.searchsorted(self._near_rows, near)]
        return _learn(self.drive, near_cycles, self._pairs[close], share)

    def revisits(self, short: ShortCycles) -> Revisits:
        odds = agreement(self._pairs, short.sigmas, short.crowd)
        return _gather(self.drive, self._rows, self._a, self._b, odds)

    def near_odds(
        self, drive: Drive, short: ShortCycles, revisits: Revisits, gate: float
    ) -> np.ndarray:
        """Each near edge's log odds against the steps of `drive`; minus infinity for loops."""
        near = drive.shapes.kinds[revisits.leader] != LOOP
        odds, rows = np.full(len(near), -np.inf), revisits.leader[near]
        if drive is self.drive:
            cycles = self._near[np.searchsorted(self._near_rows, rows)]
        else:
            cycles = drive.odometry.cycles(drive.shapes[rows])
        densities = cycles.densities(short.sigmas, gate=gate)
        odds[near] = score.learn_crowd(densities, revisits.support[near])[1]
        return odds


def outvoted(
    drive: Drive, short: ShortCycles, revisits: Revisits, odds: np.ndarray, count: int
) -> np.ndarray:
    """What to add to the `count` edges' costs in the tree, so that it goes round wrong steps.

    A step is wrong where no near edge across it holds, and two of those agree with each other.
    """
    shapes, edges, change = drive.shapes, drive.shapes.edges, np.zeros(count + 1)
    a, b = _neighbours(shapes, revisits.leader[np.isfinite(odds) & (odds < 0)])
    agree = agreement(drive.odometry.pairs(shapes[a], shapes[b]), short.sigmas, score.Crowd()) > 0
    first, last = np.maximum(edges.i[a], edges.i[b]), np.minimum(edges.j[a], edges.j[b])
    agree &= (last - first == 1) | (last - first == 2)
    if agree.any():
        held = revisits.leader[odds > 0]
        vouched = drive.forest.crossings(edges.i[held], edges.j[held], np.ones(len(held))) > 0.5
        blamed = drive.forest.crossings(first[agree], last[agree], np.ones(agree.sum())) > 0.5
        if (wrong := (blamed & ~vouched)[1:]).any():
            change[drive.rows[np.r_[a[agree], b[agree]]]] -= 0.9
            change[drive.rows[: len(wrong)][wrong]] = NEAR_GAP
    return change[:count]


def tells_nothing(cycles: Cycles) -> np.ndarray:
    """Which edges measure nothing, or are near edges that were composed from the steps."""
    shapes, part = cycles.shapes, cycles.shapes.sender.twists.part
    exact = (
        np.abs(cycles.error * shapes.measured[:, part]) < _ROUNDING * shapes.sender.usual[part, 0]
    )
    return exact.all(axis=1) & (shapes.edges.kinds != LOOP) | (shapes.level == FIXED).all(axis=1)


def _neighbours(shapes: Shapes, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs among `rows` that are each other's neighbours, at both ends."""
    rows = rows[shapes.measured[rows, 0]]
    if len(rows) < 2:
        return rows[:0], rows[:0]
    points = np.c_[shapes.edges.i[rows], shapes.edges.j[rows]]
    nearest = cKDTree(points).query(points, min(_NEIGHBOURS + 1, len(rows)))[1]
    a, b = np.repeat(np.arange(len(rows)), nearest.shape[1]), nearest.ravel()
    mutual = (a < b) & (nearest[b] == a[:, None]).any(axis=1)
    a, b = rows[a[mutual]], rows[b[mutual]]
    close = within_a_revisit(np.array([shapes.edges.i, shapes.edges.j]), a, b)
    return a[close], b[close]


def within_a_revisit(ends: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A pair says something new only if its cycle is much shorter than the edges' own."""
    first, second = ends[:, a], ends[:, b]
    longer = np.maximum(first[1] - first[0], second[1] - second[0])
    return np.abs(first - second).max(axis=0) <= np.minimum(priors.REVISIT_KEYFRAMES, longer // 2)


def agreement(pairs: Cycles, sigmas: np.ndarray, crowd: score.Crowd) -> np.ndarray:
    """The log odds that two edges belong together. That most pairs do is no reason."""
    odds = crowd.evidence(pairs.densities(sigmas)) - priors.CAUTION_NATS
    return np.where(pairs.shapes.measured[:, 0], odds, -np.inf)


def _learn(drive: Drive, near: Cycles, pairs: Cycles, share: float) -> ShortCycles:
    """The levels under which the most of them close tightly, however many do not.

    Pairs have loops in common, so each counts only by its `share`.
    """
    sorts, shares = (near, pairs), (1.0, share)
    starts = [drive.prior.peak(), *(np.append(np.full(FIXED, start), 1) for start in _STARTS)]

    fits: list[tuple[float, np.ndarray, Evidence, score.Crowd]] = []
    for learned in starts if any(map(len, sorts)) else starts[:1]:
        for _ in range(8):
            sigmas, evidence, crowd = learned, NO_EVIDENCE, score.Crowd()
            total = drive.prior.log_density(sigmas)
            for cycles, share in zip(sorts, shares, strict=True):
                if len(cycles):
                    densities = cycles.densities(sigmas)
                    crowd, odds = score.learn_crowd(densities, np.ones(len(cycles)))
                    total += share * crowd.log_density(densities)
                    evidence = evidence.plus(cycles.evidence(sigmas, share * expit(odds)))
            learned = drive.prior.best(sigmas, evidence)
            if np.allclose(learned, sigmas, rtol=0.15):
                break
            if any(np.allclose(learned, fit[1], rtol=0.5) for fit in fits):
                total = -np.inf  # It is on its way to the same levels.
                break
        fits.append((total, sigmas, evidence, crowd))
    _, sigmas, evidence, crowd = max(fits, key=lambda fit: fit[0])
    return ShortCycles(sigmas, drive.prior.given_short_cycles(sigmas, evidence), crowd)


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // _SAMPLE) or 1]


def _gather(
    drive: Drive, rows: np.ndarray, a: np.ndarray, b: np.ndarray, odds: np.ndarray
) -> Revisits:
    """Group `rows` through those of the pairs a, b that agree."""
    count, agree = len(drive.shapes), odds > 0
    labels = components(count, a[agree], b[agree])[rows]
    _, group, size = np.unique(labels, return_inverse=True, return_counts=True)
    backing = np.bincount(np.r_[a[agree], b[agree]], np.tile(odds[agree], 2), count)[rows]
    best_first = np.lexsort((-backing.round(3), ~drive.shapes.measured[rows, 1], group))
    firsts = np.cumsum(size) - size
    along = drive.forest.accumulate(drive.steps.reach)[drive.shapes.edges.j[rows[best_first]]]
    extent = (
        np.maximum.reduceat(along, firsts) - np.minimum.reduceat(along, firsts)
        if len(rows)
        else size
    )
    return Revisits(rows, group, rows[best_first[firsts]], size, score.support(size, extent))
