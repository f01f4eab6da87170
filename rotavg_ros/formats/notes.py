"""What a state file holds beside edges and origins, each as one JSON object."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from rotavg_ros.core.measurements.overrules import AUTO
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.intake.geodesy import Datum

Note = dict[str, Any]


def prior_note(prior: Prior) -> Note:
    values = {name: getattr(prior, name) for name in ("key", "position", "quat_xyzw", "offset")}
    return {"prior": values | {"covariance": prior.covariance.ravel().tolist()}}


def withdrawal_note(rows: list[int]) -> Note:
    """By the priors' places among those that stand at the time."""
    return {"withdrawn": rows}


def overrules_note(changes: Mapping[int, str]) -> Note:
    """By the edges' places in their graph."""
    return {"overrules": list(changes.items())}


def datum_note(datum: Datum) -> Note:
    return {"datum": list(datum)}


def with_notes(graph: GraphFile, notes: Iterable[Note]) -> GraphFile:
    priors, rows, datum = [], {}, None
    for note in notes:
        if "prior" in note:
            priors.append(Prior(**note["prior"]))
        if withdrawn := set(note.get("withdrawn", ())):
            priors = [prior for row, prior in enumerate(priors) if row not in withdrawn]
        rows.update(note.get("overrules", ()))
        datum = Datum(*note["datum"]) if "datum" in note else datum
    overrules = {graph.edges[row]: verdict for row, verdict in rows.items() if verdict != AUTO}
    return replace(graph, priors=priors, overrules=overrules, datum=datum)
