"""Whole bags through `rosbags`, which needs no ROS."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Final

from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.rosbag.compression import plain_file
from rotavg_ros.formats.rosbag.survey import Bag, Row

# Humble reads the QoS profiles as text, which they are up to this version. Later ones read both.
_METADATA_VERSION: Final = 8
_TYPES = get_typestore(Stores.ROS2_HUMBLE)


def topics(bag: Bag) -> dict[str, str]:
    with Reader(bag.path) as reader:
        return {c.topic: c.msgtype for c in reader.connections if c.msgcount}


def messages(bag: Bag, names: Collection[str]) -> Iterator[Row]:
    # Given the folder, rosbags passes over a topic whose QoS in the metadata is not the file's.
    for part in bag.parts:
        with plain_file(part.path) as file, Reader(file) as reader:
            if connections := [c for c in reader.connections if c.topic in names]:
                for connection, time_ns, raw in reader.messages(connections):
                    yield connection.topic, time_ns, raw


def decode(raw: bytes, kind: str) -> Any:
    return _TYPES.deserialize_cdr(raw, kind)


def write(path: Path, kinds: Mapping[str, str], rows: Iterable[Row], storage: str) -> None:
    if storage == "sqlite3" and set("#?%") & set(str(path)):
        # rosbags puts the path into a URI as it is, and SQLite would write somewhere else.
        raise RotavgError("its path must not hold #, ? or %")
    plugin = StoragePlugin[storage.upper()]
    with Writer(path, version=_METADATA_VERSION, storage_plugin=plugin) as writer:
        connections = {
            name: writer.add_connection(name, kind, typestore=_TYPES)
            for name, kind in kinds.items()
        }
        for topic, time_ns, raw in rows:
            writer.write(connections[topic], time_ns, raw)
