"""The flags by which a user overrules verdicts, and replaces edges."""

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.overrules import AUTO, FORCE, REJECT, REPLACED
from rotavg_ros.core.measurements.repeats import repeats
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.graphs import read_graph

_HELP = {
    AUTO: "hand the edges between two keyframes back to the engine",
    REJECT: "leave out the edges between two keyframes",
    FORCE: "accept the edges between two keyframes, whatever the engine finds",
}
VERDICTS = tuple(_HELP)


def add_edit_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("overrules, which a .g2o output keeps")
    for verdict, text in _HELP.items():
        group.add_argument(
            f"--{verdict}",
            nargs=2,
            type=_key_from_argument,
            action="append",
            default=[],
            metavar="KEY",
            help=text,
        )
    group.add_argument(
        "--replace",
        type=Path,
        metavar="FILE",
        help="better edges, in place of those on their pairs",
    )


def _key_from_argument(argument: str) -> str:
    """A key that begins with a dash comes after a space, or it would be a flag."""
    return argument[1:] if argument.startswith(" -") else argument


def edited(graph: GraphFile, args: argparse.Namespace) -> GraphFile:
    if not (args.replace or any(getattr(args, verdict) for verdict in _HELP)):
        return graph
    edges, overrules = graph.edges.copy(), graph.overrules.copy()
    on_pair: defaultdict[frozenset[str], list[Edge]] = defaultdict(list)
    for edge in edges:
        on_pair[frozenset(map(str, (edge.source, edge.target)))].append(edge)

    def between(a: Key, b: Key) -> list[Edge]:
        if not (found := on_pair[frozenset(map(str, (a, b)))]):
            raise RotavgError(f"{args.input} has no edge between {a} and {b} to overrule")
        return found

    for pair in args.auto:
        for edge in between(*pair):
            overrules.pop(edge, None)
    for new in read_graph(args.replace).edges if args.replace else ():
        old = between(new.source, new.target)
        overrules |= {edge: REPLACED for edge in old if not repeats(new, edge)}
        old.append(new)
        edges.append(new)
    for verdict in (REJECT, FORCE):
        for pair in getattr(args, verdict):
            overrules |= {e: verdict for e in between(*pair) if overrules.get(e) != REPLACED}
    return replace(graph, edges=edges, overrules=overrules)
