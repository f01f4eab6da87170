"""The product, run as `rotavg solve` runs it."""

from dataclasses import replace
from itertools import count
from time import perf_counter

from benchmarks.outcome import READ_EVERY, Outcome
from rotavg_ros import Backend, Config, Edge
from rotavg_ros.evaluation.runs import Run, run_batch, run_online


def _outcome(run: Run) -> Outcome:
    return Outcome(run.backend.trajectory(), run.seconds, run.live, run.loop_ms)


def batch(edges: list[Edge]) -> Outcome:
    return _outcome(run_batch(edges))


def online(edges: list[Edge]) -> Outcome:
    updates, read_ms = count(), []

    def read(backend: Backend) -> None:
        if next(updates) % READ_EVERY == 0:
            started = perf_counter()
            backend.trajectory()
            read_ms.append(1e3 * (perf_counter() - started))

    return replace(_outcome(run_online(edges, updated=read)), read_ms=read_ms)


def paper(edges: list[Edge]) -> Outcome:
    return _outcome(run_batch(edges, Config(method="paper")))
