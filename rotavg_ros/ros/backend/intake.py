"""The one door through which every adapter hands in its edges."""

from collections.abc import Callable
from dataclasses import replace

from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.backend.state import Recorder
from rotavg_ros.ros.wire.health import Health


class Intake:
    """Holds the current session, and keeps its edges in the state file."""

    def __init__(self, parameters: Parameters, health: Health) -> None:
        self._parameters, self.health = parameters, health
        self.on_keyframe: Callable[[], None] = lambda: None
        # What was accepted once is resumed whole, even if a limit has been lowered since.
        unlimited = replace(Config(), max_keyframes=2**31 - 1, max_edges=2**31 - 1)
        self.session, path = Session(unlimited), parameters.wiring.state_file
        self._recorder = Recorder(path, self.session, health) if path else None
        self.session.backend.config = parameters.config

    def add(self, edge: Edge) -> None:
        session = self.session
        session.backend.config = self._parameters.config
        new = [key for key in (edge.source, edge.target) if key not in session.backend]
        if not session.add(edge):
            self.health.repeats += 1
            return
        if self._recorder:
            origins = {key: session.reckoning.poses[key] for key in new} if len(new) == 2 else {}
            self._recorder.record(edge, origins)
        if edge.warning:
            self.health.warn(f"{edge.warning}: edge {edge.source!r} -> {edge.target!r}")
        if new:
            self.on_keyframe()

    def start_over(self) -> None:
        if self._recorder:
            self._recorder.start_over()
        self.session = Session(self._parameters.config)

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()
