"""Assigns each edge to a drive, and gives it that drive's keys.

A key that comes again may be a replay, a further measurement, or a front-end that has restarted.
Steps that retrace stored ones, one after another, at other times or to other places, belong to a
new drive. They are held back until that is clear.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rotavg_ros.core.measurements.edge import Edge, Key, rekeyed
from rotavg_ros.core.measurements.edge_table import NEAR_SPAN
from rotavg_ros.core.measurements.ordering import split_key
from rotavg_ros.intake.drive_keys import FIRST_DRIVE, key_in_drive, split_drive
from rotavg_ros.intake.step_chain import NumberedEdge, StepChain

# Retracing steps in a row that show a restart. Fewer may be better measurements of old steps.
_STEPS_FOR_RESTART = 3
_STEPS_FOR_RESTART_AT_FLUSH = 2  # One fewer, because the next step may never come.
_MAX_HELD_EDGES = 200  # per series; it bounds how long an undecided restart delays the graph


class _KeyNumbers(NamedTuple):
    older: int
    newer: int


@dataclass
class _Series:
    """The keys that share a text, such as one robot's. Each series restarts on its own."""

    drive: int = FIRST_DRIVE  # the present one
    chains: defaultdict[int, StepChain] = field(default_factory=lambda: defaultdict(StepChain))
    just_resumed: bool = False  # Nothing new has come since the state file was read.
    held_steps: list[NumberedEdge] = field(default_factory=list)  # consecutive, maybe a new drive
    held_edges: list[Edge] = field(default_factory=list)  # those, and other edges to their keys
    replayed: dict[_KeyNumbers, Edge] = field(default_factory=dict)  # since the replay began

    @property
    def chain(self) -> StepChain:
        """That of the present drive."""
        return self.chains[self.drive]

    def may_begin_restart(self, new: NumberedEdge) -> bool:
        if not self.chain.is_retraced_by(new):
            return False
        return not self.chain.is_in_sliding_window(new) or self._starts_over_after_resume(new)

    def is_next_held_step(self, new: NumberedEdge) -> bool:
        if new.older != self.held_steps[-1].newer or not self._may_be_held(new):
            return False
        return self.chain.is_past_end(new) or self.chain.is_retraced_by(new)

    def branches_from_held_steps(self, new: NumberedEdge) -> bool:
        starts_among_them = self.held_steps[0].older <= new.older < self.held_steps[-1].newer
        return starts_among_them and self._may_be_held(new)

    def held_steps_show_restart(self, min_steps: int) -> bool:
        if self._starts_over_after_resume(self.held_steps[0]):
            return True
        if len(self.held_steps) < min_steps:
            return False
        at_other_times = not any(self.chain.matches_stamp(step) for step in self.held_steps)
        return at_other_times or self.chain.contradicts(self.held_steps)

    def replayed_up_to(self, number: int) -> list[Edge]:
        """The replayed edges that lead to a keyframe; none if the replay did not reach it."""
        if not any(keys.newer == number for keys in self.replayed):
            return []
        return [edge for keys, edge in self.replayed.items() if keys.newer <= number]

    def _starts_over_after_resume(self, new: NumberedEdge) -> bool:
        return self.just_resumed and self.chain.is_at_start(new)

    def _may_be_held(self, new: NumberedEdge) -> bool:
        if len(self.held_edges) >= _MAX_HELD_EDGES:
            return False
        return self.chain.is_near_edge(new) and self.chain.stored_copy(new) is None


class _SeriesDrive(NamedTuple):
    series: _Series
    drive: int


