"""What went wrong, counted by cause and logged with throttling."""

import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rotavg_ros.core.errors import RotavgError

_LOG_PERIOD = 5.0  # seconds between two lines about one cause
_RECENT = 10.0  # seconds for which a problem shows in the diagnostic level
_MAX_CAUSES = 32


class Health:
    def __init__(self, logger: Any) -> None:
        self._logger, self._lock = logger, threading.Lock()
        self._logged: dict[str, float] = {}
        self._said: set[str] = set()
        self._last = (-_RECENT, "")
        self.received = self.repeats = self.warnings = self.loops_waiting = 0
        self.refusals: Counter[str] = Counter()
        self.last_refusal = self.last_warning = ""
        self.state_error = ""
        self.latencies: deque[float] = deque(maxlen=1000)

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Count what the block raises as a refusal, and go on: no message may end the node."""
        try:
            yield
        except RotavgError as error:
            self._refuse(str(error))
        except Exception as error:
            self._refuse(f"unreadable message: {error!r}")

    def _refuse(self, text: str) -> None:
        cause = _cause(text)
        if cause not in self.refusals and len(self.refusals) >= _MAX_CAUSES:
            cause = "other"
        self.refusals[cause] += 1
        self.last_refusal = text
        self._log(cause, f"Refused ({self.refusals[cause]} so far): {text}")

    def warn(self, text: str) -> None:
        self.warnings += 1
        self.last_warning = text
        self._log(_cause(text), text)

    def say_once(self, text: str, is_warning: bool = True) -> None:
        """For a state that lasts, and that the diagnostics show meanwhile."""
        if text not in self._said:
            self._said.add(text)
            if is_warning:  # rclpy allows one severity for each place that logs.
                self._logger.warning(text)
            else:
                self._logger.info(text)

    def recent_problem(self) -> str:
        when, text = self._last
        return text if time.monotonic() - when < _RECENT else ""

    def _log(self, cause: str, text: str) -> None:
        now = time.monotonic()
        self._last = now, text
        with self._lock:
            if now - self._logged.get(cause, -_LOG_PERIOD) < _LOG_PERIOD:
                return
            self._logged[cause] = now
        self._logger.warning(text)


def _cause(text: str) -> str:
    """Errors put what varies after a colon."""
    return text.partition(":")[0]
