"""Write a result in the format that its file name asks for."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from rotavg_ros.core.backend import Backend
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats.atomic import check_writable, write_lines
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.g2o import g2o_lines
from rotavg_ros.formats.maps import geojson_lines, gpx_lines
from rotavg_ros.formats.pose_tables import kitti_lines, tum_lines

_MAPS = {".geojson": geojson_lines, ".gpx": gpx_lines}
_TABLES = {".tum": tum_lines, ".txt": kitti_lines}


def is_map(path: str | Path) -> bool:
    return Path(path).suffix.lower() in _MAPS


def is_graphml(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".graphml"


def check_output_path(path: str | Path) -> None:
    """Raise now if `write_result` would refuse this path."""
    if Path(path).suffix.lower() not in (".g2o", *_TABLES, *_MAPS):
        raise RotavgError(
            f"cannot tell the format of {path}: end it in .g2o, .tum or .txt (KITTI), or in "
            ".geojson or .gpx"
        )
    check_writable(path)


def check_on_earth(path: str | Path, graph: GraphFile) -> None:
    if is_map(path) and not (graph.datum and any(prior.position for prior in graph.priors)):
        lacking = "position fixes" if graph.datum else "the place of its origin (--datum)"
        raise RotavgError(f"cannot write {path}: the graph lacks {lacking}")


def write_result(
    path: str | Path, poses: Trajectory, edges: Sequence[Edge] = (), more: GraphFile | None = None
) -> None:
    """Write atomically. Only g2o has room for the edges, and for the priors of `more`."""
    check_output_path(path)
    check_on_earth(path, more := more or GraphFile([]))
    if (suffix := Path(path).suffix.lower()) == ".g2o":
        write_lines(path, g2o_lines(poses, edges, more))
    elif suffix in _MAPS and more.datum:
        write_lines(path, _MAPS[suffix](poses, more.datum))
    else:
        write_lines(path, _TABLES[suffix](poses))


def write_graphml(path: str | Path, backend: Backend) -> None:
    write_lines(path, _graphml_lines(backend))


def _graphml_lines(backend: Backend) -> Iterator[str]:
    import networkx as nx

    graph = backend.to_networkx()
    # XML cannot hold control characters, and its ids are text: 12 and "12" must stay two.
    names = {
        key: repr(key)
        for key in graph
        if isinstance(key, str) and (not key.isprintable() or key.lstrip("-").isdigit())
    }
    graph = nx.relabel_nodes(graph, names)
    # An edge's key becomes its id, which must be unique in the whole file.
    edges = [(i, j, values["index"], values) for i, j, values in graph.edges(data=True)]
    graph = nx.create_empty_copy(graph)
    graph.add_edges_from(edges)
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield from nx.generate_graphml(graph)
