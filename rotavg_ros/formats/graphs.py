"""Read any supported file, telling its format by its content."""

import logging
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import (
    bag_graph,
    bag_sensors,
    bag_topics,
    g2o,
    photos,
    pose_tables,
    state,
    tables,
    text,
)
from rotavg_ros.formats.bag_sensors import SensorTopics
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.rosbag.survey import MCAP_MAGIC, storage_files
from rotavg_ros.intake.settings import Keyframing, SensorSettings

_log = logging.getLogger(__name__)


class _BagOptions(NamedTuple):
    topic: str | None = None
    keyframing: Keyframing = Keyframing()
    sensors: SensorSettings = SensorSettings()
    sensor_topics: SensorTopics = SensorTopics()


def read_graph(
    path: str | Path,
    topic: str | None = None,
    graph: int | None = None,
    *,
    quaternion_order: str | None = None,
    keyframing: Keyframing | None = None,
    sensors: SensorSettings | None = None,
    sensor_topics: SensorTopics | None = None,
) -> GraphFile:
    """As `read_file`, but a TUM or KITTI trajectory counts as odometry, with an edge a step."""
    path, sensors = Path(path), sensors or SensorSettings()
    kind = file_format(path)
    bag = _BagOptions(topic, keyframing or Keyframing(), sensors, sensor_topics or SensorTopics())
    found = _read(path, kind, bag, graph, quaternion_order, tables.ORDER_FLAG)
    if found.datum is None:
        found = replace(found, datum=sensors.given_datum)
    elif sensors.given_datum not in (None, found.datum):
        own = " ".join(map(str, found.datum))
        _log.warning("--datum is ignored: the positions in %s are about its own, %s", path, own)
    if kind != "poses" or found.vertices is None:
        return found
    try:
        return GraphFile(steps(found.vertices), found.vertices, found.by_row)
    except RotavgError as error:
        raise RotavgError(f"{path}: {error}") from None


def read_file(
    path: str | Path, *, quaternion_order: str | None = None, flag: str = tables.ORDER_FLAG
) -> GraphFile:
    """The edges and the poses that a file holds.

    `quaternion_order`, "xyzw" or "wxyz", is that of a table of poses. Messages call it `flag`.
    """
    return _read(Path(path), file_format(path), _BagOptions(), None, quaternion_order, flag)


def file_format(path: str | Path) -> str:
    """One of bag, state, scene (a 1DSfM folder), g2o (or TORO), egs, bundler and poses."""
    path = Path(path)
    try:
        if path.is_dir():
            return _folder_format(path)
        if path.exists() and not path.is_file():
            raise RotavgError(f"cannot read {path}: it is not a plain file")
        with open(path, "rb") as file:
            header = file.read(state.HEADER_SIZE)
    except OSError as error:
        raise RotavgError(f"cannot read {path}: {error.strerror}") from None
    if header.startswith(state.SQLITE_MAGIC):
        return "bag" if path.suffix == ".db3" and not state.is_state_file(header) else "state"
    if header.startswith(MCAP_MAGIC) or path.name == "metadata.yaml":
        return "bag"
    if header.startswith(b"#ROSBAG"):
        raise RotavgError(f"{path} is a ROS 1 bag; rosbags-convert turns it into a rosbag2")
    return _text_format(path)


def _folder_format(path: Path) -> str:
    if (path / "metadata.yaml").exists():
        return "bag"
    if (path / "EGs.txt").exists():
        return "scene"
    if storage_files(path):  # A recorder writes the metadata last.
        return "bag"
    raise RotavgError(
        f"{path} is neither a bag (no metadata.yaml, .mcap or .db3) nor a 1DSfM scene (no EGs.txt)"
    )


def _text_format(path: Path) -> str:
    first, named = None, tables.has_header(path)
    with closing(text.records(path)) as records:
        for number, fields in records:
            if fields[0].upper() in g2o.TAGS:
                return "g2o"
            tagged = fields[0].isupper() and not text.is_number(fields[0])
            if not tagged and fields[0] != text.NOTE and not text.is_heading(fields):
                if photos.is_egs_row(fields) and not named:
                    return "egs"
                return "bundler" if len(fields) == 2 and fields[1].isdigit() else "poses"
            first = first or (number, fields[0])
    if named:
        return "poses"
    if first is None:
        raise RotavgError(f"{path} is empty")
    cause = f"found {text.shown(first[1])}; expected g2o, TORO, TUM, KITTI, EGs.txt or Bundler data"
    raise text.line_error(path, first[0], cause)


def _read(
    path: Path, kind: str, bag: _BagOptions, graph: int | None, order: str | None, flag: str
) -> GraphFile:
    if order not in (None, *tables.QUATERNION_ORDERS):
        raise RotavgError(f"{flag} must be xyzw or wxyz, not {order!r}")
    if order and kind != "poses":
        raise RotavgError(f"{path} is not a table of poses, so {flag} does not apply")
    if graph is not None and kind != "state":
        raise RotavgError(f"{path} is not a state file, so it has no numbered graphs")
    match kind:
        case "bag":
            topics = bag_topics.choose(path, bag.topic)
            sensors = bag_sensors.choose(path, topics.all[0], bag.sensor_topics, bag.sensors)
            return bag_graph.read_bag(path, topics, bag.keyframing, sensors, bag.sensors)
        case "state":
            return state.read_state(path, graph)
        case "scene":
            return GraphFile(_scene_edges(path))
        case "g2o":
            return g2o.read_g2o(path)
        case "egs":
            return GraphFile(photos.read_egs(path))
        case "bundler":
            return GraphFile([], photos.read_bundler(path))
    return pose_tables.read_pose_table(path, order, flag)


def _scene_edges(folder: Path) -> list[Edge]:
    edges = read_file(folder / "EGs.txt").edges
    if not (folder / "cc.txt").exists():
        return edges
    cameras = photos.read_cameras(folder / "cc.txt")
    return [edge for edge in edges if edge.source in cameras and edge.target in cameras]


def steps(trajectory: Trajectory) -> list[Edge]:
    """An edge from each pose to the next."""
    keys, stamps = trajectory.keys, trajectory.stamps_ns
    quats, positions = trajectory.quats_xyzw.T, trajectory.positions.T
    moves = Poses(quats[:, :-1], positions[:, :-1]).inverse() @ Poses(
        quats[:, 1:], positions[:, 1:]
    )
    times = [None] * len(keys) if stamps is None else stamps.tolist()
    rows = zip(keys, keys[1:], moves.R.T.tolist(), moves.t.T.tolist(), times[1:], strict=False)
    return [Edge(i, j, quat, shift, stamp_ns=time) for i, j, quat, shift, time in rows]
