"""Decides when the engine solves: fast updates in one thread, full optimisation in another."""

import time
from collections import deque
from collections.abc import Callable

from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.wire.worker import Worker

_PAUSE = 0.5  # seconds without an edge that count as a pause
_LEAST_REST = 5.0  # seconds between optimisations that nothing calls for
_DUTY = 0.05  # their share of the time


class Solver:
    def __init__(
        self, intake: Intake, parameters: Parameters, on_correction: Callable[[], None]
    ) -> None:
        self._intake, self._parameters, self._on_correction = intake, parameters, on_correction
        self._due_since: float | None = None
        self._optimized_at, self._optimize_seconds = time.monotonic(), 0.0
        self._requests: deque[Callable[[Exception | None], None]] = deque()
        self._optimizer = Worker("optimize", self._optimize, lambda: 0.1, intake.health.warn)
        self._updater = Worker("update", self._update, lambda: 0.5, intake.health.warn)

    def edges_arrived(self) -> None:
        if self._intake.session.backend.update_due:
            self._due_since = self._due_since or time.monotonic()
            self._updater.wake()

    def request(self, done: Callable[[Exception | None], None]) -> None:
        """Finish all pending work, then call `done` with what went wrong, if anything."""
        self._requests.append(done)
        self._optimizer.wake()

    def stop(self) -> None:
        self._updater.stop()
        self._optimizer.stop()

    def _update(self) -> None:
        session = self._intake.session
        while session is self._intake.session and session.update_due:
            since, self._due_since = self._due_since or time.monotonic(), None
            session.backend.update()
            self._corrected(session)
            self._intake.health.latencies.append(time.monotonic() - since)
            time.sleep(0.0005)  # Locks are not fair: let a finished optimisation have its turn.
        self._due_since = None

    def _optimize(self) -> None:
        requests = [self._requests.popleft() for _ in range(len(self._requests))]
        session, failure = self._intake.session, None
        session.backend.config = self._parameters.config
        if not (requests or self._worth_optimizing(session)):
            return
        started = time.monotonic()
        try:
            if not session.localizer:
                session.backend.optimize()
            self._corrected(session)
        except Exception as error:
            failure = error
            raise
        finally:
            self._optimized_at = time.monotonic()
            self._optimize_seconds = self._optimized_at - started
            for done in requests:
                done(failure)

    def _worth_optimizing(self, session: Session) -> bool:
        if session.localizer or session.backend.settled:
            return False
        paused = session.idle_seconds() > max(_PAUSE, self._optimize_seconds)
        rest = max(_LEAST_REST, self._optimize_seconds / _DUTY)
        rested = time.monotonic() - self._optimized_at > rest
        return session.backend.optimize_due or paused or rested

    def _corrected(self, session: Session) -> None:
        session.changed_at = time.monotonic()
        self._on_correction()
