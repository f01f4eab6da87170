"""Most loops need no step of the whole map: they hold, or nearly, or cannot be true at all.

So that step can wait, and take many of them at once.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rotavg_ros.core.cycles.solution import Solution
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.table import LOOP, NEAR_GAP, ODOMETRY
from rotavg_ros.core.model import priors, score
from rotavg_ros.core.model.shapes import Shapes
from rotavg_ros.core.online.live import LivePoses
from rotavg_ros.core.online.plain import UNMEASURED, PlainNoise, difference, placed
from rotavg_ros.core.online.strays import Doubt, Strays
from rotavg_ros.core.online.tail import give_way

_MOST_LOOPS, _MOST_EDGES = 48, 256  # that may wait for their step
_SMALL = 4000  # edges; beyond this a step costs more, so more may wait in proportion


class Holds:
    def __init__(
        self, shapes: Shapes, sigmas: np.ndarray, known: Callable[[int, int], Doubt]
    ) -> None:
        self._noise, self._twists = PlainNoise(shapes, sigmas), shapes.sender.twists
        self._strays = Strays(self._noise, shapes.sender.step, known)
        self._axes = self._twists.parts.sum(axis=0).tolist()
        self._pinned = self._before = 0  # the last two keyframes with a loop that holds
        self.waiting: list[int] = []  # the rows of such loops

    def taken(
        self,
        graph: Graph,
        count: int,
        now: Solution,
        live: LivePoses,
        first: int,
        gate: float,
        run: int,
    ) -> tuple[Solution, LivePoses] | None:
        """With the first `count` edges, if no new loop needs more. Near edges stay pending.

        The edges from `first` on are not in the solution's poses. A `run` of strays needs more.
        """
        patience = max(first / _SMALL, 1)
        too_many = count - first > patience * _MOST_EDGES
        if too_many or graph.last_join > first or graph.last_loop <= len(now.weights):
            return None
        chances, held, hung = [], [], set[int]()  # Keyframes that hang on a loop need their step.
        for row in range(len(now.weights), count):
            source, target = graph.sources[row], graph.targets[row]
            older, newer = ends = min(source, target), max(source, target)
            far, chance = newer - older > NEAR_GAP, 1.0
            if graph.first_edge[newer] == row:
                if far:
                    hung.add(newer)
            elif far or (newer in hung and newer - older == 1):
                edge = graph.edges[row]
                wanted = placed(edge, live[older], source == older)
                own = self._noise.variances(edge, LOOP) if far else self._noise.typical[LOOP]
                error = difference(live[newer], wanted)
                if fitted := self._fitted(graph, live, ends, error, own, gate):
                    live = fitted
                    if not far:
                        hung.remove(newer)
                elif far and self._strays.ruled_out(graph, live, ends, wanted, own, gate, run):
                    chance = 0.0
                else:
                    return None
            else:
                chance = math.nan
            chances.append(chance)
            if far and chance == 1:
                held.append(row)
        if hung or len(self.waiting) + len(held) > patience * _MOST_LOOPS:
            return None
        self.waiting += held
        weights = np.concatenate([now.weights, [chance == 1 for chance in chances]])
        return replace(now, weights=weights, chances=np.concatenate([now.chances, chances])), live

    def _fitted(
        self,
        graph: Graph,
        live: LivePoses,
        ends: tuple[int, int],
        error: list[float],
        own: list[float],
        gate: float,
    ) -> LivePoses | None:
        """The poses at which a loop holds, if the keyframes since the last one can give that."""
        (older, newer), step = ends, self._noise.typical[ODOMETRY]
        axes = self._axes[0] + self._axes[1] * (own[3] < UNMEASURED)
        limit = axes * (priors.HOLDING_SIGMAS * gate / score.GATE) ** 2
        squared = sum(e * e / (v + s) for e, v, s in zip(error, own, step, strict=True))
        if squared >= axes * priors.STILL_SIGMAS**2:
            pinned = self._before if newer == self._pinned else self._pinned
            first = max(pinned, older, live.solved.size - 1, newer - priors.REVISIT_KEYFRAMES)
            first, size = graph.chain_start(first, newer) + 1, live.size
            if first <= newer:
                facts = map(np.array, (error, own, step))
                tail, squared = give_way(self._twists, live.between(first, newer + 1), *facts)
                live = live.ending_in(first, tail)
                live.extend(graph, size)
        if not squared < limit:
            return None
        if newer > self._pinned:
            self._before, self._pinned = self._pinned, newer
        return live
