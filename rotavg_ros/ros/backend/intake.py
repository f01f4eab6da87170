"""The one door through which every adapter hands in its edges."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.config import UNLIMITED
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.localization.tracking import WINDOW
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.overrules import AUTO, FORCE
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.formats.notes import Note, datum_note, overrules_note, prior_note, withdrawal_note
from rotavg_ros.intake.drive_assignment import DriveAssigner
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.intake.sensors.priors import SensorPriors
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.backend.settings import LOCALIZATION
from rotavg_ros.ros.backend.solve_process import SolveProcess
from rotavg_ros.ros.backend.standing import Standing
from rotavg_ros.ros.backend.state import Recorder
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.health import Health

_MOST_SEEN = 2 * WINDOW  # keys


class Intake:
    """Holds the current session, and keeps its edges in the state file."""

    def __init__(self, parameters: Parameters, health: Health, process: SolveProcess) -> None:
        self._parameters, self.health, self.warn = parameters, health, health.warn
        self.on_start_over: list[Callable[[], None]] = []
        self.on_forget: list[Callable[[set[Key]], None]] = []
        self._seen: set[Key] = set()  # while localising, since those were last forgotten
        self._process, path = process, parameters.wiring.state_file
        self.session = Session(UNLIMITED, parameters.wiring, self._process)
        localizes = parameters.tuning.mode == LOCALIZATION
        if localizes and not path:
            raise RotavgError("to start in the mode localization, give a map as state_file")
        self._recorder = Recorder(path, self.session, health, localizes) if path else None
        self.session.backend.config = parameters.config
        self.drives = DriveAssigner(self.warn, self.session.backend.edges())
        self._datum = self._recorder.datum if self._recorder else None  # as the state file has it
        wiring, given = parameters.wiring, parameters.wiring.given_datum
        self.sensors = SensorPriors(self, wiring, TURNS[wiring.axes], self._datum)
        self.on_keyframe: list[Callable[[Key, Edge], None]] = [self.sensors.add_keyframe]
        self.on_moved: list[Callable[[], None]] = []  # for the newest pose, without a solve
        self._odom_T_key: Poses | None = None  # the odometry's latest
        if self._datum and given and given != self._datum:
            self.warn(f"the parameter datum is ignored: the stored map has its own, {self._datum}")
        if localizes:
            try:
                self.session.localize(goes_on=False)
            except RotavgError:
                self.close()
                raise

    def switch_mode(self, mode: str) -> None:
        """If that fails, the old mode stays."""
        session, recorder = self.session, self._recorder
        session.backend.config = self._parameters.config
        if mode == LOCALIZATION:
            if recorder:
                recorder.flush()
            session.localize(goes_on=not session.reckoning.just_resumed)
            if recorder:
                recorder.stop_writing()
        else:
            if recorder:
                recorder.resume_writing()
            newest = session.newest_key
            tie = session.resume_mapping()
            notes = [overrules_note({session.edge_count - 1: FORCE})] if tie else []
            self._record([tie] if tie else [], notes)
            self._forget({key for key in self._seen if key not in session and key != newest})
            self._seen.clear()
        self._moved()

    def start_at(self, map_T_body: Poses, covariance: np.ndarray) -> None:
        self.session.start_at(map_T_body, covariance, self._odom_T_key)
        self._moved()

    def take(self, edge: Edge) -> None:
        """An edge under the front-end's own keys, which it may have begun anew."""
        self.add_all(self.drives.assign(edge))

    def flush(self) -> None:
        self.add_all(self.drives.flush())
        self.sensors.flush()
        self.place_standing_robot()

    def add_all(self, edges: Iterable[Edge]) -> None:
        for edge in edges:
            with self.health.refusing():
                self.add(edge)

    def add(self, edge: Edge) -> None:
        session = self.session
        session.backend.config = self._parameters.config
        before = session.newest_key
        if session.localizer:
            self._bound_the_memory(edge)
        if not session.add(edge):
            self.health.repeats += 1
            return
        self._record([edge])
        if edge.warning:
            self.warn(f"{edge.warning}: edge {edge.source!r} -> {edge.target!r}")
        newest = session.newest_key
        if newest is not None and newest != before:
            for listener in self.on_keyframe:
                listener(newest, edge)
        elif session.localizer:
            self._moved()

    def set_odom_pose(self, key: Key, odom_T_key: Poses, stamp_ns: int | None = None) -> None:
        self.session.set_odom_pose(key, odom_T_key, stamp_ns)
        self._record()

    def note_odometry(
        self, child_frame: str, odom_T_key: Poses, in_body_axes: bool = False
    ) -> None:
        """Of each message on `odom`. Its pose is given in the keyframes' axes."""
        self.sensors.set_odometry_frame(child_frame, in_body_axes)
        is_first, self._odom_T_key = self._odom_T_key is None, odom_T_key
        if is_first:
            self.place_standing_robot()

    def place_standing_robot(self) -> None:
        """Until the first edge, no keyframe can take a fix."""
        if self.session.edge_count or not (latest := self.sensors.receiver.latest()):
            return
        self.session.stand(Standing(*latest, self._odom_T_key or ORIGIN))
        self._moved()

    def add_prior(self, prior: Prior) -> None:
        with self.health.refusing():
            if not self.session.add_prior(prior):
                self.health.repeats += 1
                return
            if self.session.localizer:
                self._moved()
                return
            notes = [prior_note(prior)]
            if prior.position and self.datum and not self._datum:
                self._datum = self.datum
                notes.append(datum_note(self._datum))
            self._record(notes=notes)

    def withdraw_priors(self, priors: list[Prior]) -> None:
        if not self.session.localizer:  # There they have done their work, and are soon forgotten.
            self._record(notes=[withdrawal_note(self.session.withdraw_priors(priors))])

    @property
    def datum(self) -> Datum | None:
        """A fixed map that was made without fixes has none, whatever the receiver says now."""
        return self._datum if self.session.localizer else self.sensors.receiver.datum

    @contextmanager
    def editing(self) -> Iterator[None]:
        """Keep the overrules that the block changes."""
        if self.session.localizer:
            raise RotavgError("the map is fixed in this mode: edit it in the mode mapping")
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
        """While localising, only the robot's place is forgotten."""
        if self.session.localizer:
            self.session.localize(goes_on=False)
            return
        if self._recorder:
            self._recorder.start_over()
        self.session = Session(self._parameters.config, self._parameters.wiring, self._process)
        self.drives, self._datum = DriveAssigner(self.warn), None
        self.sensors.start_over()
        for listener in self.on_start_over:
            listener()

    def close(self) -> None:
        self.flush()
        if self._recorder:
            self._recorder.close()

    def _moved(self) -> None:
        for listener in self.on_moved:
            listener()

    def _bound_the_memory(self, edge: Edge) -> None:
        """All that has left the localiser's window is forgotten here too."""
        if len(self._seen) > _MOST_SEEN:
            self._forget({key for key in self._seen if key not in self.session})
        self._seen.update(
            key for key in (edge.source, edge.target) if key not in self.session.backend
        )

    def _forget(self, keys: set[Key]) -> None:
        self._seen -= keys
        self.session.reckoning.forget(keys)
        self.drives.forget(keys)
        self.sensors.forget(keys)
        for listener in self.on_forget:
            listener(keys)

    def _record(self, edges: Sequence[Edge] = (), notes: Sequence[Note] = ()) -> None:
        origins = self.session.reckoning.pop_changed_origins()
        if self._recorder and not self.session.localizer and (edges or origins or notes):
            self._recorder.record(edges, origins, notes)
