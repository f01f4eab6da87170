"""The fast update: weigh the new cycles, average rotations from where they are, place positions."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.drive import LARGE, joining_gaps
from rotavg_ros.core.cycles.review import Review
from rotavg_ros.core.cycles.short import tells_nothing
from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.measurements.table import KINDS, LOOP, ODOMETRY, Edges
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.calibration import corrected
from rotavg_ros.core.model.shapes import Shapes
from rotavg_ros.core.online.arrivals import Arrivals
from rotavg_ros.core.online.averager import Averager
from rotavg_ros.core.online.holds import Holds
from rotavg_ros.core.online.judge import Judge, Revisit
from rotavg_ros.core.online.live import reckoned
from rotavg_ros.core.online.road import Road
from rotavg_ros.core.online.strays import Doubt

_CHUNK = 16  # loops that are weighed together
_REVISITS_PER_BEND = 16


class Tracker:
    """Carries a full solve forward. Its keyframes keep that solve's order, and later ones follow.

    `now` is in the order of arrival. It is replaced, never changed in place.
    """

    def __init__(
        self, review: Review, solution: Solution, order: np.ndarray, rows: np.ndarray
    ) -> None:
        drive, settled = review.drive, review.settled
        self.now, self._sigmas, self._near = solution, settled.estimate.sigmas, settled.crowds[0]
        self.dissent: list[int] = []  # the longest run of edges that agree and are not accepted
        self._likely: dict[Revisit, int] = {}  # pending, each with the keyframe of its last loop
        self._road = road = Road(drive)
        self._arrivals = arrivals = Arrivals(road, order, solution.stretch)
        self._judge = Judge(review, rows[drive.rows], road, arrivals.shaped)
        used, metric = drive.shapes[settled.used], bool(drive.shapes.sender.twists.part.any())
        variances = used.variances(self._sigmas) / np.maximum(settled.weights, 0.01)
        self._averager = Averager(solution.poses.take(order), used.edges, variances, metric)
        sigmas, spreads = self._sigmas, self._judge.spreads

        # As a method it would make a reference cycle, in which the factors would linger.
        def doubt(*ends: int) -> Doubt:
            return Doubt(*road.doubt(arrivals.placed(np.array(ends)), sigmas, spreads).tolist())

        self.holds = Holds(drive.shapes, sigmas, doubt)
        self._seen = np.zeros(2 * len(KINDS), bool)
        self._seen[_sorts(drive.shapes.edges[drive.rows >= 0])] = True

    @property
    def contested(self) -> bool:
        """Whether a new revisit beats old ones. Taking those out again needs a full solve."""
        return self._judge.contested

    @property
    def bent(self) -> bool:
        """Whether loops have bent the map often, which the fast update does only roughly."""
        return bool(self._judge.bends > self._judge.true // _REVISITS_PER_BEND)

    @property
    def wary(self) -> bool:
        """Whether most lone loops have been false."""
        return self._judge.wary

    def unsure(self, count: int) -> bool:
        """Whether, at `count` keyframes, a likely revisit has ended with too little support."""
        return count - priors.REVISIT_KEYFRAMES > min(self._likely.values(), default=count)

    def lighten(self) -> None:
        """Make room for a full solve. What goes is built again if an update comes meanwhile."""
        if self.now.poses.size > LARGE:
            self._road.lighten()
            self._averager.lighten()

    def can_take(self, edges: Edges) -> bool:
        """Whether the full solve knew edges like the unseen ones, and enough of the graph."""
        new = edges[len(self.now.weights) :]
        few = np.count_nonzero(new.kinds == LOOP) < max(3 * _CHUNK, len(self.now.weights) / 4)
        return bool(
            few and self._seen[_sorts(new)].all() and self._road.sender.twists.holds(new.measured)
        )

    def advance(self, count: int, edges: Edges, config: Config) -> None:
        """Take in the unseen edges, and the keyframes up to `count`."""
        now, self._arrivals.edges = self.now, edges
        waiting, self.holds.waiting = self.holds.waiting, []
        rows = np.arange(len(now.weights), len(edges))
        weights, chances = (
            np.concatenate([x, np.ones(len(rows))]) for x in (now.weights, now.chances)
        )
        rows, closing = self._extend(count, rows)
        weights[rows], admitted, every = 0, list[int](), (rows, closing)
        doubtful = (closing.edges.kinds != LOOP) | ~closing.measured.any(axis=1)
        if doubtful.any():
            cycles = self._road.odometry.cycles(closing)
            idle, near = tells_nothing(cycles), closing.kinds != LOOP
            odds = self._near.odds(cycles.densities(self._sigmas, gate=config.gate))
            weights[rows[idle]], near = 1, near & ~idle
            chances[rows[near]], closes = expit(odds[near]), near & (odds > 0)
            runs = np.split(rows[near], np.flatnonzero(closes[near]))
            self.dissent = max(self.dissent, max(runs, key=len)[1:].tolist(), key=len)
            admitted = rows[closes].tolist()
            rows, closing = rows[~near & ~idle], closing[~near & ~idle]
        held = np.isin(rows, waiting)
        cuts = [0, *np.flatnonzero(~held)[_CHUNK::_CHUNK].tolist(), len(rows)]
        for chunk in map(slice, cuts, cuts[1:]):
            bends = self._judge.bends
            if len(rows):
                facts = rows[chunk], closing[chunk], held[chunk]
                admitted += self._weigh_loops(*facts, chances, config.gate)
            if admitted and (self._judge.bends > bends or chunk.stop >= len(rows)):
                weights[admitted], admitted = self._close(np.array(admitted), *every, config), []
        poses, iterations = self._averager.poses, self._averager.iterations
        if self._arrivals.reordered:
            poses = poses.take(self._arrivals.placed(np.arange(count)))
        self.now = replace(
            now, poses=poses, weights=weights, chances=chances, iterations=iterations
        )

    def _extend(self, count: int, rows: np.ndarray) -> tuple[np.ndarray, Shapes]:
        """Hang each new keyframe on its shortest edge to an earlier one, or on a gap.

        Return the other edges, which close cycles.
        """
        road, known = self._road, self._averager.poses.size
        new = self._arrivals.renumbered(slice(rows[0], None))
        order = np.lexsort((-new.i, new.j))
        order = order[((new.j >= known) & (new.i < new.j))[order]]
        is_step = np.zeros(len(rows), bool)
        is_step[order[np.searchsorted(new.j[order], new.j[order])]] = True
        order = np.lexsort((new.j * is_step, ~is_step))
        new, rows, steps = new[order], rows[order[is_step.sum() :]], count - known
        if is_step.sum() < steps:
            roots = np.setdiff1d(np.arange(known, count), new.j[: is_step.sum()])
            gaps = joining_gaps(roots - 1, roots, road.travelled.max(), road.sender)
            new = Edges.joined([gaps, new])
            new = new[np.r_[np.argsort(new.j[:steps]), steps : len(new)]]
        if steps:
            road.extend(added := new[:steps])
        shapes = road.shaped(new, steps)
        if steps:
            calibrated = corrected(added, ODOMETRY, self.now.terms, self.now.step)
            poses = reckoned(self._averager.poses, calibrated)
            self._averager.extend(poses, added, shapes.variances(self._sigmas)[:, :steps])
        return rows, shapes[steps:]

    def _weigh_loops(
        self, rows: np.ndarray, loops: Shapes, held: np.ndarray, chances: np.ndarray, gate: float
    ) -> list[int]:
        """Set the `chances` of all that were weighed, and return the newly accepted rows."""
        admitted, judge = [], self._judge
        for revisit in judge.weigh(rows, loops, held, self._averager.poses, gate):
            chances[judge.rows[revisit.loops]] = expit(revisit.odds)
            if revisit.far and not revisit.accepted and revisit.odds > priors.CAUTION_NATS / 2:
                self._likely = self._likely | {revisit: self._averager.poses.size}
            elif revisit in self._likely:
                self._likely = {r: seen for r, seen in self._likely.items() if r is not revisit}
            if revisit.accepted and revisit.waiting:
                admitted += judge.rows[revisit.loops[-revisit.waiting :]].tolist()
                revisit.waiting = 0
            elif revisit.far and revisit.waiting > max(
                len(self.dissent), revisit.odds > 0 or judge.wary, 2 * revisit.stray
            ):
                self.dissent = judge.rows[revisit.loops].tolist()
        return admitted

    def _close(
        self, rows: np.ndarray, new: np.ndarray, known: Shapes, config: Config
    ) -> np.ndarray:
        """The `new` rows' shapes are `known`."""
        fresh = rows.min() >= new[0]
        shapes = known[np.searchsorted(new, rows)] if fresh else self._arrivals.shaped(rows)
        edges = corrected(shapes.edges, shapes.kinds, self.now.terms, self.now.step)
        return self._averager.close(
            edges, shapes.variances(self._sigmas), shapes.measured[:, 0], config.cost
        )


def _sorts(edges: Edges) -> np.ndarray:
    """A number for each kind of edge, with and without a covariance."""
    return 2 * edges.kinds + edges.given.any(axis=0)
