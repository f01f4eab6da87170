"""Whole bags through ROS's own `rosbag2_py`, and messages through `rclpy`."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rotavg_ros.formats.rosbag.survey import METADATA, Bag, Row


def topics(bag: Bag) -> dict[str, str]:
    with _opened(bag) as reader:
        return {
            topic.topic_metadata.name: topic.topic_metadata.type
            for topic in reader.get_metadata().topics_with_message_count
            if topic.message_count
        }


def messages(bag: Bag, names: Collection[str]) -> Iterator[Row]:
    import rosbag2_py

    with _opened(bag) as reader:
        reader.set_filter(rosbag2_py.StorageFilter(topics=list(names)))
        while names and reader.has_next():  # An empty filter would let everything through.
            topic, raw, time_ns = reader.read_next()
            if topic in names:  # From Jazzy on, service events pass any filter of topics.
                yield topic, time_ns, raw


def decode(raw: bytes, kind: str) -> Any:
    from rclpy.serialization import deserialize_message

    module, _, name = kind.replace("/", ".").rpartition(".")
    return deserialize_message(raw, getattr(import_module(module), name))


def write(path: Path, kinds: Mapping[str, str], rows: Iterable[Row], storage: str) -> None:
    import rosbag2_py

    writer = rosbag2_py.SequentialWriter()
    try:
        options = rosbag2_py.StorageOptions(uri=str(path), storage_id=storage)
        writer.open(options, rosbag2_py.ConverterOptions("", ""))
        for number, (name, kind) in enumerate(kinds.items()):
            fields = {"name": name, "type": kind, "serialization_format": "cdr"}
            try:
                topic = rosbag2_py.TopicMetadata(id=number, **fields)
            except TypeError:  # Humble's topics have no id.
                topic = rosbag2_py.TopicMetadata(**fields)
            writer.create_topic(topic)
        for name, time_ns, raw in rows:
            writer.write(name, raw, time_ns)
    finally:
        del writer  # This writes the metadata; Humble has no `close`.


@contextmanager
def _opened(bag: Bag) -> Iterator[Any]:
    import rosbag2_py

    with TemporaryDirectory(prefix="rotavg-") as scratch:
        reader, path = rosbag2_py.SequentialReader(), bag.path
        if bag.compressed:  # Each file is unpacked beside itself, so let that be beside a link.
            reader, path = rosbag2_py.SequentialCompressionReader(), Path(scratch)
            for file in (bag.path / METADATA, *(part.path for part in bag.parts)):
                (path / file.name).symlink_to(file.resolve())
        # With no storage named, rosbag2 takes the metadata's, or tries each of its plug-ins.
        reader.open(rosbag2_py.StorageOptions(uri=str(path)), rosbag2_py.ConverterOptions("", ""))
        yield reader
