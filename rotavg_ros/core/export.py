"""The graph for networkx. Every attribute is a number or text, so that GraphML can hold it."""

from typing import TYPE_CHECKING, Any

import networkx as nx

if TYPE_CHECKING:
    from rotavg_ros.core.backend import Backend

_POSITION, _QUATERNION = ("x", "y", "z"), ("qx", "qy", "qz", "qw")


def to_networkx(backend: "Backend") -> Any:
    # In this order, each snapshot covers the one before, however the graph grows meanwhile.
    verdicts, priors, overrules = backend.verdicts(), backend.prior_verdicts(), backend.overrules()
    edges, poses, graph = backend.edges(), backend.trajectory(), nx.MultiDiGraph()
    for row, key in enumerate(poses.keys):
        values = [*poses.positions[row].tolist(), *poses.quats_xyzw[row].tolist()]
        graph.add_node(key, **dict(zip(_POSITION + _QUATERNION, values, strict=True)))
        for name, column in (("stamp_ns", poses.stamps_ns), ("component", poses.components)):
            if column is not None:
                graph.nodes[key][name] = int(column[row])
    for prior, name in zip(backend.priors(), priors.names, strict=False):
        if prior.key in graph:
            node = graph.nodes[prior.key]
            node[f"priors_{name}"] = node.get(f"priors_{name}", 0) + 1
    for row, (edge, name) in enumerate(zip(edges, verdicts.names, strict=False)):
        graph.add_edge(
            edge.source,
            edge.target,
            index=row,
            kind=str(verdicts.kinds[row]),
            verdict=name,
            weight=float(verdicts.weights[row]),
            probability=float(verdicts.probabilities[row]),
            overrule=overrules.get(edge, "auto"),
            **dict(zip(_POSITION, edge.translation or (), strict=False)),
            **dict(zip(_QUATERNION, edge.quat_xyzw, strict=True)),
        )
    return graph
