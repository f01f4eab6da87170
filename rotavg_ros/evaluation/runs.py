"""Feed recorded edges to a `Backend`, at once or as a front-end would, and time it."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats.contents import GraphFile


@dataclass(frozen=True)
class Run:
    """A finished solve. `seconds` is all the time spent in the backend.

    Online, `loop_ms` has the time of each loop update, and `live` each keyframe's pose as it stood
    right after its own edges came in.
    """

    backend: Backend
    seconds: float
    loop_ms: list[float] = field(default_factory=list)
    live: Trajectory | None = None


def run_batch(
    edges: Iterable[Edge], config: Config | None = None, more: GraphFile | None = None
) -> Run:
    """`more` has the priors, the overrules and the origin."""
    backend, started = _backend(config, more), perf_counter()
    backend.add_edges(edges)
    if more:
        _overrule(backend, more, more.overrules)
    backend.optimize()
    return Run(backend, perf_counter() - started)


def run_online(
    edges: Sequence[Edge],
    config: Config | None = None,
    progress: Callable[[int], object] = lambda count: None,
    more: GraphFile | None = None,
    updated: Callable[[Backend], object] = lambda backend: None,
) -> Run:
    """Feed the edges in order, a keyframe at a time. `progress` hears how many each brought.

    `updated` is called after each loop update, and is not timed.
    """
    backend, seconds, loop_ms = _backend(config, more), 0.0, []
    live, rows = array("d"), dict[Key, int]()
    for keys, arrivals in _by_keyframe(edges):
        started = perf_counter()
        backend.add_edges(arrivals)
        if more and more.overrules:
            _overrule(backend, more, arrivals)
        if backend.update_due:
            backend.update()
            loop_ms.append(1000 * ((ended := perf_counter()) - started))
            updated(backend)
            started += perf_counter() - ended
        for key in keys:
            pose, rows[key] = backend.pose(key), len(rows)
            live.extend(pose.position + pose.quat_xyzw)
        if backend.optimize_due:
            backend.optimize()
        seconds += perf_counter() - started
        progress(len(arrivals))
    started = perf_counter()
    backend.optimize()
    seconds += perf_counter() - started
    final = backend.trajectory()
    positions, quats = np.hsplit(np.reshape(live, (-1, 7))[[rows[key] for key in final.keys]], [3])
    return Run(backend, seconds, loop_ms, Trajectory(final.keys, positions, quats, final.stamps_ns))


def _backend(config: Config | None, more: GraphFile | None) -> Backend:
    """Each prior waits there, unseen, until its keyframe comes."""
    backend = Backend(config)
    if more and more.origin:
        backend.place(more.origin[1].t, more.origin[1].R, more.origin[0])
    for prior in more.priors if more else ():
        backend.add_prior(prior)
    return backend


def _overrule(backend: Backend, more: GraphFile, edges: Iterable[Edge]) -> None:
    for edge in filter(more.overrules.__contains__, edges):
        with suppress(RotavgError):  # It repeats another, and so was not stored.
            backend.overrule(edge, more.overrules[edge])


def _by_keyframe(edges: Sequence[Edge]) -> Iterator[tuple[list[Key], Sequence[Edge]]]:
    """Cut before each edge that brings new keyframes: those, and the edges up to the next cut."""
    seen, keys, first = set[Key](), list[Key](), 0
    for row, edge in enumerate(edges):
        if new := [key for key in (edge.source, edge.target) if key not in seen]:
            if keys:
                yield keys, edges[first:row]
            seen.update(new)
            keys, first = new, row
    if keys:
        yield keys, edges[first:]


def in_arrival_order(edges: Iterable[Edge], keys: Sequence[Key]) -> list[Edge]:
    """As a front-end sends them, with `keys` oldest first: by newer keyframe, shortest first."""
    rank = {key: row for row, key in enumerate(keys)}

    def arrival(edge: Edge) -> tuple[int, int]:
        older, newer = sorted((rank[edge.source], rank[edge.target]))
        return newer, -older

    return sorted(edges, key=arrival)


def dead_reckoning(edges: Sequence[Edge]) -> Trajectory:
    """The uncorrected trajectory: each keyframe placed by its shortest edge to an earlier one."""
    unordered, ordered = Backend(), Backend()
    unordered.add_edges(edges)
    ordered.add_edges(in_arrival_order(edges, unordered.trajectory().keys))
    return ordered.trajectory()
