"""A thread that repeats one job."""

import threading
import time
import traceback
from collections.abc import Callable


class Worker:
    """Runs `step` every `period()` seconds and when woken. It outlives a step that fails.

    It goes by wall time, unlike a ROS timer, which stalls when a bag pauses or the clock jumps.
    """

    def __init__(
        self,
        name: str,
        step: Callable[[], None],
        period: Callable[[], float],
        report: Callable[[str], None],
    ) -> None:
        self._step, self._period, self._report = step, period, report
        self._woken, self._stopped = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self, timeout: float | None = 1.0) -> None:
        """End the thread. A long solve is not waited for."""
        self._stopped.set()
        self._woken.set()
        self._thread.join(timeout)

    def _run(self) -> None:
        while not self._stopped.is_set():
            started = time.monotonic()
            try:
                self._step()
            except Exception:
                if not self._stopped.is_set():
                    self._report(f"{self._thread.name} failed: {traceback.format_exc()}")
                self._stopped.wait(1.0)
            self._woken.wait(max(started + self._period() - time.monotonic(), 0))
            self._woken.clear()
