"""The one door through which every adapter hands in its edges."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.intake.drives import Drives
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.backend.state import Recorder
from rotavg_ros.ros.wire.health import Health


class Intake:
    """Holds the current session, and keeps its edges in the state file."""

    def __init__(self, parameters: Parameters, health: Health) -> None:
        self._parameters, self.health, self.warn = parameters, health, health.warn
        self.on_keyframe: list[Callable[[Key, Edge], None]] = []
        self.on_start_over: list[Callable[[], None]] = []
        # What was accepted once is resumed whole, even if a limit has been lowered since.
        unlimited = replace(Config(), max_keyframes=2**31 - 1, max_edges=2**31 - 1)
        self.session, path = Session(unlimited, parameters.wiring), parameters.wiring.state_file
        self._recorder = Recorder(path, self.session, health) if path else None
        self.session.backend.config = parameters.config
        self.drives = Drives(self.warn, self.session.backend.edges())

    def take(self, edge: Edge) -> None:
        """An edge under the front-end's own keys, which it may have begun anew."""
        self.add_all(self.drives.take(edge))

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
        self._record(edge)
        if edge.warning:
            self.warn(f"{edge.warning}: edge {edge.source!r} -> {edge.target!r}")
        if new and (newest := session.backend.newest()):
            for listener in self.on_keyframe:
                listener(newest.key, edge)

    def state(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        self.session.state(key, odom_T_key, stamp_ns)
        self._record()

    def start_over(self) -> None:
        if self._recorder:
            self._recorder.start_over()
        self.session = Session(self._parameters.config, self._parameters.wiring)
        self.drives = Drives(self.warn)
        for listener in self.on_start_over:
            listener()

    def close(self) -> None:
        self.flush()
        if self._recorder:
            self._recorder.close()

    def _record(self, *edges: Edge) -> None:
        origins = self.session.reckoning.new_origins()
        if self._recorder and (edges or origins):
            self._recorder.record(edges, origins)
