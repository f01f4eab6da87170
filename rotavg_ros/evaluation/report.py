"""The report of `rotavg solve`. docs/commands.md describes its fields."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.evaluation.runs import Run

VERSION = 1
_FIELDS = "verdict", "kind", "weight", "probability"


def report(run: Run, edges: Sequence[Edge]) -> dict[str, Any]:
    """`edges` are those that were fed. Each gets a row, also one that repeats another."""
    backend = run.backend
    result: dict[str, Any] = {"version": VERSION, "seconds": run.seconds}
    if run.live is not None:
        p50, p99 = np.percentile(run.loop_ms, (50, 99)).tolist() if run.loop_ms else (None, None)
        result |= {"loop_updates": len(run.loop_ms), "loop_ms_p50": p50, "loop_ms_p99": p99}
    verdicts = backend.verdicts()
    names = np.where(verdicts.accepted, "accepted", "rejected")
    columns = (
        x.tolist() for x in (names, verdicts.kinds, verdicts.weights, verdicts.probabilities)
    )
    judged = {
        edge: dict(zip(_FIELDS, row, strict=True))
        for edge, *row in zip(backend.edges(), *columns, strict=True)
    }
    repeat = dict(zip(_FIELDS, ("repeat", None, 0.0, None), strict=True))
    rows = [{"source": e.source, "target": e.target, **judged.pop(e, repeat)} for e in edges]
    return result | {
        "config": asdict(backend.config),
        "status": asdict(backend.status()),
        "edges": rows,
    }
