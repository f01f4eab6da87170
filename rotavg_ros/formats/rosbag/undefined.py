"""A whole file in which some type has no definition, as Jazzy records an action's feedback.

rosbags refuses all of such a file, though standard messages need no definition.
"""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from rotavg_ros.formats.rosbag import cut_mcap
from rotavg_ros.formats.rosbag.salvage import mapped
from rotavg_ros.formats.rosbag.survey import Row

_TOPICS = "SELECT name, type FROM topics WHERE id IN (SELECT DISTINCT topic_id FROM messages)"
_MESSAGES = """SELECT name, timestamp, data FROM messages JOIN topics ON topic_id = topics.id
WHERE name IN ({}) ORDER BY timestamp"""


def topics(file: Path) -> dict[str, str]:
    if file.suffix == ".mcap":
        return {topic: kind for topic, kind, _, _ in cut_mcap.scan(mapped(file))}
    with _database(file) as database:
        return dict(database.execute(_TOPICS))


def messages(file: Path, names: Collection[str]) -> Iterator[Row]:
    if file.suffix == ".mcap":
        every = cut_mcap.scan(mapped(file))
        yield from ((topic, time, bytes(raw)) for topic, _, time, raw in every if topic in names)
        return
    with _database(file) as database:
        yield from database.execute(_MESSAGES.format(", ".join("?" * len(names))), list(names))


def _database(file: Path) -> "closing[sqlite3.Connection]":
    return closing(sqlite3.connect(f"{file.absolute().as_uri()}?immutable=1", uri=True))
