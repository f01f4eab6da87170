"""The growing pose graph: what was received, and nothing that was solved."""

import threading

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.edge_table import NEAR_SPAN, EdgeTable
from rotavg_ros.core.measurements.ordering import keyframe_order, split_key
from rotavg_ros.core.measurements.repeats import signature

NO_STAMP = -(2**63)
_BLOCK = 2048  # edges that stay in the cache while their fields are read


class _GrowingArrays:
    """Arrays that grow together along their last axis."""

    def __init__(self) -> None:
        self.size = 0
        self._arrays: list[np.ndarray] = []

    def append(self, *pieces: np.ndarray, room: int = 0) -> None:
        end = self.size + pieces[0].shape[-1]
        if not self._arrays or end > self._arrays[0].shape[-1]:
            room = max(end + end // 2, room)
            grown = [np.empty((*piece.shape[:-1], room), piece.dtype) for piece in pieces]
            for new, old in zip(grown, self._arrays, strict=False):
                new[..., : self.size] = old[..., : self.size]
            self._arrays = grown
        for array, piece in zip(self._arrays, pieces, strict=True):
            array[..., self.size : end] = piece
        self.size = end

    def first(self, count: int) -> list[np.ndarray]:
        return [array[..., :count] for array in self._arrays]


class Graph:
    """Keyframes, numbered as they arrive, and edges. Nothing is ever changed or removed.

    One thread at a time may `add`, while any others read what was there before.
    """

    def __init__(self) -> None:
        self.index: dict[Key, int] = {}
        self.keys: list[Key] = []
        self.stamps: list[int] = []
        self.first_edge: list[int] = []  # that brought each keyframe; -1 for a component's first
        self.edges: list[Edge] = []
        self.sources: list[int] = []
        self.targets: list[int] = []
        self.components = 0
        # Each is the number of edges up to and including the last one of its sort.
        self.last_cycle = self.last_loop = self.last_join = 0
        self._newest_came_by_loop = False  # Then it is its odometry that closes the loop.
        self._union_find: list[int] = []  # for each keyframe, an earlier one of its component
        self._first_on_pair: dict[int, Edge] = {}
        self._others_on_pair: set[tuple[object, ...]] = set()
        self._series: dict[str, int] = {}  # a number for each text that keys begin with
        self._edge_arrays, self._key_arrays = _GrowingArrays(), _GrowingArrays()
        self._arrays_lock = threading.Lock()

    def add(self, edge: Edge, max_keyframes: int, max_edges: int) -> bool:
        """Store an edge, unless it repeats one."""
        source, target = self.index.get(edge.source), self.index.get(edge.target)
        is_full = len(self.edges) >= max_edges
        closes_cycle = True
        if source is None or target is None:
            if is_full:
                raise _too_many("edges", max_edges)
            self._add_keyframes(edge, max_keyframes)
            source, target = self.index[edge.source], self.index[edge.target]
            closes_cycle = False

        pair = source << 32 | target if source < target else target << 32 | source
        if pair in self._first_on_pair:
            if not self._add_to_pair(pair, edge, is_full):
                return False
        elif not is_full:
            self._first_on_pair[pair] = edge
        if is_full:
            raise _too_many("edges", max_edges)

        if self._union_find[source] != self._union_find[target]:
            self._join(source, target)
        self.sources.append(source)
        self.targets.append(target)
        self.edges.append(edge)
        is_long = abs(source - target) > NEAR_SPAN
        if closes_cycle:
            self.last_cycle = len(self.edges)
            if is_long or self._newest_came_by_loop:
                self.last_loop = self.last_cycle
        else:
            self._newest_came_by_loop = is_long
        return True

    def first_of_component(self, keyframe: int) -> int:
        while self._union_find[keyframe] != keyframe:
            keyframe = self._union_find[keyframe]
        return keyframe

    def chain_start(self, first: int, last: int) -> int:
        """From which keyframe, `first` or later, each up to `last` came by a step."""
        while last > first:
            row = self.first_edge[last]
            if row < 0 or abs(self.sources[row] - self.targets[row]) != 1:
                break
            last -= 1
        return last

    def table(self, count: int) -> EdgeTable:
        """The first `count` edges."""
        with self._arrays_lock:
            for first in range(self._edge_arrays.size, max(count, 1), _BLOCK):
                rows = slice(first, min(first + _BLOCK, count))
                sources = np.array(self.sources[rows], np.intp)
                targets = np.array(self.targets[rows], np.intp)
                new = EdgeTable.of(self.edges[rows], sources, targets)
                self._edge_arrays.append(*new.arrays, room=count)
            return EdgeTable(*self._edge_arrays.first(count))

    def timeline(self, count: int, edges: EdgeTable) -> tuple[np.ndarray, np.ndarray]:
        """The order in which the first `count` keyframes were taken, and their stamps in it."""
        with self._arrays_lock:
            done = self._key_arrays.size
            if count > done:
                texts, numbers = zip(*map(split_key, self.keys[done:count]), strict=True)
                self._key_arrays.append(
                    np.array([self._series.setdefault(text, len(self._series)) for text in texts]),
                    np.array([_as_int64(number) for number in numbers], np.int64),
                    np.array(self.stamps[done:count], np.int64),
                )
            series, key_numbers, stamps = self._key_arrays.first(count)
        stamps = _with_missing_stamps(stamps)
        order = keyframe_order(edges.i, edges.j, series, key_numbers, stamps)
        return order, stamps[order]

    def _add_to_pair(self, pair: int, edge: Edge, is_full: bool) -> bool:
        """For a pair of keyframes that has an edge already. False if this one is a repeat."""
        own = self._signature(edge)
        first = self._signature(self._first_on_pair[pair])
        if own == first or (pair, own) in self._others_on_pair:
            return False
        if not is_full:
            self._others_on_pair.add((pair, own))
        return True

    def _signature(self, edge: Edge) -> tuple[object, ...]:
        return signature(edge, reverse=self.index[edge.source] > self.index[edge.target])

    def _add_keyframes(self, edge: Edge, max_keyframes: int) -> None:
        new = [key for key in (edge.source, edge.target) if key not in self.index]
        if len(self.keys) + len(new) > max_keyframes:
            raise _too_many("keyframes", max_keyframes)
        if len(new) == 2:
            self.components += 1
            (text, number), (other_text, other_number) = map(split_key, new)
            if text == other_text and number > other_number:
                new.reverse()
            self._add_keyframe(new[0], len(self.keys), first_edge=-1, stamp_ns=None)
        other_end = self.index[edge.source if new[-1] == edge.target else edge.target]
        self._add_keyframe(new[-1], self._union_find[other_end], len(self.edges), edge.stamp_ns)

    def _add_keyframe(
        self, key: Key, component: int, first_edge: int, stamp_ns: int | None
    ) -> None:
        self._union_find.append(component)
        self.first_edge.append(first_edge)
        self.stamps.append(NO_STAMP if stamp_ns is None else stamp_ns)
        self.index[key] = len(self.keys)
        self.keys.append(key)

    def _join(self, source: int, target: int) -> None:
        earlier, firsts = self._union_find, []
        for keyframe in (source, target):
            while earlier[keyframe] != keyframe:
                earlier[keyframe] = earlier[earlier[keyframe]]  # path halving
                keyframe = earlier[keyframe]
            firsts.append(keyframe)
        if firsts[0] != firsts[1]:
            self.components -= 1
            self.last_join = len(self.edges) + 1
        for keyframe in (source, target, *firsts):
            earlier[keyframe] = min(firsts)


def _too_many(what: str, limit: int) -> RotavgError:
    return RotavgError(f"too many {what}: the limit is {limit} (max_{what})")


def _as_int64(number: int) -> int:
    """Shifted, so that negative keys and GTSAM's 64-bit symbols both keep their order."""
    return min(max(number - 2**62, -(2**63)), 2**63 - 1)


def _with_missing_stamps(stamps: np.ndarray) -> np.ndarray:
    """No edge carries the time of a component's first keyframe: put it a step before the next."""
    missing = stamps == NO_STAMP
    if missing.all():
        return stamps
    latest_so_far = np.maximum(np.maximum.accumulate(stamps), 0)
    filled = np.where(missing, latest_so_far, stamps)
    for k in np.flatnonzero(missing[:-1] & ~missing[1:]).tolist():
        following = int(stamps[k + 1])
        period = int(filled[k + 2]) - following if k + 2 < len(stamps) else 1
        earliest = int(filled[k - 1]) + 1 if k else 0
        latest = max(following - 1, 0)
        filled[k] = min(max(following - max(period, 1), earliest), latest)
    return filled
