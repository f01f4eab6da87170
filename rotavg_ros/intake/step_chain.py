"""One drive's steps between numbered keys, and what a further edge says about them."""

import math
from bisect import bisect_left, insort
from collections.abc import Sequence
from functools import reduce
from operator import matmul
from typing import NamedTuple

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge, pose_of_edge
from rotavg_ros.core.measurements.ordering import split_key
from rotavg_ros.core.measurements.table import NEAR_GAP
from rotavg_ros.intake.odometry_segment import SECOND, apart, same

# Two measurements of the same few steps differ by no more than these.
_AGREE_RAD, _AGREE_SHARE_OF_PATH = math.radians(5), 0.1


class Step(NamedTuple):
    """An edge between two keys that differ in their numbers alone."""

    series: str
    older: int
    newer: int
    edge: Edge
    forward: bool

    @staticmethod
    def of(edge: Edge, source: int | str, target: int | str) -> "Step | None":
        (text, a), (other, b) = split_key(source), split_key(target)
        return Step(text, min(a, b), max(a, b), edge, a < b) if text == other and a != b else None

    @property
    def motion(self) -> Poses:
        return pose_of_edge(self.edge) if self.forward else pose_of_edge(self.edge).inverse()


class Chain:
    def __init__(self) -> None:
        self._numbers: list[int] = []
        self._steps: dict[int, Step] = {}  # the shortest edge that ends at each of the numbers
        self._known: set[int] = set()

    def note(self, step: Step) -> None:
        self._known.update((step.older, step.newer))
        if (old := self._steps.get(step.newer)) is None:
            insort(self._numbers, step.newer)
        if old is None or step.older > old.older:
            self._steps[step.newer] = step

    def repeated(self, step: Step) -> Edge | None:
        """The stored edge that `step` repeats, give or take a file's rounding."""
        old = self._steps.get(step.newer)
        if old is None or old.older != step.older:
            return None
        a, b = old.edge, step.edge
        exact = (a.quat_xyzw, a.translation, old.forward) == (
            b.quat_xyzw,
            b.translation,
            step.forward,
        )
        return a if exact or same(old.motion, step.motion) else None

    def begins_with(self, step: Step) -> bool:
        return step.newer <= self._numbers[0]

    def ends_before(self, step: Step) -> bool:
        return not self._numbers or step.newer > self._numbers[-1]

    def retraced_by(self, step: Step) -> bool:
        """Whether `step` goes again over a stretch that has its odometry."""
        if self.ends_before(step) or not self.is_short(step):
            return False
        old = self._over(step)
        if old.older >= step.newer:  # The first drive's first messages may have been lost.
            close = old.older - step.newer <= NEAR_GAP * (old.newer - old.older)
            later = (step.edge.stamp_ns or 0) > (old.edge.stamp_ns or math.inf)
            return close and later and self.begins_with(step)
        # Between two known keyframes, another pair is just a near edge.
        known = old.newer == step.newer and step.older in self._known
        return self.is_short(old) and (old.older == step.older or not known)

    def still_open(self, step: Step) -> bool:
        """Whether it is so recent that a front-end's sliding window may measure it again."""
        last = self._steps[self._numbers[-1]].edge.stamp_ns
        recent = len(self._numbers) - bisect_left(self._numbers, step.newer) <= NEAR_GAP
        return recent and (step.edge.stamp_ns or 0) <= (last or 0) + SECOND

    def on_time(self, step: Step) -> bool:
        """Whether its stamp is the one that its newer key has here, or would have."""
        old, stamp = self._over(step), step.edge.stamp_ns
        if stamp is None or old.edge.stamp_ns is None or old.newer == step.newer:
            return stamp is not None and stamp == old.edge.stamp_ns
        before = self._steps.get(old.older)
        return ((before and before.edge.stamp_ns) or 0) <= stamp <= old.edge.stamp_ns

    def departs(self, run: Sequence[Step]) -> bool:
        """Whether consecutive steps end up elsewhere than the stored ones between the same keys."""
        while run and run[-1].newer not in self._steps:
            run = run[:-1]
        old, starts = list[Step](), {step.older: k for k, step in enumerate(run)}
        at, first, count = run[-1].newer if run else 0, len(run), 0
        while run and at > run[0].older and at in self._steps:
            old.append(self._steps[at])
            if (at := old[-1].older) in starts:
                first, count = starts[at], len(old)
        if not count:
            return False
        ways = [step.motion for step in run[first:]], [s.motion for s in old[count - 1 :: -1]]
        metres, rad = apart(*(reduce(matmul, way) for way in ways))
        path = min(sum(math.hypot(*motion.t) for motion in way) for way in ways)
        return rad > _AGREE_RAD or metres > _AGREE_SHARE_OF_PATH * path > 0

    def _over(self, step: Step) -> Step:
        index = min(bisect_left(self._numbers, step.newer), len(self._numbers) - 1)
        return self._steps[self._numbers[index]]

    def is_short(self, step: Step) -> bool:
        between = bisect_left(self._numbers, step.newer) - bisect_left(self._numbers, step.older)
        return between <= NEAR_GAP