class DriveAssigner:
    """`assign`, `assign_graph` and `flush` return the edges to store now, under graph keys."""

    def __init__(self, warn: Callable[[str], None], stored: Iterable[Edge] = ()) -> None:
        self._warn = warn
        self._drive_count = FIRST_DRIVE
        self._graph_keys: set[Key] = set()
        self._series: dict[str, _Series] = {}
        self._undecided: dict[str, _Series] = {}  # those that hold edges back
        for edge in stored:
            extended = self._record(edge)
            if extended is not None:
                extended.series.drive = extended.drive
                extended.series.just_resumed = True

    @property
    def held_edge_count(self) -> int:
        undecided = self._undecided.copy()  # The diagnostics ask from another thread.
        return sum(len(series.held_edges) for series in undecided.values())

    def assign(self, edge: Edge) -> list[Edge]:
        new = _numbered_without_drive(edge)
        if new is None or new.series not in self._series:
            return self._hold_or_accept(edge)
        series = self._series[new.series]
        if not series.held_steps:
            return self._assign_numbered(series, new)
        if series.is_next_held_step(new):
            return self._hold_step(series, new)
        if series.branches_from_held_steps(new):
            series.held_edges.append(edge)
            return []
        released = self._release(series)
        return released + self._assign_numbered(series, new)

    def assign_graph(self, steps: Sequence[Edge], loops: Sequence[Edge]) -> list[Edge]:
        """For a front-end that sends its whole graph each time. Nothing need be held back."""
        numbered = [step for step in map(_numbered_without_drive, steps) if step is not None]
        if numbered and numbered[0].series in self._series:
            series = self._series[numbered[0].series]
            self._choose_drive_of_graph(series, numbered)
            steps = [series.chain.stored_copy(step) or step.edge for step in numbered]
        return [self._accept(edge) for edge in (*steps, *loops)]

    def flush(self) -> list[Edge]:
        """Decide on the held edges, because no more may come."""
        released: list[Edge] = []
        for series in list(self._undecided.values()):
            restart = series.held_steps_show_restart(_STEPS_FOR_RESTART_AT_FLUSH)
            released += self._release(series, restart=restart)
        return released

    def forget(self, graph_keys: set[Key]) -> None:
        self._graph_keys -= graph_keys
        numbers: defaultdict[tuple[str, int], set[int]] = defaultdict(set)  # by series and drive
        for key in graph_keys:
            drive, front_end_key = split_drive(key)
            text, number = split_key(front_end_key)
            numbers[text, drive or FIRST_DRIVE].add(number)
        for (text, drive), of_chain in numbers.items():
            if text in self._series and drive in self._series[text].chains:
                self._series[text].chains[drive].forget(of_chain)

    def graph_key(self, key: Key) -> Key:
        """A front-end's key is in its present drive, unless it names another."""
        drive, front_end_key = split_drive(key)
        if drive is None:
            series = self._series_of(key, self._series)
            return key_in_drive(series.drive, key) if series else key
        # "drive1/17" means 17, unless the front-end's own keys look like that.
        stored_without_prefix = front_end_key in self._graph_keys and key not in self._graph_keys
        return front_end_key if drive == FIRST_DRIVE and stored_without_prefix else key

    def _hold_or_accept(self, edge: Edge) -> list[Edge]:
        """An edge that says nothing about a restart waits only if one of its keys is undecided."""
        for key in (edge.source, edge.target):
            series = self._series_of(key, self._undecided)
            if series is not None:
                series.held_edges.append(edge)
                return self._release(series) if len(series.held_edges) > _MAX_HELD_EDGES else []
        return [self._accept(edge)]

    def _assign_numbered(self, series: _Series, new: NumberedEdge) -> list[Edge]:
        """For a series that holds nothing back."""
        stored = self._follow_replay(series, new)
        if stored is not None:
            return [stored]
        if series.may_begin_restart(new):
            return self._hold_step(series, new)
        if series.chain.is_past_end(new):
            series.just_resumed = False
            series.replayed = {}
        elif series.replayed:
            series.replayed[_KeyNumbers(new.older, new.newer)] = new.edge
        return [self._accept(new.edge)]

    def _follow_replay(self, series: _Series, new: NumberedEdge) -> Edge | None:
        """The stored step that `new` repeats. A drive's first step makes it the present drive."""
        for drive in (series.drive, *series.chains):
            chain = series.chains[drive]
            stored = chain.stored_copy(new)
            if stored is None:
                continue
            # Simulated drives share single steps by chance, so only a first one leads back.
            if chain.is_at_start(new):
                series.drive = drive
                series.replayed = {}
            if drive == series.drive:
                series.replayed[_KeyNumbers(new.older, new.newer)] = new.edge
                return stored
        return None

    def _choose_drive_of_graph(self, series: _Series, steps: Sequence[NumberedEdge]) -> None:
        """The drive that it repeats most; or a new one, if most steps differ even from that."""

        def count_repeats(drive: int) -> int:
            return sum(1 for step in steps if series.chains[drive].stored_copy(step))

        best_drive = max([series.drive, *series.chains], key=count_repeats)
        repeats = count_repeats(best_drive)
        comparable = [step for step in steps if series.chains[best_drive].may_have(step)]
        if repeats < len(comparable) / 2:
            self._begin_drive(series, steps[0].edge)
        elif repeats > 0:
            series.drive = best_drive

    def _hold_step(self, series: _Series, step: NumberedEdge) -> list[Edge]:
        self._undecided[step.series] = series
        series.held_steps.append(step)
        series.held_edges.append(step.edge)
        if series.held_steps_show_restart(_STEPS_FOR_RESTART):
            return self._release(series, restart=True)
        if len(series.held_steps) >= NEAR_SPAN:  # So many agree that they are further measurements.
            return self._release(series)
        return []

    def _release(self, series: _Series, *, restart: bool = False) -> list[Edge]:
        """Accept the held edges: into a new drive, or else into the present one."""
        edges = series.held_edges
        first_step = series.held_steps[0]
        del self._undecided[first_step.series]
        series.held_steps = []
        series.held_edges = []
        if restart:
            # A new drive may begin exactly as an old one did, and so have passed for a replay.
            edges = series.replayed_up_to(first_step.older) + edges
            self._begin_drive(series, edges[0])
        return [self._accept(edge) for edge in edges]

    def _begin_drive(self, series: _Series, first: Edge) -> None:
        self._drive_count += 1
        series.drive = self._drive_count
        series.just_resumed = False
        series.replayed = {}
        self._warn(
            f"the front-end has started again: it uses the keys {first.source} and {first.target} "
            f"anew. This is drive {self._drive_count}, and a loop to an earlier one names it, as "
            f"in drive1/{first.source}"
        )

    def _accept(self, edge: Edge) -> Edge:
        """Give an edge its graph keys, and record it."""
        edge = rekeyed(edge, self.graph_key(edge.source), self.graph_key(edge.target))
        self._record(edge)
        return edge

    def _record(self, edge: Edge) -> _SeriesDrive | None:
        """Remember an edge of the graph. Return the drive whose chain it extends, if any."""
        self._graph_keys.update((edge.source, edge.target))
        source = split_drive(edge.source)
        target = split_drive(edge.target)
        drive = source.drive or FIRST_DRIVE
        self._drive_count = max(self._drive_count, drive, target.drive or FIRST_DRIVE)
        if source.drive != target.drive:
            return None
        new = NumberedEdge.from_keys(edge, source.front_end_key, target.front_end_key)
        if new is None:
            return None
        if new.series not in self._series:
            self._series[new.series] = _Series()
        series = self._series[new.series]
        chain = series.chains[drive]
        extends_chain = chain.is_past_end(new)
        chain.add(new)
        return _SeriesDrive(series, drive) if extends_chain else None

    @staticmethod
    def _series_of(key: Key, among: dict[str, _Series]) -> _Series | None:
        text, _ = split_key(key)
        return among.get(text)


def _numbered_without_drive(edge: Edge) -> NumberedEdge | None:
    """None also for an edge that names a drive, since it needs no assigning."""
    if split_drive(edge.source).drive or split_drive(edge.target).drive:
        return None
    return NumberedEdge.from_keys(edge, edge.source, edge.target)
