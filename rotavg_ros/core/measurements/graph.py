"""The growing pose graph: what was received, and nothing that was solved."""

import threading
from itertools import chain

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.ordering import keyframe_order, split_key
from rotavg_ros.core.measurements.table import NEAR_GAP, Edges

NO_STAMP = -(2**63)
_ZERO = (0.0, 0.0, 0.0)
_BLOCK = 2048  # edges that stay in the cache while their fields are read
# Identity as a covariance, and as g2o's information with and without its factor of four.
_PLACEHOLDERS = {np.diag([t] * 3 + [r] * 3).tobytes() for t in (0.0, 1.0) for r in (0.25, 1.0, 4.0)}


class _Table:
    """Arrays that grow along their last axis, and are filled from Python rows on demand."""

    def __init__(self) -> None:
        self.size = 0
        self._arrays: list[np.ndarray] = []

    def append(self, *parts: np.ndarray, room: int = 0) -> None:
        end = self.size + parts[0].shape[-1]
        if not self._arrays or end > self._arrays[0].shape[-1]:
            room = max(end + end // 2, room)
            grown = [np.empty((*part.shape[:-1], room), part.dtype) for part in parts]
            for new, old in zip(grown, self._arrays, strict=False):
                new[..., : self.size] = old[..., : self.size]
            self._arrays = grown
        for array, part in zip(self._arrays, parts, strict=True):
            array[..., self.size : end] = part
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
        self.first_edge: list[int] = []  # the edge that brought each keyframe; -1 for a root
        self.edges: list[Edge] = []
        self.sources: list[int] = []
        self.targets: list[int] = []
        self.components = 0
        # Each is the number of edges up to and including the last one of its kind.
        self.last_cycle = self.last_loop = self.last_join = 0
        self._came_by_loop = False  # the newest keyframe; then its odometry closes the loop
        self._leader: list[int] = []  # union-find over components
        self._first_on_pair: dict[int, Edge] = {}
        self._others_on_pair: set[tuple[object, ...]] = set()
        self._series: dict[str, int] = {}
        self._edge_table, self._key_table = _Table(), _Table()
        self._table_lock = threading.Lock()

    def add(self, edge: Edge, max_keyframes: int, max_edges: int) -> bool:
        """Store an edge, unless it repeats one."""
        source, target = self.index.get(edge.source), self.index.get(edge.target)
        full = len(self.edges) >= max_edges
        closes = source is not None and target is not None
        if source is None or target is None:
            if full:
                raise _too_many("edges", max_edges)
            self._add_keyframes(edge, max_keyframes)
            source, target = self.index[edge.source], self.index[edge.target]
        pair = source << 32 | target if source < target else target << 32 | source
        first, signature = self._first_on_pair.get(pair), None
        if first is not None:
            signature = pair, _signature(edge, source > target)
            turned = self.index[first.source] > self.index[first.target]
            if signature in self._others_on_pair or signature[1] == _signature(first, turned):
                return False
        if full:
            raise _too_many("edges", max_edges)
        if signature is None:
            self._first_on_pair[pair] = edge
        else:
            self._others_on_pair.add(signature)
        if self._leader[source] != self._leader[target]:
            self._join(source, target)
        self.sources.append(source)
        self.targets.append(target)
        self.edges.append(edge)
        far = abs(source - target) > NEAR_GAP
        if closes:
            self.last_cycle = len(self.edges)
            if far or self._came_by_loop:
                self.last_loop = self.last_cycle
        else:
            self._came_by_loop = far
        return True

    def add_closing(self, edges: list[Edge], max_edges: int) -> bool:
        """Store them all in one go, if each just joins two keyframes of the one component anew."""
        if self.components != 1 or len(self.edges) + len(edges) > max_edges:
            return False
        try:
            sources = [self.index[edge.source] for edge in edges]
            targets = [self.index[edge.target] for edge in edges]
        except (KeyError, AttributeError):
            return False
        i, j = np.array(sources, np.int64), np.array(targets, np.int64)
        pairs = (np.minimum(i, j) << 32 | np.maximum(i, j)).tolist()
        new = dict(zip(pairs, edges, strict=True))
        if len(new) < len(edges) or not self._first_on_pair.keys().isdisjoint(pairs):
            return False
        loops = np.flatnonzero((np.abs(i - j) > NEAR_GAP) | self._came_by_loop)
        before = len(self.edges)
        self._first_on_pair |= new
        self.sources += sources
        self.targets += targets
        self.edges += edges
        self.last_cycle = len(self.edges)
        if len(loops):
            self.last_loop = before + int(loops[-1]) + 1
        return True

    def _add_keyframes(self, edge: Edge, max_keyframes: int) -> None:
        new = [key for key in (edge.source, edge.target) if key not in self.index]
        if len(self.keys) + len(new) > max_keyframes:
            raise _too_many("keyframes", max_keyframes)
        if len(new) == 2:
            self.components += 1
            (text, number), (other_text, other_number) = map(split_key, new)
            if text == other_text and number > other_number:
                new.reverse()
        for key in new:
            last = key is new[-1]
            other = self.index.get(edge.source if key == edge.target else edge.target)
            self._leader.append(len(self.keys) if other is None else self._leader[other])
            self.first_edge.append(len(self.edges) if last else -1)
            self.stamps.append(edge.stamp_ns if last and edge.stamp_ns is not None else NO_STAMP)
            self.index[key] = len(self.keys)
            self.keys.append(key)

    def _join(self, source: int, target: int) -> None:
        leader, roots = self._leader, []
        for vertex in (source, target):
            while leader[vertex] != vertex:
                leader[vertex] = leader[leader[vertex]]
                vertex = leader[vertex]
            roots.append(vertex)
        if roots[0] != roots[1]:
            self.components, self.last_join = self.components - 1, len(self.edges) + 1
        for vertex in (source, target, *roots):
            leader[vertex] = min(roots)

    def root_of(self, vertex: int) -> int:
        """The first keyframe of its component."""
        while self._leader[vertex] != vertex:
            vertex = self._leader[vertex]
        return vertex

    def chain_start(self, first: int, last: int) -> int:
        """From which keyframe, `first` or later, each up to `last` came by a step."""
        while last > first and (row := self.first_edge[last]) >= 0:
            if abs(self.sources[row] - self.targets[row]) != 1:
                break
            last -= 1
        return last

    def arrays(self, count: int) -> Edges:
        """The first `count` edges."""
        with self._table_lock:
            done = self._edge_table.size
            for first in range(done, max(count, 1), _BLOCK):
                rows = slice(first, min(first + _BLOCK, count))
                ends = (np.array(end[rows], np.intp) for end in (self.sources, self.targets))
                new = _as_arrays(self.edges[rows]).between(*ends)
                self._edge_table.append(*new.columns, room=count)
            return Edges(*self._edge_table.first(count))

    def timeline(self, count: int, edges: Edges) -> tuple[np.ndarray, np.ndarray]:
        """The order of the first `count` keyframes, and their stamps in that order."""
        with self._table_lock:
            done = self._key_table.size
            if count > done:
                texts, numbers = zip(*map(split_key, self.keys[done:count]), strict=True)
                self._key_table.append(
                    np.array([self._series.setdefault(text, len(self._series)) for text in texts]),
                    np.array([min(max(n - 2**62, -(2**63)), 2**63 - 1) for n in numbers], np.int64),
                    np.array(self.stamps[done:count], np.int64),
                )
            series, numbers_column, stamps = self._key_table.first(count)
        stamps = _fill_stamps(stamps)
        order = keyframe_order(edges.i, edges.j, series, numbers_column, stamps)
        return order, stamps[order]


def is_placeholder(covariance: np.ndarray) -> bool:
    return (covariance + 0.0).tobytes() in _PLACEHOLDERS


def _too_many(what: str, limit: int) -> RotavgError:
    return RotavgError(f"too many {what}: the limit is {limit} (max_{what})")


def repeats(edge: Edge, other: Edge) -> bool:
    """For two edges between the same keyframes."""
    return _signature(edge, edge.source != other.source) == _signature(other, False) or (
        _signature(edge, False) == _signature(other, edge.source != other.source)
    )


def _signature(edge: Edge, turned: bool) -> tuple[object, ...]:
    """What is the same for an edge, its reverse and its negated quaternion."""
    x, y, z, w = edge.quat_xyzw
    shift = edge.translation or _ZERO
    if turned:
        pose = Poses(np.array(edge.quat_xyzw), np.array(shift)).inverse()
        x, y, z, shift = -x, -y, -z, tuple(pose.t.tolist())
    quat = [round(value * 1e9) for value in (w, x, y, z)]
    sign = 1 if quat > [0, 0, 0, 0] else -1
    return edge.translation is None, *(sign * v for v in quat), *(round(v * 1e7) for v in shift)


def _as_arrays(edges: list[Edge]) -> Edges:
    count = len(edges)
    given, best_rotation, covariance = np.zeros((2, count)), np.zeros(count), np.full(count, None)
    distinct = {id(edge.covariance): edge.covariance for edge in edges}
    informative = {
        identity
        for identity, matrix in distinct.items()
        if matrix is not None and not is_placeholder(matrix)
    }
    rows = (
        [k for k in range(count) if id(edges[k].covariance) in informative] if informative else []
    )
    for row in rows:
        covariance[row] = edges[row].covariance
    if rows:
        diagonals = np.array([matrix.diagonal() for matrix in covariance[rows]])
        given[:, rows] = np.minimum(diagonals, 1e30).reshape(-1, 2, 3).mean(axis=2).T[::-1]
        given[given < 1e-40] = 0
        best_rotation[rows] = diagonals[:, 3:].min(axis=1)

    def columns(values: list[tuple[float, ...]], size: int) -> np.ndarray:
        return np.fromiter(chain.from_iterable(values), float, count * size).reshape(-1, size).T

    unset = np.zeros(count, np.intp)
    return Edges(
        i=unset,
        j=unset,
        i_R_j=columns([edge.quat_xyzw for edge in edges], 4),
        i_t_j=columns([edge.translation or _ZERO for edge in edges], 3),
        metric=np.array([edge.translation is not None for edge in edges], bool),
        flipped=np.zeros(count, bool),
        given=given,
        best_rotation=best_rotation,
        covariance=covariance,
        doubt=np.zeros((2, count)),
        forced=np.zeros(count, bool),
    )


def _fill_stamps(stamps: np.ndarray) -> np.ndarray:
    """No edge carries the time of a component's first keyframe: put it a step before the next."""
    missing = stamps == NO_STAMP
    if missing.all():
        return stamps
    filled = np.maximum.accumulate(stamps)
    filled = np.where(missing, np.maximum(filled, 0), stamps)
    for k in np.flatnonzero(missing[:-1] & ~missing[1:]).tolist():
        after = int(stamps[k + 1])
        step = int(filled[k + 2]) - after if k + 2 < len(stamps) else 1
        earliest = int(filled[k - 1]) + 1 if k else 0
        filled[k] = min(max(after - max(step, 1), earliest), max(after - 1, 0))
    return filled
