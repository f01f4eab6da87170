"""What a bag still holds after a crash. The user's files are only ever read."""

import logging
import mmap
import shutil
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

from rotavg_ros.formats.rosbag import cut_mcap, cut_sqlite
from rotavg_ros.formats.rosbag.compression import plain_file
from rotavg_ros.formats.rosbag.survey import MCAP_MAGIC, Bag, Row, journals

_log = logging.getLogger(__name__)


class Salvage:
    def __init__(self, bag: Bag) -> None:
        self._files = [_contents(part.path) for part in bag.parts]
        self.topics: dict[str, str] = {}
        times = []
        for topic, kind, time_ns, _ in self._scan():
            self.topics[topic] = kind
            times.append(time_ns)
        seconds = (max(times) - min(times)) / 1e9 if times else 0
        _log.warning(
            "%s was not finished (%s); using the %d messages that it holds, over %.1f s",
            bag.path, bag.damage, len(times), seconds,
        )  # fmt: skip

    def messages(self, names: Collection[str]) -> Iterator[Row]:
        return ((topic, time, bytes(raw)) for topic, _, time, raw in self._scan() if topic in names)

    def _scan(self) -> Iterator[tuple[str, str, int, memoryview]]:
        for data in self._files:
            yield from (cut_mcap if data[: len(MCAP_MAGIC)] == MCAP_MAGIC else cut_sqlite).scan(
                data
            )


@lru_cache(maxsize=2)  # A command opens its bag several times, and should warn once.
def salvage(bag: Bag) -> Salvage:
    return Salvage(bag)


def _contents(path: Path) -> memoryview:
    """A file's bytes, once it is unpacked or SQLite has applied its journal, both in a copy."""
    if not journals(path):
        with plain_file(path) as file:
            return mapped(file)
    with TemporaryDirectory(prefix="rotavg-") as scratch:
        for source in path, *journals(path):
            shutil.copyfile(source, Path(scratch, source.name))
        copy = Path(scratch, path.name)
        with closing(sqlite3.connect(copy)) as database, suppress(sqlite3.DatabaseError):
            database.execute("PRAGMA writable_schema = ON")  # or a short file is refused
            database.execute("PRAGMA wal_checkpoint")
        return mapped(copy)


def mapped(path: Path) -> memoryview:
    """It outlives the file's name."""
    with open(path, "rb") as file:
        empty = not path.stat().st_size
        return memoryview(b"" if empty else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
