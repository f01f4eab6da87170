"""Logs what is newly rejected or overruled, with the reasons, at a limited rate."""

import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from rclpy.node import Node

from rotavg_ros.core.backend import Backend
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.overrules import AUTO
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Verdicts
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.wire.worker import Worker

_PERIOD = 2.0  # seconds, at the least
_DUTY = 0.02  # the share of the time that reasons may take
_MOST_LINES = 3  # each time, for edges and for priors


class VerdictLog:
    def __init__(self, node: Node, intake: Intake, active: threading.Event) -> None:
        self._logger, self._intake, self._active = node.get_logger(), intake, active
        self._seconds = self._changed_at = 0.0
        self._start_with(intake.session.backend)
        self.stop = Worker(
            "verdict log", self._log, lambda: max(_PERIOD, self._seconds / _DUTY), intake.warn
        ).stop

    def _start_with(self, backend: Backend) -> None:
        self._backend, self._overrules = backend, dict[Edge, str]()
        self._logged_edges, self._logged_priors = set[Edge](), set[Prior]()

    def _log(self) -> None:
        session, started = self._intake.session, time.thread_time()
        backend = session.backend
        if not self._active.is_set() or session.changed_at == self._changed_at:
            return
        self._changed_at = session.changed_at
        if backend is not self._backend:
            self._start_with(backend)
        overrules = backend.overrules()
        changed = dict.fromkeys(self._overrules, AUTO) | overrules
        changed = {e: word for e, word in changed.items() if self._overrules.get(e) != word}
        self._overrules = overrules
        lines = [f"Overrule: {_named(edge)} is now {word}" for edge, word in changed.items()]
        self._say(lines, "overrules")

        results = session.results()
        verdicts, edges = results.verdicts(), results.edges()
        rows = _newly_rejected(verdicts, edges, self._logged_edges)
        if rows := [row for row in rows if edges[row] not in overrules]:
            why = results.reasons()
            lines = [f"Rejected {_named(edges[row])}: it {why[row]}" for row in rows if why[row]]
            self._say(lines, "edges rejected")
        verdicts, priors = results.prior_verdicts(), results.priors()
        if rows := _newly_rejected(verdicts, priors, self._logged_priors):
            why = results.prior_reasons()
            lines = [f"Rejected a prior on {priors[r].key!r}: it {why[r]}" for r in rows if why[r]]
            self._say(lines, "priors rejected")
        self._seconds = time.thread_time() - started

    def _say(self, lines: list[str], what: str) -> None:
        for line in lines[:_MOST_LINES]:
            self._logger.info(line)
        if len(lines) > _MOST_LINES:
            self._logger.info(f"{len(lines) - _MOST_LINES} more {what}; ~/report has them all")


def _newly_rejected(verdicts: Verdicts, judged: Sequence[object], logged: set[Any]) -> list[int]:
    """They are added to those that are `logged`, which forgets any that are gone."""
    logged.intersection_update(judged)
    new = [row for row in np.flatnonzero(verdicts.rejected).tolist() if judged[row] not in logged]
    logged.update(judged[row] for row in new)
    return new


def _named(edge: Edge) -> str:
    return f"the edge {edge.source!r} -> {edge.target!r}"
