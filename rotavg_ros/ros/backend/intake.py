"""The one door through which every adapter hands in its edges."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.overrules import AUTO
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.formats.notes import Note, datum_note, overrules_note, prior_note
from rotavg_ros.intake.drive_assignment import DriveAssigner
from rotavg_ros.intake.sensor_priors import OdomPoseAt, SensorPriors
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.backend.state import Recorder
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.health import Health


class Intake:
    """Holds the current session, and keeps its edges in the state file."""

    def __init__(self, parameters: Parameters, health: Health) -> None:
        self._parameters, self.health, self.warn = parameters, health, health.warn
        self.on_keyframe: list[Callable[[Key, Edge], None]] = [
            lambda *new: self.sensors.add_keyframe(*new)
        ]
        self.pose_at: OdomPoseAt = lambda stamp_ns: None
        self.on_start_over: list[Callable[[], None]] = []
        # What was accepted once is resumed whole, even if a limit has been lowered since.
        unlimited = replace(Config(), max_keyframes=2**31 - 1, max_edges=2**31 - 1)
        self.session, path = Session(unlimited, parameters.wiring), parameters.wiring.state_file
        self._recorder = Recorder(path, self.session, health) if path else None
        self.session.backend.config = parameters.config
        self.drives = DriveAssigner(self.warn, self.session.backend.edges())
        self._datum, given = (
            self._recorder.datum if self._recorder else None,
            parameters.wiring.given_datum,
        )
        self.sensors = self._sensors()
        if self._datum and given and given != self._datum:
            self.warn(f"the parameter datum is ignored: the stored map has its own, {self._datum}")

    def take(self, edge: Edge) -> None:
        """An edge under the front-end's own keys, which it may have begun anew."""
        self.add_all(self.drives.assign(edge))

    def flush(self) -> None:
        self.add_all(self.drives.flush())

    def add_all(self, edges: Iterable[Edge]) -> None:
        for edge in edges:
            with self.health.refusing():
                self.add(edge)

    def add(self, edge: Edge) -> None:
        session = self.session
        session.backend.config = self._parameters.config
        new = edge.source not in session.backend or edge.target not in session.backend
        if not session.add(edge):
            self.health.repeats += 1
            return
        self._record([edge])
        if edge.warning:
            self.warn(f"{edge.warning}: edge {edge.source!r} -> {edge.target!r}")
        if new and (newest := session.backend.newest()):
            for listener in self.on_keyframe:
                listener(newest.key, edge)

    def set_odom_pose(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        self.session.set_odom_pose(key, odom_T_key, stamp_ns)
        self._record()

    def add_prior(self, prior: Prior) -> None:
        if not self.session.add_prior(prior):
            self.health.repeats += 1
            return
        notes = [prior_note(prior)]
        if prior.position and self.sensors.datum and not self._datum:
            self._datum = self.sensors.datum
            notes.append(datum_note(self._datum))
        self._record(notes=notes)

    @contextmanager
    def editing(self) -> Iterator[None]:
        """Keep the overrules that the block changes."""
        backend = self.session.backend
        before = backend.overrules()
        yield
        now = dict.fromkeys(before, AUTO) | backend.overrules()
        if changed := {edge: word for edge, word in now.items() if before.get(edge) != word}:
            rows = {row: changed[e] for row, e in enumerate(backend.edges()) if e in changed}
            self._record(notes=[overrules_note(rows)])
            self.session.changed_at = time.monotonic()

    def replace(self, edge: Edge) -> None:
        backend, count = self.session.backend, self.session.edge_count
        with self.editing():
            backend.replace_edge(edge)
            self.session.edge_count = len(backend.edges())
            self._record([edge] * (self.session.edge_count - count))

    def start_over(self) -> None:
        if self._recorder:
            self._recorder.start_over()
        self.session = Session(self._parameters.config, self._parameters.wiring)
        self.drives, self._datum = DriveAssigner(self.warn), None
        self.sensors = self._sensors()
        for listener in self.on_start_over:
            listener()

    def close(self) -> None:
        self.flush()
        if self._recorder:
            self._recorder.close()

    def _sensors(self) -> SensorPriors:
        def add(prior: Prior) -> None:
            with self.health.refusing():
                self.add_prior(prior)

        wiring = self._parameters.wiring
        return SensorPriors(
            add, wiring, TURNS[wiring.axes], self._datum, lambda at: self.pose_at(at)
        )

    def _record(self, edges: Sequence[Edge] = (), notes: Sequence[Note] = ()) -> None:
        origins = self.session.reckoning.pop_changed_origins()
        if self._recorder and (edges or origins or notes):
            self._recorder.record(edges, origins, notes)
