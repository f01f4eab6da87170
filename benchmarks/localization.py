"""Localising in a fixed map, beside going on with mapping."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from benchmarks.accuracy import Rows
from benchmarks.graphs import Graph
from benchmarks.rounds import Keyframe, Rounds
from rotavg_ros import Backend, Edge, Localizer, Pose, Trajectory
from rotavg_ros.core.measurements.edge_table import NEAR_SPAN
from rotavg_ros.core.results import pose_of, poses_of


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def newest_after(taker: Backend | Localizer, edges: Iterable[Edge]) -> Pose:
    """A back-end solves whenever that is due, and the robot waits for it."""
    for edge in edges:
        taker.add_edge(edge)
    if isinstance(taker, Backend) and taker.update_due:
        taker.update()
    newest = taker.newest()
    if isinstance(taker, Backend) and taker.optimize_due:
        taker.optimize()
    assert newest
    return newest


def mapped(rounds: Rounds) -> Backend:
    backend, keyframes = Backend(), rounds.mapping()
    backend.place(keyframes[0].position, keyframes[0].quat_xyzw)
    backend.add_edges(edge for keyframe in keyframes for edge in keyframe.edges)
    for keyframe in keyframes:
        if keyframe.fix:
            backend.add_prior(keyframe.fix)
    backend.optimize()
    return backend


def live_errors(taker: Backend | Localizer, keyframes: Iterable[Keyframe]) -> np.ndarray:
    errors = []
    for keyframe in keyframes:
        if keyframe.fix:
            taker.add_prior(keyframe.fix)
        errors.append(newest_after(taker, keyframe.edges).position - keyframe.position)
    return np.linalg.norm(errors, axis=1)


def second_half(graphs: Sequence[Sequence[Graph]]) -> Rows:
    """The first half of each drive is the map. A row has draws of one kind, and their worst."""
    yield ["Graph", "Keyframes at revisits", "Localising", "Mapping", "Worst ratio"]
    for draws in graphs:
        counts, localizing, mapping = np.transpose([_at_revisits(graph) for graph in draws])
        cells = (f"{np.median(errors):.2f} m" for errors in (localizing, mapping))
        yield [draws[0].name, f"{counts[0]:.0f}", *cells, f"{max(localizing / mapping):.2f}"]


def _at_revisits(graph: Graph) -> tuple[int, float, float]:
    """Errors are against the map's truly nearest keyframe, so the map's own do not count."""
    edges, truth = graph.load()
    by_keyframe = [list(group) for _, group in groupby(edges, lambda e: max(e.source, e.target))]
    first, second = np.split(np.array(by_keyframe, object), [len(by_keyframe) // 2])
    errors = []
    for localizes in (True, False):
        backend = Backend()
        backend.add_edges(edge for group in first for edge in group)
        backend.optimize()
        revisits = _Revisits(truth, backend.trajectory())
        taker = backend.localizer() if localizes else backend
        found = (revisits.error(newest_after(taker, group), group, backend) for group in second)
        errors.append([error for error in found if error is not None])
    return len(errors[0]), rms(np.array(errors[0])), rms(np.array(errors[1]))


class _Revisits:
    _REACH_M = 5.0

    def __init__(self, truth: Trajectory, of_map: Trajectory) -> None:
        self._row = {key: row for row, key in enumerate(truth.keys)}
        self._truth, self._keys = poses_of(truth), of_map.keys
        self._in_map = self._truth.take(np.array([self._row[key] for key in of_map.keys]))
        self._loop_ends = set(of_map.keys[:-NEAR_SPAN])

    def error(self, newest: Pose, edges: list[Edge], backend: Backend) -> float | None:
        """None unless the keyframe has a loop to a place of the map where it truly is."""
        true = self._truth.take(np.array([self._row[newest.key]]))
        distances = np.linalg.norm(self._in_map.t - true.t, axis=0)
        ends = self._loop_ends & {key for edge in edges for key in (edge.source, edge.target)}
        if not any(distances[self._keys.index(key)] < self._REACH_M for key in ends):
            return None
        nearest = distances.argmin(keepdims=True)
        anchor = pose_of(backend.pose(self._keys[nearest[0]]))
        wanted = (self._in_map.take(nearest).inverse() @ true).t[:, 0]
        return float(np.linalg.norm((anchor.inverse() @ pose_of(newest)).t - wanted))
