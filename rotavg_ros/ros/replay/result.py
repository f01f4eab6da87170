"""The node's path and verdicts, under the input's keys."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import UNLIMITED
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.display.scene import ACCEPTED, Scene
from rotavg_ros.formats.contents import GraphFile


def scene_of(
    played: GraphFile, stamps_ns: np.ndarray, poses: Poses, report: dict[str, Any]
) -> Scene:
    """A Path has no keys, but its order depends on the edges alone. Nothing is solved here."""
    graph = Backend(UNLIMITED)
    graph.add_edges(played.edges)
    for prior in played.priors:
        graph.add_prior(prior)
    unsolved = graph.trajectory()
    if len(unsolved) != poses.size:
        raise RotavgError(
            f"the node's path has {poses.size} keyframes, but the input has "
            f"{len(unsolved)}: the node refused edges or has others as well (see its log)"
        )
    stamps = None if unsolved.stamps_ns is None else stamps_ns
    result = replace(unsolved, positions=poses.t.T, quats_xyzw=poses.R.T, stamps_ns=stamps)
    edges, priors = graph.edges(), graph.priors()
    of_edges = [((row["source"], row["target"]), row["verdict"]) for row in report["edges"]]
    of_priors = [((row["key"], row["kind"]), row["verdict"]) for row in report["priors"]]
    kinds = graph.prior_verdicts().kinds.tolist()
    return Scene(
        poses=played.restamped(result),
        edges=edges,
        verdicts=_verdicts(((edge.source, edge.target) for edge in edges), of_edges),
        priors=priors,
        prior_verdicts=_verdicts(zip((p.key for p in priors), kinds, strict=True), of_priors),
        is_monocular=played.monocular,
        is_on_earth=played.datum is not None,
    )


def _verdicts(names: Iterable[Hashable], reported: list[tuple[Any, str]]) -> list[str]:
    """The report leaves out what is plainly accepted."""
    by_name: defaultdict[Hashable, deque[str]] = defaultdict(deque)
    for name, verdict in reported:
        by_name[name].append(verdict)
    return [by_name[name].popleft() if by_name.get(name) else ACCEPTED for name in names]
