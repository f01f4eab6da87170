"""The stored steps of one drive, in the order of their keys, and how a new edge compares to them.

Edges carry no label, so the step to a keyframe is taken to be the shortest edge that ends there.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Sequence
from functools import reduce
from operator import matmul
from typing import NamedTuple

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge, Key, pose_of_edge
from rotavg_ros.core.measurements.edge_table import NEAR_SPAN
from rotavg_ros.core.measurements.ordering import split_key
from rotavg_ros.intake.pose_distance import equal_within_rounding, pose_distance
from rotavg_ros.intake.stamps import SECOND_NS

# Two measurements of the same few steps differ by no more than these.
_MAX_ROTATION_ERROR_RAD = math.radians(5)
_MAX_POSITION_ERROR_PER_M = 0.1  # metres per metre of path
# A sliding window may stamp a refined step as it sends it, up to this long after the newest step.
_MAX_WINDOW_DELAY_NS = SECOND_NS


class NumberedEdge(NamedTuple):
    """An edge between two keys that differ only in their numbers, such as "kf_3" and "kf_4"."""

    series: str  # the text that the keys share: "kf_"
    older: int
    newer: int
    edge: Edge
    forward: bool  # whether the edge's source is the older keyframe

    @staticmethod
    def from_keys(edge: Edge, source: Key, target: Key) -> "NumberedEdge | None":
        """`source` and `target` are the edge's keys without a drive's prefix."""
        series, source_number = split_key(source)
        target_series, target_number = split_key(target)
        if series != target_series or source_number == target_number:
            return None
        if source_number < target_number:
            return NumberedEdge(series, source_number, target_number, edge, forward=True)
        return NumberedEdge(series, target_number, source_number, edge, forward=False)

    @property
    def older_T_newer(self) -> Poses:
        source_T_target = pose_of_edge(self.edge)
        return source_T_target if self.forward else source_T_target.inverse()


class StepChain:
    def __init__(self) -> None:
        self._step_to: dict[int, NumberedEdge] = {}  # by the number of its newer keyframe
        self._step_ends: list[int] = []  # those numbers, sorted
        self._keyframe_numbers: set[int] = set()
        self._forgotten = range(0)

    def add(self, new: NumberedEdge) -> None:
        self._keyframe_numbers.update((new.older, new.newer))
        stored = self._step_to.get(new.newer)
        if stored is None:
            insort(self._step_ends, new.newer)
        if stored is None or new.older > stored.older:
            self._step_to[new.newer] = new

    def forget(self, numbers: set[int]) -> None:
        """The first steps stay, since a front-end that starts again retraces those."""
        first_ends = self._step_ends[:NEAR_SPAN]
        numbers = {number for number in numbers if number > first_ends[-1]} if first_ends else set()
        if numbers:
            every = [*numbers, *self._forgotten[:1], *self._forgotten[-1:]]
            self._forgotten = range(min(every), max(every) + 1)
            self._keyframe_numbers -= numbers
            self._step_ends = [end for end in self._step_ends if end not in numbers]
            for number in numbers:
                self._step_to.pop(number, None)

    def may_have(self, new: NumberedEdge) -> bool:
        """Whether a step with these keys would be here, had it come before."""
        return not self.is_past_end(new) and new.newer not in self._forgotten

    def stored_copy(self, new: NumberedEdge) -> Edge | None:
        """The stored step that `new` repeats, give or take a file's rounding."""
        stored = self._step_to.get(new.newer)
        if stored is None or stored.older != new.older:
            return None
        return stored.edge if _same_measurement(stored, new) else None

    def is_at_start(self, new: NumberedEdge) -> bool:
        """Whether it ends no later than the first step."""
        return new.newer <= self._step_ends[0]

    def is_past_end(self, new: NumberedEdge) -> bool:
        """Whether it ends later than the last step."""
        return not self._step_ends or new.newer > self._step_ends[-1]

    def is_near_edge(self, new: NumberedEdge) -> bool:
        """Whether it spans too few keyframes to be a loop."""
        return self._index_of(new.newer) - self._index_of(new.older) <= NEAR_SPAN

    def is_retraced_by(self, new: NumberedEdge) -> bool:
        """Whether `new` looks like a step between keys that already have their steps."""
        if self.is_past_end(new) or not self.is_near_edge(new):
            return False
        stored = self._step_at_or_after(new.newer)
        if stored.older >= new.newer:
            return self._retraces_lost_start(new, stored)
        if not self.is_near_edge(stored):
            return False
        if stored.older == new.older:
            return True
        # Between two known keyframes, another pair is just a near edge.
        joins_known_keyframes = stored.newer == new.newer and new.older in self._keyframe_numbers
        return not joins_known_keyframes

    def is_in_sliding_window(self, new: NumberedEdge) -> bool:
        """Whether it is so recent that the front-end may be refining its own step."""
        if len(self._step_ends) - self._index_of(new.newer) > NEAR_SPAN:
            return False
        last_step = self._step_to[self._step_ends[-1]]
        last_ns = last_step.edge.stamp_ns or 0
        return (new.edge.stamp_ns or 0) <= last_ns + _MAX_WINDOW_DELAY_NS

    def matches_stamp(self, new: NumberedEdge) -> bool:
        """Whether its stamp is the one that its newer keyframe has here, or would have."""
        stored = self._step_at_or_after(new.newer)
        stamp_ns = new.edge.stamp_ns
        if stamp_ns is None or stored.edge.stamp_ns is None:
            return False
        if stored.newer == new.newer:
            return stamp_ns == stored.edge.stamp_ns
        previous = self._step_to.get(stored.older)
        previous_ns = previous.edge.stamp_ns if previous else None
        return (previous_ns or 0) <= stamp_ns <= stored.edge.stamp_ns

    def contradicts(self, new_steps: Sequence[NumberedEdge]) -> bool:
        """Whether consecutive steps lead elsewhere than the stored ones between the same keys."""
        while new_steps and new_steps[-1].newer not in self._step_to:
            new_steps = new_steps[:-1]
        stored_steps = self._stored_steps_along(new_steps)
        if not stored_steps:
            return False
        common_start = stored_steps[0].older
        new_motions = [step.older_T_newer for step in new_steps if step.older >= common_start]
        stored_motions = [step.older_T_newer for step in stored_steps]
        return _lead_to_different_poses(new_motions, stored_motions)

    def _stored_steps_along(self, new_steps: Sequence[NumberedEdge]) -> list[NumberedEdge]:
        """The stored path from the earliest keyframe that it shares with them to their end."""
        if not new_steps:
            return []
        new_starts = {step.older for step in new_steps}
        backwards: list[NumberedEdge] = []
        number = new_steps[-1].newer
        while number > new_steps[0].older and number in self._step_to:
            step = self._step_to[number]
            backwards.append(step)
            number = step.older
        while backwards and backwards[-1].older not in new_starts:
            backwards.pop()
        return backwards[::-1]

    def _retraces_lost_start(self, new: NumberedEdge, next_step: NumberedEdge) -> bool:
        """The drive's first messages may have been lost. If so, `new` lies just before the first
        stored step by its keys, but after it in time."""
        keys_per_step = next_step.newer - next_step.older
        just_before = next_step.older - new.newer <= NEAR_SPAN * keys_per_step
        stamped_later = (new.edge.stamp_ns or 0) > (next_step.edge.stamp_ns or math.inf)
        return just_before and stamped_later and self.is_at_start(new)

    def _step_at_or_after(self, number: int) -> NumberedEdge:
        """The first step that ends at or after a keyframe, or else the last step."""
        index = min(self._index_of(number), len(self._step_ends) - 1)
        return self._step_to[self._step_ends[index]]

    def _index_of(self, number: int) -> int:
        """How many steps end before a keyframe."""
        return bisect_left(self._step_ends, number)


def _same_measurement(a: NumberedEdge, b: NumberedEdge) -> bool:
    same_numbers = a.edge.quat_xyzw == b.edge.quat_xyzw and a.edge.translation == b.edge.translation
    if same_numbers and a.forward == b.forward:  # The usual case, and far cheaper to test.
        return True
    return equal_within_rounding(a.older_T_newer, b.older_T_newer)


def _lead_to_different_poses(motions: Sequence[Poses], others: Sequence[Poses]) -> bool:
    error = pose_distance(reduce(matmul, motions), reduce(matmul, others))
    if error.radians > _MAX_ROTATION_ERROR_RAD:
        return True
    tolerance_m = _MAX_POSITION_ERROR_PER_M * min(_path_length(motions), _path_length(others))
    # Rotation-only edges have no length, and so no position to compare.
    return tolerance_m > 0 and error.metres > tolerance_m


def _path_length(motions: Sequence[Poses]) -> float:
    return sum(math.hypot(*motion.t) for motion in motions)
