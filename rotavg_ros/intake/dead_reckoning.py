"""Where the front-end believes each keyframe to be: its odom pose.

Steps are composed from a root, which is a keyframe that no step leads to:

    odom_T_key = odom_T_root  root_T_key

A root's origin is its own odom pose. That is a guess until the front-end reports the pose of any
keyframe that hangs from it. Later reports change odom_T_root, and leave the origin as it is.
"""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Edge, Key, pose_of_edge
from rotavg_ros.core.measurements.edge_table import NEAR_SPAN
from rotavg_ros.core.measurements.ordering import split_key
from rotavg_ros.intake.stamps import SECOND_NS

# After a longer silence, a new root is a restart of the front-end, and not just lost tracking.
_MAX_TRACKING_LOSS_NS = 10 * SECOND_NS
# While tracking is lost, keys may count up this many times as fast as they did before.
_MAX_KEY_RATE_RATIO = 2


class _Placement(NamedTuple):
    root: Key
    root_T_key: Poses
    span: float  # of the edge that placed it: the difference of its keys' numbers, or infinity


class _RecentKeyframe(NamedTuple):
    key: Key
    stamp_ns: int | None


class DeadReckoning:
    def __init__(self) -> None:
        self.origins: dict[Key, Poses] = {}  # by root
        self.changed_roots: list[Key] = []  # those whose origin is new
        self._guessed_roots: set[Key] = set()
        self._odom_T_root: dict[Key, Poses] = {}
        self._placements: dict[Key, _Placement] = {}
        self._recent: deque[_RecentKeyframe] = deque(maxlen=NEAR_SPAN)
        self.just_resumed = False  # Then the next root does not continue from the last keyframe.

    def odom_pose(self, key: Key) -> Poses:
        placement = self._placements.get(key)
        if placement is None:
            return self.origins[key]
        return self._odom_T_root[placement.root] @ placement.root_T_key

    def origin_is_guessed(self, root: Key) -> bool:
        return root in self._guessed_roots

    def pop_changed_origins(self) -> dict[Key, Poses]:
        """Those that have changed since the last call."""
        roots = self.changed_roots
        self.changed_roots = []
        return {root: self.origins[root] for root in roots}

    def mark_resumed(self) -> None:
        """All so far came from a state file."""
        self.changed_roots = []
        self.just_resumed = True

    def note_origin(self, key: Key) -> None:
        """Stored edges will begin at this keyframe, although it is no root here."""
        self.origins[key] = self.odom_pose(key)
        self.changed_roots.append(key)

    def forget(self, keys: Iterable[Key]) -> None:
        """Those that hang from them keep their poses."""
        for key in keys:
            self._placements.pop(key, None)

    def set_odom_pose(self, key: Key, odom_T_key: Poses) -> None:
        """Follow the front-end's report. A keyframe that no edge has brought yet will be a root."""
        placement = self._placements.get(key)
        if placement is None:
            self.origins[key] = odom_T_key
            return
        root = placement.root
        self._odom_T_root[root] = odom_T_key @ placement.root_T_key.inverse()
        if root in self._guessed_roots:
            self._guessed_roots.remove(root)
            self.origins[root] = self._odom_T_root[root]
            self.changed_roots.append(root)

    def add(self, edge: Edge) -> None:
        span = _span(edge)
        parent, child = _older_and_newer(edge)
        if parent not in self._placements:
            if child in self._placements:
                parent, child = child, parent
            else:
                # No edge is shorter than 0, so none will take this root's place.
                self._add_root(parent, edge, placement_span=0)

        if child in self._placements:
            # A loop may bring a keyframe before its step does. The shorter edge is the step.
            if span < self._placements[child].span:
                self._place(child, parent, edge, span)
        elif self._is_root_brought_by_loop(child, parent, edge):
            self._add_root(child, edge, placement_span=span)
        else:
            self._place(child, parent, edge, span)
            self._add_recent(child, edge.stamp_ns)

    def _is_root_brought_by_loop(self, child: Key, parent: Key, edge: Edge) -> bool:
        is_loop = all(recent.key != parent for recent in reversed(self._recent))
        if not is_loop:
            return False
        return child in self.origins or not self._continues_odom_frame(child, edge)

    def _place(self, child: Key, parent: Key, edge: Edge, span: float) -> None:
        root, root_T_parent, _ = self._placements[parent]
        source_T_target = pose_of_edge(edge)
        parent_T_child = source_T_target if parent == edge.source else source_T_target.inverse()
        self._placements[child] = _Placement(root, root_T_parent @ parent_T_child, span)

    def _add_root(self, root: Key, edge: Edge, placement_span: float) -> None:
        if root not in self.origins:
            self.origins[root] = self._guess_origin(root, edge)
            self._guessed_roots.add(root)
        self._odom_T_root[root] = self.origins[root]
        self._placements[root] = _Placement(root, ORIGIN, placement_span)
        self.changed_roots.append(root)
        self._add_recent(root, stamp_ns=None)

    def _add_recent(self, key: Key, stamp_ns: int | None) -> None:
        self._recent.append(_RecentKeyframe(key, stamp_ns))
        self.just_resumed = False

    def _guess_origin(self, root: Key, edge: Edge) -> Poses:
        """After lost tracking the odom frame continues; after a restart it begins at the root."""
        if self._continues_odom_frame(root, edge):
            return self.odom_pose(self._recent[-1].key)
        return ORIGIN

    def _continues_odom_frame(self, key: Key, edge: Edge) -> bool:
        """Whether the clock and the count of keys have run on together since the last keyframe."""
        if self.just_resumed or len(self._recent) < 2:
            return False
        second_last = self._recent[-2]
        last = self._recent[-1]
        elapsed_ns = _elapsed_ns(last.stamp_ns, edge.stamp_ns)
        if not 0 <= elapsed_ns <= _MAX_TRACKING_LOSS_NS:
            return False

        second_last_series, second_last_number = split_key(second_last.key)
        last_series, last_number = split_key(last.key)
        series, number = split_key(key)
        keys_are_uncounted = second_last_series != last_series and _span(edge) == math.inf
        if keys_are_uncounted:
            return True
        if series != last_series:
            return False

        period_ns = _elapsed_ns(second_last.stamp_ns, last.stamp_ns)
        missed_keyframes = elapsed_ns / period_ns if period_ns > 0 else 0
        keys_per_step = abs(last_number - second_last_number)
        max_advance = keys_per_step * (NEAR_SPAN + _MAX_KEY_RATE_RATIO * missed_keyframes)
        return 0 < number - last_number <= max_advance


def _span(edge: Edge) -> float:
    """The difference of its keys' numbers; infinite if they are not of one series."""
    source_series, source_number = split_key(edge.source)
    target_series, target_number = split_key(edge.target)
    return abs(target_number - source_number) if source_series == target_series else math.inf


def _older_and_newer(edge: Edge) -> tuple[Key, Key]:
    """Its keys by their numbers; source first if they are not of one series."""
    source_series, source_number = split_key(edge.source)
    target_series, target_number = split_key(edge.target)
    if source_series == target_series and source_number > target_number:
        return edge.target, edge.source
    return edge.source, edge.target


def _elapsed_ns(start_ns: int | None, end_ns: int | None) -> int:
    """Zero if a stamp is missing."""
    return end_ns - start_ns if start_ns and end_ns else 0
