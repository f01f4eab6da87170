"""Full solves in a process of their own, so that they do not share the interpreter with updates.

The process keeps nothing from one solve to the next. If it dies, that solve runs in the node, and
the next one starts another process. It ends when the node closes its pipe, however the node ends.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.core.methods import LastSolve, Request, solve

_FEWEST_EDGES = 500  # A smaller graph is solved sooner than a process starts.
_NICENESS = 5  # On a busy computer, the node's prompt work goes first.


class SolveProcess:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._lock = warn, threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._is_stopped = False

    def prepare_for(self, edge_count: int) -> None:
        """Its imports take a second, for which the first loop should not wait."""
        if edge_count >= _FEWEST_EDGES and self._lock.acquire(blocking=False):
            with suppress(OSError):  # The next solve tries again, and warns.
                self._running()
            self._lock.release()

    def solve(self, request: Request) -> LastSolve:
        if len(request.edges) >= _FEWEST_EDGES:
            with self._lock:
                try:
                    return self._ask(request)
                except (OSError, EOFError, pickle.UnpicklingError) as error:
                    self._end()
                    if self._is_stopped:
                        raise
                    self._warn(f"the solver's process has ended, so the node solves: {error!r}")
        return solve(request)

    def stop(self) -> None:
        self._is_stopped = True
        self._end()

    def _running(self) -> "subprocess.Popen[bytes]":
        if self._is_stopped:
            raise OSError("the node is stopping")
        if self._process is None:
            # In a session of its own, so that Ctrl-C reaches the node alone.
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
        return self._process

    def _ask(self, request: Request) -> LastSolve:
        process = self._running()
        requests, results = process.stdin, process.stdout
        assert requests and results
        pickle.dump(request, requests, pickle.HIGHEST_PROTOCOL)
        requests.flush()
        return pickle.load(results)

    def _end(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            process.wait()


class NodeBackend(Backend):
    """For a thread that calls `optimize` whenever it is due."""

    def __init__(self, config: Config, process: SolveProcess) -> None:
        super().__init__(config)
        self._engine.solve_in_background = process.solve

    @property
    def newest_key(self) -> Key | None:
        """Without the cost of its pose, since the node asks at every edge."""
        return self._graph.keys[-1] if self._graph.keys else None


def _serve() -> None:
    os.nice(_NICENESS)
    requests, results = sys.stdin.buffer, sys.stdout.buffer
    try:
        while True:
            pickle.dump(solve(pickle.load(requests)), results, pickle.HIGHEST_PROTOCOL)
            results.flush()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)  # The node has gone, and no buffer is worth flushing.


if __name__ == "__main__":
    _serve()
