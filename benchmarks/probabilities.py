"""The table of how often loops of each stated probability are true, in docs/results.md."""

from itertools import pairwise

import numpy as np

from benchmarks.accuracy import Rows
from benchmarks.situations import NEED_COVARIANCES, SITUATIONS, Case, situation
from rotavg_ros import Edge
from rotavg_ros.evaluation.runs import run_batch

_BOUNDS = 0, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1


def _identity(edge: Edge) -> tuple[object, ...]:
    return edge.source, edge.target, edge.translation


def judged_loops(case: Case) -> np.ndarray:
    """(loops, 2): each one's stated probability, and whether it is true."""
    backend, true = run_batch(case.sent).backend, set(map(_identity, case.honest))
    verdicts = backend.verdicts()
    is_true = [_identity(edge) in true for edge in backend.edges()]
    return np.c_[verdicts.probabilities, is_true][verdicts.kinds == "loop"]


def table(seeds: range) -> Rows:
    cases = (
        situation(name, seed, covariances)
        for name in SITUATIONS
        for seed in seeds
        for covariances in (True, False)
        if covariances or name not in NEED_COVARIANCES
    )
    by_case = list(map(judged_loops, cases))
    run = np.repeat(np.arange(len(by_case)), list(map(len, by_case)))
    stated, is_true = np.concatenate(by_case).T
    bins = np.searchsorted(_BOUNDS[1:-1], stated, side="right")
    yield ["Stated probability", "Loops", "In runs", "Stated, on average", "True"]
    for number, (low, high) in enumerate(pairwise(_BOUNDS)):
        inside = bins == number
        shares = (f"{x[inside].mean():.2%}" if inside.any() else "" for x in (stated, is_true))
        counts = f"{inside.sum():,}", str(len(set(run[inside])))
        yield [f"{100 * low:g}% to {100 * high:g}%", *counts, *shares]
