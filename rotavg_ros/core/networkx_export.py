"""The graph for networkx. Every attribute is a number or text, so that GraphML can hold it."""

from collections.abc import Mapping, Sequence
from typing import Any

import networkx as nx

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Trajectory, Verdicts

_POSITION, _QUATERNION = ("x", "y", "z"), ("qx", "qy", "qz", "qw")


def graph_of_keyframes(poses: Trajectory, priors: Sequence[Prior], verdicts: Verdicts) -> Any:
    graph = nx.MultiDiGraph()
    for row, key in enumerate(poses.keys):
        values = [*poses.positions[row].tolist(), *poses.quats_xyzw[row].tolist()]
        graph.add_node(key, **dict(zip(_POSITION + _QUATERNION, values, strict=True)))
        for name, column in (("stamp_ns", poses.stamps_ns), ("component", poses.components)):
            if column is not None:
                graph.nodes[key][name] = int(column[row])
    for prior, verdict in zip(priors, verdicts.names, strict=False):
        if prior.key in graph:
            node = graph.nodes[prior.key]
            node[f"priors_{verdict}"] = node.get(f"priors_{verdict}", 0) + 1
    return graph


def add_edges(
    graph: Any, edges: Sequence[Edge], verdicts: Verdicts, overrules: Mapping[Edge, str]
) -> None:
    for row, (edge, verdict) in enumerate(zip(edges, verdicts.names, strict=False)):
        graph.add_edge(
            edge.source,
            edge.target,
            index=row,
            kind=str(verdicts.kinds[row]),
            verdict=verdict,
            weight=float(verdicts.weights[row]),
            probability=float(verdicts.probabilities[row]),
            overrule=overrules.get(edge, "auto"),
            **dict(zip(_POSITION, edge.translation or (), strict=False)),
            **dict(zip(_QUATERNION, edge.quat_xyzw, strict=True)),
        )
