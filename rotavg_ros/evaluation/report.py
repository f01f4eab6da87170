"""The report of `rotavg solve`, and the node's. docs/commands.md describes their fields."""

from collections.abc import Sequence
from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from rotavg_ros.core.backend import Results
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Misfits, Verdicts
from rotavg_ros.evaluation.runs import Run

Row = dict[str, Any]

VERSION = 1
_FIELDS = "verdict", "kind", "weight", "probability", "off_m", "off_deg", "off_sigmas", "reason"
_REPEAT = {"verdict": "repeat", "weight": 0.0, "reason": "repeats an earlier edge"}
_NULL = np.array(None)


def report(run: Run, edges: Sequence[Edge]) -> dict[str, Any]:
    """`edges` are those that were fed. Each gets a row, also one that repeats another."""
    backend = run.backend
    result: dict[str, Any] = {"version": VERSION, "seconds": run.seconds}
    if run.live is not None:
        p50, p99 = np.percentile(run.loop_ms, (50, 99)).tolist() if run.loop_ms else (None, None)
        result |= {"loop_updates": len(run.loop_ms), "loop_ms_p50": p50, "loop_ms_p99": p99}
    judged = dict(zip(backend.edges(), edge_rows(backend), strict=True))
    repeat = dict.fromkeys((*_FIELDS, "overrule")) | _REPEAT
    rows = [judged.pop(edge) if edge in judged else _ends(edge) | repeat for edge in edges]
    priors = prior_rows(backend)
    for row in (*rows, *priors):
        if row["verdict"] == "pending":  # This version of the report has no such word.
            row["verdict"] = "rejected"
    return result | _state(backend) | {"edges": rows, "priors": priors}


def doubts(backend: Results) -> dict[str, Any]:
    """Only the edges and priors that have a reason. All others are plainly accepted."""
    edges = [row for row in edge_rows(backend) if row["reason"]]
    priors = [row for row in prior_rows(backend) if row["reason"]]
    return {"version": VERSION} | _state(backend) | {"edges": edges, "priors": priors}


def edge_rows(backend: Results) -> list[Row]:
    rows = _rows(backend.verdicts(), backend.misfits(), backend.reasons())
    ruled, pairs = backend.overrules(), zip(backend.edges(), rows, strict=False)
    return [_ends(edge) | row | {"overrule": ruled.get(edge)} for edge, row in pairs]


def prior_rows(backend: Results) -> list[Row]:
    rows = _rows(backend.prior_verdicts(), backend.prior_misfits(), backend.prior_reasons())
    return [{"key": prior.key} | row for prior, row in zip(backend.priors(), rows, strict=False)]


def _state(backend: Results) -> dict[str, Any]:
    return {"config": asdict(backend.config), "status": asdict(backend.status())}


def _ends(edge: Edge) -> Row:
    return {"source": edge.source, "target": edge.target}


def _rows(verdicts: Verdicts, misfits: Misfits, reasons: list[str]) -> list[Row]:
    """As many as there are verdicts: in a node, the graph may have grown since."""
    numbers = verdicts.weights, verdicts.probabilities, *astuple(misfits)
    columns = (
        verdicts.names,
        verdicts.kinds.tolist(),
        *(np.where(np.isfinite(values), values, _NULL) for values in numbers),
        [reason or None for reason in reasons],
    )
    return [dict(zip(_FIELDS, row, strict=True)) for row in zip(*columns, strict=False)]
