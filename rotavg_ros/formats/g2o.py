"""g2o and TORO graphs, in 2D and 3D."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

import numpy as np

from rotavg_ros.core.algebra.euler import quat_from_euler
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.bulk import collector_paused
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.overrules import FORCE, REJECT, REPLACED
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import g2o_bulk, g2o_priors, g2o_sim3, information, text
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.rotations import check_quaternion
from rotavg_ros.intake.geodesy import Datum

_log = logging.getLogger(__name__)


def _from_plane(pose: list[float]) -> list[float]:
    x, y, yaw = pose
    return [x, y, 0.0, 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)]


def _from_euler(pose: list[float]) -> list[float]:
    return [*pose[:3], *quat_from_euler(*pose[3:])]


class _Layout(NamedTuple):
    pose_size: int
    pose: Callable[[list[float]], list[float]]  # to x y z qx qy qz qw
    information_size: int
    covariance: Callable[[np.ndarray], np.ndarray]
    pose_at: int = 3  # in an edge's line


_TORO_2D = _Layout(3, _from_plane, 6, information.from_toro_2d)
_TORO_3D = _Layout(6, _from_euler, 21, information.from_toro)
_LAYOUTS = {
    "_SE3:QUAT": _Layout(7, list, 21, information.from_g2o),
    "_SE2": _Layout(3, _from_plane, 6, information.from_g2o_2d),
    "_SE3": _TORO_3D,
    "3": _TORO_3D,
    "2": _TORO_2D,
    "": _TORO_2D,
}
_EDGES = {f"EDGE{suffix}": layout for suffix, layout in _LAYOUTS.items()}
_VERTICES = {f"VERTEX{suffix}": layout for suffix, layout in _LAYOUTS.items()}
# Vertigo's loops have the id of a switch, or a mixture's weight, before the pose.
_EDGES |= {
    f"EDGE{suffix}_{kind}": _LAYOUTS[plain]._replace(pose_at=4)
    for suffix, plain in (("_SE2", "_SE2"), ("_SE3", "_SE3:QUAT"))
    for kind in ("SWITCHABLE", "MAXMIX")
}
_SIMILARITY = _Layout(g2o_sim3.POSE_SIZE, g2o_sim3.pose, g2o_sim3.INFORMATION_SIZE, np.asarray)
_EDGES[g2o_sim3.EDGE] = _VERTICES[g2o_sim3.VERTEX] = _SIMILARITY
_CAMERA_VALUES = 4  # after a similarity's vertex: focal lengths and a principal point
_MONOCULAR = [text.NOTE, "monocular"]
_SWITCHES = ("VERTEX_SWITCH", "EDGE_SWITCH_PRIOR")  # We judge the loops ourselves.
TAGS = frozenset({*_EDGES, *_VERTICES, *g2o_priors.LINES})


@collector_paused()
def read_g2o(path: Path) -> GraphFile:
    edges: list[Edge] = []
    vertices: dict[Key, list[float]] = {}
    names: dict[int, str] = {}
    unknown: Counter[str] = Counter()
    doubtful: list[str] = []
    fixed: dict[Key, None] = {}
    self_edges: list[int] = []
    priors: list[Prior | None] = []
    offsets: dict[int, Poses] = {}
    overrules: dict[int, str] = {}
    datum, monocular = None, False
    widths = [0, 0]  # of the last two lines, if they are edges
    for number, fields in _records(path, edges, names):
        tag = fields[0].upper()
        widths = [widths[1], len(fields) - _EDGES[tag].pose_at if tag in _EDGES else 0]
        try:
            if tag in _EDGES:
                edge = _edge(tag, fields, names)
                if edge is None:
                    self_edges.append(number)
                    widths[1] = 0
                    continue
                edges.append(edge)
                monocular |= tag == g2o_sim3.EDGE
                if edge.warning:
                    doubtful.append(
                        f"line {number}: as the inverse of the information, the {edge.warning}"
                    )
            elif tag in _VERTICES:
                key, pose = _vertex(tag, fields, names)
                vertices[key] = pose
            elif tag in g2o_priors.LINES and len(fields) > 1:
                priors.append(
                    g2o_priors.read_prior(tag, _key(fields[1], names), fields[2:], offsets)
                )
            elif tag == g2o_priors.OFFSET:
                offsets.update([g2o_priors.read_offset(fields[1:])])
            elif fields[:2] == [text.NOTE, "datum"] and len(fields) == 5:
                datum = Datum(*text.numbers(fields[2:])).checked()
            elif fields[0] == text.NOTE and fields[1:] in ([REJECT], [FORCE], [REPLACED]):
                overrules[len(edges)] = fields[1]
            elif fields == _MONOCULAR:
                monocular = True
            elif fields[:2] == [text.NOTE, "key"] and len(fields) == 4:
                names[text.identifier(fields[2])] = _unquoted(fields[3])
            elif tag == "FIX" and all(map(text.is_number, fields[1:])):
                fixed |= dict.fromkeys(_key(field, names) for field in fields[1:])
            elif text.is_number(tag):
                raise RotavgError("expected a tag such as EDGE_SE3:QUAT, found a number")
            elif len(fields) == 1 and any(known.startswith(tag) for known in TAGS):
                raise RotavgError(f"the line is cut off after {text.shown(tag)}")
            elif tag not in _SWITCHES:
                unknown[fields[0]] += 1
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
    if (
        0 < widths[1] < widths[0]
        and edges[-1].covariance is None
        and not text.ends_with_newline(path)
    ):
        raise text.line_error(path, number, "the line is cut off before its information entries")
    if unknown:
        tags = ", ".join(f"{text.shown(tag)} ({n})" for tag, n in unknown.most_common(8))
        _log.warning("%s: skipped lines with unknown tags: %s", path, tags)
    if doubtful:
        _log.warning("%s, %s (%d such edges)", path, doubtful[0], len(doubtful))
    text.warn_of_self_edges(path, self_edges)
    if idle := priors.count(None):
        _log.warning("%s: skipped %d priors with no information, or with NaN", path, idle)
    poses = np.array(list(vertices.values())).reshape(-1, 7)
    quats = poses[:, 3:] / np.linalg.norm(poses[:, 3:], axis=1, keepdims=True)
    return GraphFile(
        edges,
        Trajectory(list(vertices), poses[:, :3], quats) if vertices else None,
        fixed=tuple(fixed),
        priors=list(filter(None, priors)),
        overrules={edges[row]: verdict for row, verdict in overrules.items() if row < len(edges)},
        datum=datum,
        monocular=monocular,
    )


def _records(path: Path, edges: list[Edge], names: dict[int, str]) -> Iterator[text.Record]:
    """As `text.records`, but plain edges go straight into `edges` while no id has a name."""
    for first, lines in text.blocks(path):
        row = 0
        for run, end in g2o_bulk.runs(lines):
            if len(run) > 2 and not names:
                # The last two are yielded, since a file's last two lines show whether it is cut.
                edges += run[:-2]
                row = end - 2
            for number, line in enumerate(lines[row : end + 1], first + row):
                if fields := text.split(text.checked_line(path, number, line)):
                    yield number, fields
            row = end + 1


def _key(field: str, names: dict[int, str]) -> Key:
    number = text.identifier(field)
    return names.get(number, number)


def _unquoted(field: str) -> str:
    try:
        return unquote(field, errors="surrogatepass")
    except UnicodeError:
        raise RotavgError(f"{text.shown(field)} is not percent-encoded UTF-8") from None


def _edge(tag: str, fields: list[str], names: dict[int, str]) -> Edge | None:
    """None for an edge from a keyframe to itself."""
    layout = _EDGES[tag]
    start, end = layout.pose_at, layout.pose_at + layout.pose_size
    if len(fields) not in (end, end + layout.information_size):
        raise RotavgError(
            f"{tag} needs 2 ids, {'a switch or weight, ' * (start - 3)}{layout.pose_size} pose "
            f"values and {layout.information_size} or no information entries; "
            f"found {len(fields) - 1} values in all"
        )
    source, target = _key(fields[1], names), _key(fields[2], names)
    if source == target:
        return None
    read = text.numbers if layout.pose is list else text.finite_numbers  # Edge checks, but later.
    pose = layout.pose(read(fields[start:end]))
    covariance = _covariance(tag, " ".join(fields[end:])) if len(fields) > end else None
    if covariance is not None and tag == g2o_sim3.EDGE:
        with np.errstate(all="ignore"):
            covariance = g2o_sim3.covariance(covariance, read(fields[start:end])[-1])
    return Edge(source, target, pose[3:], pose[:3], covariance=covariance)


@lru_cache(maxsize=64)  # Most files repeat a few matrices.
def _covariance(tag: str, entries: str) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _EDGES[tag].covariance(np.array(text.numbers(entries.split())))


def _vertex(tag: str, fields: list[str], names: dict[int, str]) -> tuple[Key, list[float]]:
    layout = _VERTICES[tag]
    if tag == g2o_sim3.VERTEX and len(fields) == 2 + layout.pose_size + _CAMERA_VALUES:
        fields = fields[:-_CAMERA_VALUES]
    if len(fields) != 2 + layout.pose_size:
        raise RotavgError(
            f"{tag} needs an id and {layout.pose_size} pose values; "
            f"found {len(fields) - 1} values in all"
        )
    pose = layout.pose(text.finite_numbers(fields[2:]))
    check_quaternion(pose[3:])
    return _key(fields[1], names), pose


def g2o_lines(
    trajectory: Trajectory | None, edges: Sequence[Edge], more: GraphFile | None = None
) -> Iterator[str]:
    """Vertices, edges, and the priors of `more`. A text key gets a free id, and a comment."""
    more = more or GraphFile([])
    ends = (key for edge in edges for key in (edge.source, edge.target))
    keys = dict.fromkeys(
        [*(trajectory.keys if trajectory else ()), *ends, *(p.key for p in more.priors)]
    )
    free = (number for number in count() if number not in keys)
    ids = {key: next(free) if isinstance(key, str) else key for key in keys}
    for key, number in ids.items():
        if isinstance(key, str):
            yield f"{text.NOTE} key {number} {quote(key, errors='surrogatepass')}"
    if more.monocular:
        yield " ".join(_MONOCULAR)
    if more.datum:
        yield f"{text.NOTE} datum {' '.join(map(repr, map(float, more.datum)))}"
    if trajectory:
        poses = np.c_[trajectory.positions, trajectory.quats_xyzw].tolist()
        for key, pose in zip(trajectory.keys, poses, strict=True):
            yield f"VERTEX_SE3:QUAT {ids[key]} {text.joined(pose)}"
    entries: dict[tuple[int, bool], str] = {}
    for edge in edges:
        kind = id(edge.covariance), edge.translation is None
        if kind not in entries:
            entries[kind] = " ".join(f"{value:.15g}" for value in information.to_g2o(edge))
        values = text.joined((*(edge.translation or (0, 0, 0)), *edge.quat_xyzw))
        if edge in more.overrules:
            yield f"{text.NOTE} {more.overrules[edge]}"
        yield f"EDGE_SE3:QUAT {ids[edge.source]} {ids[edge.target]} {values} {entries[kind]}"
    yield from g2o_priors.prior_lines(more.priors, ids)
