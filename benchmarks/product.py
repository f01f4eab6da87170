"""The product, run as `rotavg solve` runs it."""

from benchmarks.outcome import Outcome
from rotavg_ros import Config, Edge
from rotavg_ros.evaluation.runs import Run, run_batch, run_online


def _outcome(run: Run) -> Outcome:
    return Outcome(run.backend.trajectory(), run.seconds, run.live, run.loop_ms)


def batch(edges: list[Edge]) -> Outcome:
    return _outcome(run_batch(edges))


def online(edges: list[Edge]) -> Outcome:
    return _outcome(run_online(edges))


def paper(edges: list[Edge]) -> Outcome:
    return _outcome(run_batch(edges, Config(method="paper")))
