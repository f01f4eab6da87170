"""Tell a front-end that counts its keys anew from one that replays or refines what it has sent.

A key names one moment. Steps that retrace stored ones, one after another, at other times or to
other places, belong to a new drive. They are held back until that is clear.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from rotavg_ros.core.measurements.edge import Edge, Key, rekeyed
from rotavg_ros.core.measurements.ordering import split_key
from rotavg_ros.core.measurements.table import NEAR_GAP
from rotavg_ros.intake.drive_keys import in_drive, split_drive
from rotavg_ros.intake.step_chain import Chain, Step

_PROOF = 3  # steps in a row; fewer may be better measurements of old ones
_MOST_HELD = 200  # edges


@dataclass
class _Series:
    """The keys that share a text, such as one robot's."""

    drive: int = 1
    chains: defaultdict[int, Chain] = field(default_factory=lambda: defaultdict(Chain))
    resumed: bool = False  # from a state file, and nothing new has come since
    run: list[Step] = field(default_factory=list)
    held: list[Edge] = field(default_factory=list)  # the run, and the other edges to its keys
    replayed: dict[tuple[int, int], Edge] = field(default_factory=dict)  # since the first step

    @property
    def chain(self) -> Chain:
        return self.chains[self.drive]


class Drives:
    """Its methods return the edges to store now, under the keys that they have in the graph."""

    def __init__(self, warn: Callable[[str], None], stored: Iterable[Edge] = ()) -> None:
        self._warn, self._count = warn, 1
        self._series: dict[str, _Series] = {}
        self._keys: set[Key] = set()
        self._waiting: dict[str, _Series] = {}
        for edge in stored:
            if noted := self._note(edge):
                noted[0].drive, noted[0].resumed = noted[1], True

    @property
    def held(self) -> int:
        return sum(len(series.held) for series in self._waiting.copy().values())

    def take(self, edge: Edge) -> list[Edge]:
        step = _own_step(edge)
        series = self._series.get(step.series) if step else None
        if step is None or series is None:
            for key in (edge.source, edge.target):
                if waiting := self._waiting.get(split_key(key)[0]):
                    waiting.held.append(edge)
                    return self._release(waiting) if len(waiting.held) > _MOST_HELD else []
            return [self._named(edge)]
        chain, run, ready = series.chain, series.run, list[Edge]()
        if run:
            within = run[0].older <= step.older <= run[-1].newer and len(series.held) < _MOST_HELD
            if within and chain.is_short(step) and not chain.repeated(step):
                if step.older == run[-1].newer:
                    if chain.ends_before(step) or chain.retraced_by(step):
                        return self._hold(series, step)
                else:
                    series.held.append(edge)
                    return []
            ready = self._release(series)
        if repeat := self._replayed(series, step):
            return [*ready, repeat]
        if chain.retraced_by(step) and (
            not chain.still_open(step) or (series.resumed and chain.begins_with(step))
        ):
            return ready + self._hold(series, step)
        if chain.ends_before(step):
            series.resumed, series.replayed = False, {}
        elif series.replayed:
            series.replayed[step.older, step.newer] = edge
        return [*ready, self._named(edge)]

    def take_whole(self, steps: Sequence[Edge], others: Sequence[Edge]) -> list[Edge]:
        """A whole graph decides at once: it is another if most of its known steps differ."""
        own = list(filter(None, map(_own_step, steps)))
        if own and (series := self._series.get(own[0].series)):

            def repeats(drive: int) -> int:
                return sum(bool(series.chains[drive].repeated(step)) for step in own)

            best = max([series.drive, *series.chains], key=repeats)
            if 2 * repeats(best) < sum(not series.chains[best].ends_before(step) for step in own):
                self._begin(series, own[0].edge)
            elif repeats(best):
                series.drive = best
            steps = [series.chain.repeated(step) or step.edge for step in own]
        return [self._named(edge) for edge in (*steps, *others)]

    def flush(self) -> list[Edge]:
        """Decide on what is held, for no more may come."""
        ready: list[Edge] = []
        for series in list(self._waiting.values()):
            ready += self._release(series, self._restarted(series, _PROOF - 1))
        return ready

    def name(self, key: Key) -> Key:
        """A front-end's key is in its present drive, unless it names another."""
        drive, own = split_drive(key)
        if drive is None:
            series = self._series.get(split_key(key)[0])
            return in_drive(series.drive, key) if series else key
        return own if drive == 1 and own in self._keys and key not in self._keys else key

    def _replayed(self, series: _Series, step: Step) -> Edge | None:
        for drive in (series.drive, *series.chains):
            if stored := series.chains[drive].repeated(step):
                if series.chains[drive].begins_with(step):
                    series.drive, series.replayed = drive, {}
                # Simulated drives share single steps by chance, so only a first one leads back.
                if drive == series.drive:
                    series.replayed[step.older, step.newer] = step.edge
                    return stored
        return None

    def _hold(self, series: _Series, step: Step) -> list[Edge]:
        self._waiting[step.series] = series
        series.run.append(step)
        series.held.append(step.edge)
        if self._restarted(series, _PROOF):
            return self._release(series, restart=True)
        return self._release(series) if len(series.run) >= NEAR_GAP else []

    @staticmethod
    def _restarted(series: _Series, proof: int) -> bool:
        chain, run = series.chain, series.run
        if series.resumed and chain.begins_with(run[0]):
            return True
        return len(run) >= proof and (not any(map(chain.on_time, run)) or chain.departs(run))

    def _release(self, series: _Series, restart: bool = False) -> list[Edge]:
        edges, first = series.held, series.run[0]
        del self._waiting[first.series]
        series.run, series.held = [], []
        if restart:
            # A new drive may begin exactly as an old one did, and so have passed for a replay.
            if first.older in (newer for _, newer in series.replayed):
                edges = [e for (_, n), e in series.replayed.items() if n <= first.older] + edges
            self._begin(series, edges[0])
        return list(map(self._named, edges))

    def _begin(self, series: _Series, edge: Edge) -> None:
        self._count += 1
        series.drive, series.resumed, series.replayed = self._count, False, {}
        self._warn(
            f"the front-end has started again: it uses the keys {edge.source} and {edge.target} "
            f"anew. This is drive {self._count}, and a loop to an earlier one names it, as in "
            f"drive1/{edge.source}"
        )

    def _named(self, edge: Edge) -> Edge:
        edge = rekeyed(edge, self.name(edge.source), self.name(edge.target))
        self._note(edge)
        return edge

    def _note(self, edge: Edge) -> tuple[_Series, int] | None:
        """If the edge is a step that lengthens a drive, return its series and that drive."""
        self._keys.update((edge.source, edge.target))
        (drive, source), (other, target) = split_drive(edge.source), split_drive(edge.target)
        self._count = max(self._count, drive or 1, other or 1)
        if drive != other or (step := Step.of(edge, source, target)) is None:
            return None
        if (series := self._series.get(step.series)) is None:
            series = self._series[step.series] = _Series()
        chain = series.chains[drive or 1]
        longer = chain.ends_before(step)
        chain.note(step)
        return (series, drive or 1) if longer else None


def _own_step(edge: Edge) -> Step | None:
    """An edge that names a drive leaves no doubt."""
    if split_drive(edge.source)[0] or split_drive(edge.target)[0]:
        return None
    return Step.of(edge, edge.source, edge.target)
