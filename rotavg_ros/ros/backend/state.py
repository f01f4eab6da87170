"""Keeps the state file up to date from a thread of its own, so that no disk holds up intake."""

import threading
from collections import deque
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.formats.notes import Note
from rotavg_ros.formats.state import Journal, read_resumable
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.wire.health import Health
from rotavg_ros.ros.wire.worker import Worker

_PERIOD = 0.2


class Recorder:
    def __init__(self, path: str, session: Session, health: Health, read_only: bool) -> None:
        """Open the state file, and put what it holds into the session."""
        self._path, self._health = Path(path).expanduser(), health
        self._waiting: deque[tuple[Sequence[Edge], dict[Key, Poses], Sequence[Note]]] = deque()
        self._lock = threading.Lock()
        self._journal = None if read_only else Journal(self._path)
        try:
            found = self._journal.resumable() if self._journal else read_resumable(self._path)
        except RotavgError:
            self._close_journal()
            raise
        stored, self._extent = found.graph, found.extent
        session.reckoning.origins.update(found.origins)
        for edge in stored.edges:
            session.add(edge)
        for prior in stored.priors:
            session.add_prior(prior)
        for edge, verdict in stored.overrules.items():
            session.backend.overrule(edge, verdict)
        session.reckoning.mark_resumed()
        self.datum = stored.datum
        self._worker = Worker("state file", self._try_to_write, lambda: _PERIOD, health.warn)

    def flush(self) -> None:
        with self._lock:
            self._write()

    def stop_writing(self) -> None:
        """After a `flush`: leave the file to others."""
        with self._lock:
            if self._journal:
                self._extent = self._journal.extent()
            self._close_journal()

    def resume_writing(self) -> None:
        if self._journal:
            return
        journal = Journal(self._path)
        if journal.extent() != self._extent:
            journal.close()
            raise RotavgError(
                f"another node has changed the state file {self._path}; restart to load it"
            )
        self._journal = journal

    def record(
        self, edges: Sequence[Edge], origins: dict[Key, Poses], notes: Sequence[Note]
    ) -> None:
        """Queue edges, the odom poses of keyframes that begin a drive, and notes."""
        self._waiting.append((edges, origins, notes))

    def start_over(self) -> None:
        with self._lock:
            self._write()
            if self._journal:
                self._journal.start_over()

    def close(self) -> None:
        self._worker.stop(timeout=None)
        try:
            self._write()
        finally:
            self._close_journal()

    def _close_journal(self) -> None:
        if self._journal:
            self._journal.close()
        self._journal = None

    def _try_to_write(self) -> None:
        try:
            self.flush()
        except RotavgError as error:
            self._health.state_error = f"{error} ({len(self._waiting)} entries wait in memory)"
            self._health.warn(f"cannot write the state file: {self._health.state_error}")

    def _write(self) -> None:
        """Edges leave the queue only once they are on disk."""
        if self._journal and (batch := self._waiting.copy()):
            edges, origins, notes = zip(*batch, strict=True)
            latest = {key: pose for poses in origins for key, pose in poses.items()}
            self._journal.append(chain(*edges), latest, chain(*notes))
            for _ in batch:
                self._waiting.popleft()
        self._health.state_error = ""
