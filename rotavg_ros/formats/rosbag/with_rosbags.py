"""Whole bags through `rosbags`, which needs no ROS."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Final

from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.rosbag import undefined
from rotavg_ros.formats.rosbag.compression import plain_file
from rotavg_ros.formats.rosbag.survey import Bag, Row

# Humble reads the QoS profiles as text, which they are up to this version. Later ones read both.
_METADATA_VERSION: Final = 8
_TYPES = get_typestore(Stores.ROS2_HUMBLE)


def topics(bag: Bag) -> dict[str, str]:
    found: dict[str, str] = {}
    for file, reader in _opened(bag):
        if reader:
            found |= {c.topic: c.msgtype for c in reader.connections if c.msgcount}
        else:
            found |= undefined.topics(file)
    return found


def messages(bag: Bag, names: Collection[str]) -> Iterator[Row]:
    for file, reader in _opened(bag):
        if not reader:
            yield from undefined.messages(file, names)
        elif connections := [c for c in reader.connections if c.topic in names]:
            for connection, time_ns, raw in reader.messages(connections):
                yield connection.topic, time_ns, raw


def _opened(bag: Bag) -> Iterator[tuple[Path, Reader | None]]:
    """Each file, with a reader unless rosbags refuses it for a type without a definition.

    Given the folder, rosbags would pass over a topic whose QoS in the metadata is not the file's.
    It would also refuse a zstd frame that is not ended, which is how rosbag2 compresses a file
    whose size is a multiple of 128 KiB.
    """
    for part in bag.parts:
        with plain_file(part.path) as file, ExitStack() as stack:
            try:
                reader = stack.enter_context(Reader(file))
            except KeyError:
                reader = None
            yield file, reader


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
