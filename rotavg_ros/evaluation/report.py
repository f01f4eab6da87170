"""The report of `rotavg solve`. docs/commands.md describes its fields."""

from collections.abc import Sequence
from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Misfits, Verdicts
from rotavg_ros.evaluation.runs import Run

VERSION = 1
_FIELDS = "verdict", "kind", "weight", "probability", "off_m", "off_deg", "off_sigmas"
_NULL = np.array(None)


def report(run: Run, edges: Sequence[Edge]) -> dict[str, Any]:
    """`edges` are those that were fed. Each gets a row, also one that repeats another."""
    backend = run.backend
    result: dict[str, Any] = {"version": VERSION, "seconds": run.seconds}
    if run.live is not None:
        p50, p99 = np.percentile(run.loop_ms, (50, 99)).tolist() if run.loop_ms else (None, None)
        result |= {"loop_updates": len(run.loop_ms), "loop_ms_p50": p50, "loop_ms_p99": p99}
    judged = dict(zip(backend.edges(), _rows(backend.verdicts(), backend.misfits()), strict=True))
    repeat, ruled = (
        dict.fromkeys(_FIELDS) | {"verdict": "repeat", "weight": 0.0},
        backend.overrules(),
    )
    priors = zip(
        backend.priors(), _rows(backend.prior_verdicts(), backend.prior_misfits()), strict=True
    )
    return result | {
        "config": asdict(backend.config),
        "status": asdict(backend.status()),
        "edges": [
            {
                "source": e.source,
                "target": e.target,
                **judged.pop(e, repeat),
                "overrule": ruled.get(e),
            }
            for e in edges
        ],
        "priors": [{"key": prior.key, **row} for prior, row in priors],
    }


def _rows(verdicts: Verdicts, misfits: Misfits) -> list[dict[str, Any]]:
    names = np.where(verdicts.accepted, "accepted", "rejected")
    numbers = np.array([verdicts.weights, verdicts.probabilities, *astuple(misfits)])
    columns = (
        names.tolist(),
        verdicts.kinds.tolist(),
        *np.where(np.isfinite(numbers), numbers, _NULL),
    )
    return [dict(zip(_FIELDS, row, strict=True)) for row in zip(*columns, strict=True)]
