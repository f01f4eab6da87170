"""`Backend`, the public face of the engine, for batch solving, online solving and the node."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.engine import Engine, Placement
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.localization.fixed_map import FixedMap
from rotavg_ros.core.localization.localizer import Localizer
from rotavg_ros.core.localization.recent import Recent
from rotavg_ros.core.measurements.edge import (
    Edge,
    Key,
    checked_quaternion,
    checked_translation,
    position_first,
)
from rotavg_ros.core.measurements.edge_table import KINDS
from rotavg_ros.core.measurements.graph import NO_STAMP
from rotavg_ros.core.measurements.overrules import AUTO, REPLACED
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.measurements.repeats import repeats
from rotavg_ros.core.queries import Queries
from rotavg_ros.core.results import Misfits, Pose, Status, Trajectory, Verdicts


class Backend:
    """A growing pose graph and its solution.

    In batch, call `add_edges` and `optimize`. Online, call `add_edge` for each edge, `update` when
    `update_due` and `optimize` when `optimize_due`. Each of the three may have its own thread:
    none waits for a solve in a later one.
    """

    def __init__(self, config: Config | None = None) -> None:
        self._engine = Engine(config or Config())
        self._graph, self._lock = self._engine.graph, self._engine.lock
        self._queries = Queries(self._engine)

    @property
    def config(self) -> Config:
        return self._engine.config

    @config.setter
    def config(self, config: Config) -> None:
        self._engine.config = config

    def add_edge(self, edge: Edge) -> bool:
        """Store an edge in constant time, and place a new keyframe. False if it is a repeat."""
        return self._engine.add_edges((edge,)) == 1

    def add_edges(self, edges: Iterable[Edge]) -> int:
        """Store many edges, and return how many were new."""
        return self._engine.add_edges(edges)

    def add_prior(self, prior: Prior) -> bool:
        """Store an absolute measurement, which may wait for its keyframe. False for a repeat."""
        with self._lock:
            return self._engine.priors.add(prior, self.config.max_edges)

    def place(
        self, position: Iterable[float], quat_xyzw: Iterable[float], key: Key | None = None
    ) -> None:
        """Keep a keyframe, by default the first, at this pose, as far as priors leave that open."""
        rotation, translation = checked_quaternion(quat_xyzw), checked_translation(position)
        self._engine.placement = Placement(key, Poses(np.array(rotation), np.array(translation)))

    def overrule(self, edges: Edge | tuple[Key, Key], verdict: str) -> None:
        """Make one of `edges()`, or those between two keys, "reject", "force" or "auto" again."""
        with self._lock:
            ruled = self._engine.overrules.rows
            if isinstance(edges, Edge):
                ends = edges.source, edges.target
                rows = [row for row in self._rows(*ends) if self._graph.edges[row] is edges]
            else:  # An edge that was replaced comes back only with "auto".
                ends = edges
                rows = [r for r in self._rows(*ends) if verdict == AUTO or ruled.get(r) != REPLACED]
            if not rows:
                raise RotavgError("no such edge is stored: {!r} -> {!r}".format(*ends))
            self._engine.overrules.set(rows, verdict)

    def replace_edge(self, edge: Edge) -> None:
        """Store an edge in place of the others between its keyframes, which stay as "replaced"."""
        with self._lock:
            if not self._rows(edge.source, edge.target):
                raise RotavgError(f"no edge to replace: {edge.source!r} -> {edge.target!r}")
        self.add_edge(edge)
        with self._lock:
            rows, overrules = self._rows(edge.source, edge.target), self._engine.overrules
            new = next(row for row in rows if repeats(edge, self._graph.edges[row]))
            overrules.set([row for row in rows if row != new], REPLACED)
            if overrules.rows.get(new) == REPLACED:
                overrules.set([new], AUTO)

    @property
    def update_due(self) -> bool:
        """Whether a loop, a fix, an overrule, or a good many lesser things wait for `update`."""
        return self._engine.update_due

    @property
    def optimize_due(self) -> bool:
        """Whether `optimize` is worth its time now: much is new, or edges contradict the map."""
        return self._engine.optimize_due

    @property
    def settled(self) -> bool:
        """Whether `optimize` has seen every cycle and prior, under the present settings."""
        return self._engine.settled

    def update(self) -> None:
        """Take in all that has arrived, quickly: test the new cycles and correct every keyframe."""
        self._engine.update()

    def optimize(self) -> None:
        """Finish all pending work: judge every edge afresh, solve, refine and calibrate."""
        self._engine.optimize()

    def __contains__(self, key: Key) -> bool:
        with self._lock:
            return key in self._graph.index

    def pose(self, key: Key) -> Pose:
        """One keyframe's pose, in constant time."""
        with self._lock:
            index, published = self._index(key), self._engine.published
            pose, stamp_ns = published.live[index], self._graph.stamps[index]
            frame = self._engine.frame(published)
        if frame is not ORIGIN:
            placed = frame @ Poses(np.array(pose[:4]), np.array(pose[4:]))
            pose = (*placed.R.tolist(), *placed.t.tolist())
        return Pose(key, None if stamp_ns == NO_STAMP else stamp_ns, pose[4:], pose[:4])

    def newest(self) -> Pose | None:
        """The keyframe that arrived last, or None if there is none yet."""
        return self.pose(self._graph.keys[-1]) if self._graph.keys else None

    def covariance(self, key: Key, relative_to: Key | None = None) -> np.ndarray:
        """6x6, position first, rotation in radians, in the world's axes.

        Relative to another keyframe, it is that of the `Edge` from there: in the axes of `key`.
        """
        with self._lock:
            keyframe = self._index(key)
            other = None if relative_to is None else self._index(relative_to)
        return position_first(self._queries.covariance(keyframe, other))

    def trajectory(self) -> Trajectory:
        arrived = self._engine.arrived()
        if not arrived.keyframes:
            return Trajectory([], np.zeros((0, 3)), np.zeros((0, 4)), None, np.zeros(0, int))
        order, stamps = self._graph.timeline(arrived.keyframes, arrived.edges)
        poses = self._engine.poses(arrived.keyframes, self._engine.published).take(order)
        labels = self._queries.components(arrived)[order]
        _, first_rows, component = np.unique(labels, return_index=True, return_inverse=True)
        oldest_first = np.argsort(np.argsort(first_rows))
        return Trajectory(
            keys=[self._graph.keys[index] for index in order.tolist()],
            positions=poses.t.T,
            quats_xyzw=poses.R.T,
            stamps_ns=None if stamps[0] == NO_STAMP else stamps,
            components=oldest_first[component],
        )

    def edges(self) -> list[Edge]:
        """Every stored edge, rejected or not, in the order of arrival."""
        return self._graph.edges.copy()

    def priors(self) -> list[Prior]:
        """Every stored prior, in the order of arrival."""
        return self._engine.priors.received.copy()

    def overrules(self) -> dict[Edge, str]:
        """The edges that are "reject", "force" or "replaced"."""
        return {self._graph.edges[row]: word for row, word in self._engine.overrules.rows.items()}

    def verdicts(self) -> Verdicts:
        verdicts = self._queries.verdicts(self._engine.arrived(), self._engine.published)
        return replace(verdicts, kinds=np.array(KINDS)[verdicts.kinds])

    def prior_verdicts(self) -> Verdicts:
        """In the order of `priors()`. The kinds are "position", "rotation" and "pose"."""
        priors = self.priors()
        verdicts = self._queries.prior_verdicts(self._engine.published, len(priors))
        return replace(verdicts, kinds=np.array([prior.kind for prior in priors], str))

    def misfits(self) -> Misfits:
        """How far each edge is off. It may cost a tenth of a full solve."""
        return self._queries.misfits()

    def prior_misfits(self) -> Misfits:
        return self._queries.prior_misfits()

    def reasons(self) -> list[str]:
        """For each edge, why it has its verdict; empty if it is plainly accepted."""
        return self._queries.reasons()

    def prior_reasons(self) -> list[str]:
        return self._queries.prior_reasons()

    def status(self) -> Status:
        return self._queries.status()

    def localizer(self) -> Localizer:
        """Optimise, and follow a robot in the map as it then stands. Add nothing here meanwhile."""
        if not self._graph.edges:
            raise RotavgError("there is no map to localize in: the graph has no edge")
        if self.config.monocular:
            raise RotavgError("localization needs metric odometry, so monocular must be off")
        self.optimize()
        fixed = FixedMap.of(self._engine, self._queries.uncertainty())
        return Localizer(self._engine, fixed, self.trajectory(), self.status())

    def to_networkx(self) -> Any:
        """A `networkx.MultiDiGraph` of the keyframes and edges, with poses and verdicts."""
        from rotavg_ros.core.networkx_export import add_edges, graph_of_keyframes

        # In this order, each snapshot covers the one before, however the graph grows meanwhile.
        verdicts, prior_verdicts = self.verdicts(), self.prior_verdicts()
        overrules, edges = self.overrules(), self.edges()
        graph = graph_of_keyframes(self.trajectory(), self.priors(), prior_verdicts)
        add_edges(graph, edges, verdicts, overrules)
        return graph

    def _index(self, key: Key) -> int:
        if key not in self._graph.index:
            raise RotavgError(f"no keyframe has the key {key!r}")
        return self._graph.index[key]

    def _rows(self, a: Key, b: Key) -> list[int]:
        older, newer = sorted((self._index(a), self._index(b)))
        edges = self._graph.table(len(self._graph.edges))
        return np.flatnonzero((edges.i == older) & (edges.j == newer)).tolist()


Results = Backend | Recent  # what the report and the node's outputs read
