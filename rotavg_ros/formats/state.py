"""The state file: an SQLite journal of edges. docs/formats.md describes it."""

import fcntl
import json
import logging
import os
import sqlite3
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.formats.atomic import replacing
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.notes import Note, with_notes

VERSION = 2
SQLITE_MAGIC = b"SQLite format 3\0"
HEADER_SIZE = 100
_APPLICATION_ID = b"RAVG"
_NOTES = f"""
PRAGMA user_version = {VERSION};
CREATE TABLE notes (
    id INTEGER PRIMARY KEY,
    graph INTEGER NOT NULL REFERENCES graphs,
    note TEXT NOT NULL,
    crc32 INTEGER NOT NULL
);
"""
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {int.from_bytes(_APPLICATION_ID, "big")};
CREATE TABLE graphs (id INTEGER PRIMARY KEY, started TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP);
CREATE TABLE edges (
    id INTEGER PRIMARY KEY,
    graph INTEGER NOT NULL REFERENCES graphs,
    source TEXT NOT NULL,
    target TEXT NOT NULL,
    stamp_ns INTEGER,
    pose BLOB NOT NULL,
    covariance BLOB,
    crc32 INTEGER NOT NULL
);
CREATE TABLE origins (
    graph INTEGER NOT NULL REFERENCES graphs,
    key TEXT NOT NULL,
    pose BLOB NOT NULL,
    crc32 INTEGER NOT NULL,
    PRIMARY KEY (graph, key)
);
{_NOTES}
INSERT INTO graphs DEFAULT VALUES;
COMMIT;
"""
_COLUMNS = "graph, source, target, stamp_ns, pose, covariance, crc32"

_log = logging.getLogger(__name__)


class Resumable(NamedTuple):
    """All since the last `Journal.start_over`, in the order in which it was appended."""

    graph: GraphFile
    origins: dict[Key, Poses]
    extent: tuple[int, ...]  # It changes whenever the file's graph does.


class Journal:
    """A state file, open for writing. Only one journal at a time can hold a file.

    All methods may be called from any thread, and raise only `RotavgError`.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = path = Path(path).expanduser()
        self._lock = threading.Lock()
        with _reported(path, "open"), ExitStack() as stack:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.exists() and not path.is_file():
                raise RotavgError(f"{path} is not a state file: it is not a plain file")
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            try:  # The kernel drops this lock when its process dies, however that happens.
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise RotavgError(f"the state file {path} is in use by another node") from None
            if header := os.pread(descriptor, HEADER_SIZE, 0):
                _check_header(path, header)
            self._db = stack.enter_context(closing(_connect(path)))
            if not self._db.execute("PRAGMA page_count").fetchone()[0]:
                self._db.executescript(_SCHEMA)
            self._graph = _newest_graph(path, self._db)
            if _version(self._db) < VERSION:
                self._migrate(descriptor)
            self._resources = stack.pop_all()

    def _migrate(self, descriptor: int) -> None:
        """A damaged file is refused first, and a whole one is copied, for an older release."""
        for graph in range(1, self._graph + 1):
            _read(self.path, self._db, graph)
        copies = (Path(f"{self.path}.v1{f'.{n}' * (n > 1)}") for n in count(1))
        copy = next(path for path in copies if not path.exists())
        with replacing(copy) as draft, open(descriptor, "rb", closefd=False) as original:
            draft.write_bytes(original.read())
        self._db.executescript(f"BEGIN; {_NOTES} COMMIT;")

    def resumable(self) -> Resumable:
        with self._lock, _reported(self.path, "read"):
            return _resumable(self.path, self._db, self._graph)

    def extent(self) -> tuple[int, ...]:
        """As in `Resumable`."""
        with self._lock, _reported(self.path, "read"):
            return _extent(self._db)

    def append(
        self,
        edges: Iterable[Edge],
        origins: Mapping[Key, Poses] | None = None,
        notes: Iterable[Note] = (),
    ) -> None:
        """Store everything durably, or nothing. After an error it can be called again.

        `origins` are the front-end's own poses of keyframes that start a
        component.
        """
        with self._lock, _reported(self.path, "write"), self._db:
            rows = [_row(self._graph, edge) for edge in edges]
            self._db.executemany(f"INSERT INTO edges ({_COLUMNS}) VALUES (?,?,?,?,?,?,?)", rows)
            for key, pose in (origins or {}).items():
                row = self._graph, json.dumps(key), _packed((*pose.t, *pose.R))
                self._db.execute("REPLACE INTO origins VALUES (?,?,?,?)", (*row, _checksum(row)))
            for note in notes:
                entry = self._graph, json.dumps(note)
                self._db.execute(
                    "INSERT INTO notes VALUES (NULL,?,?,?)", (*entry, _checksum(entry))
                )

    def start_over(self) -> None:
        """Begin an empty graph. The old one stays in the file."""
        with self._lock, _reported(self.path, "write"):
            with self._db:
                self._db.execute("INSERT INTO graphs (id) VALUES (?)", (self._graph + 1,))
            self._graph += 1

    def close(self) -> None:
        with self._lock:
            self._resources.close()


def is_state_file(header: bytes) -> bool:
    return header.startswith(SQLITE_MAGIC) and header[68:72] == _APPLICATION_ID


def read_state(path: Path, graph: int | None = None) -> GraphFile:
    """One graph of a state file, which a node may be writing; by default the last with edges."""
    with _reading(path) as db:
        newest = _newest_graph(path, db)
        if graph is None:
            graph = db.execute("SELECT max(graph) FROM edges").fetchone()[0] or newest
            if graph != newest:
                _log.warning("%s: no edge since the last reset; reading graph %s", path, graph)
        elif not 1 <= graph <= newest:
            raise RotavgError(f"{path} has no graph {graph}, only 1 to {newest}")
        return _read(path, db, graph)


def read_resumable(path: Path) -> Resumable:
    """Without taking the file from anyone, and without migrating it."""
    with _reading(path) as db:
        return _resumable(path, db, _newest_graph(path, db))


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    with _reported(path, "read"):
        with open(path, "rb") as file:
            _check_header(path, file.read(HEADER_SIZE))
        with closing(_connect(path)) as db:
            yield db


def _resumable(path: Path, db: sqlite3.Connection, graph: int) -> Resumable:
    extent = _extent(db)  # First: a node may be writing.
    return Resumable(_read(path, db, graph), _origins(path, db, graph), extent)


def _extent(db: sqlite3.Connection) -> tuple[int, ...]:
    graphs, edges = (
        db.execute(f"SELECT count(*) FROM {t}").fetchone()[0] for t in ("graphs", "edges")
    )
    notes = db.execute("SELECT count(*) FROM notes").fetchone()[0] if _version(db) > 1 else 0
    return graphs, edges, notes


def _read(path: Path, db: sqlite3.Connection, graph: int) -> GraphFile:
    # Notes first: a node may be writing, and they name edges.
    query = "SELECT graph, note, crc32 FROM notes WHERE graph = ? ORDER BY id"
    rows = db.execute(query, (graph,)).fetchall() if _version(db) > 1 else []
    edges, origins = _edges(path, db, graph), _origins(path, db, graph)
    firsts = [key for edge in edges[:1] for key in (edge.source, edge.target) if key in origins]
    found = GraphFile(edges, origin=(firsts[0], origins[firsts[0]]) if firsts else None)
    with _decoding(path, "a note"):
        return with_notes(found, (json.loads(note) for _, note in map(_verified, rows)))


def _version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


@contextmanager
def _reported(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RotavgError(f"cannot {verb} the state file {path}: {error.strerror}") from None
    except (sqlite3.Error, UnicodeError) as error:
        if type(error) is sqlite3.DatabaseError or isinstance(error, UnicodeError):
            raise _damaged(path, error) from None
        raise RotavgError(f"cannot {verb} the state file {path}: {error}") from None


def _damaged(path: Path, cause: object) -> RotavgError:
    return RotavgError(f"the state file {path} is damaged: {cause}")


def _check_header(path: Path, header: bytes) -> None:
    """Done on the bytes, because SQLite may write to a database merely by opening it."""
    if not header.startswith(SQLITE_MAGIC):
        raise RotavgError(f"{path} is not a state file: it is not an SQLite database")
    if len(header) < HEADER_SIZE:
        raise _damaged(path, "it is cut off")
    if not is_state_file(header):
        raise RotavgError(f"{path} is not a state file: it is another program's database")
    if not 1 <= (version := int.from_bytes(header[60:64], "big")) <= VERSION:
        raise RotavgError(f"{path} has format version {version}; this release reads 1 to {VERSION}")


def _connect(path: Path) -> sqlite3.Connection:
    # Writable even for a reader: only so can SQLite undo the half-written batch of a killed node.
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True, check_same_thread=False)


def _newest_graph(path: Path, db: sqlite3.Connection) -> int:
    """Check the file's structure, and return the number of the graph being written."""
    if (finding := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise _damaged(path, " ".join(finding.split()))
    newest, total = db.execute("SELECT max(id), count(*) FROM graphs").fetchone()
    known = "SELECT id FROM graphs"
    if (
        newest != total
        or db.execute(f"SELECT 1 FROM edges WHERE graph NOT IN ({known})").fetchone()
    ):
        raise _damaged(path, "its list of graphs does not fit its edges")
    if db.execute("SELECT ifnull(max(id), 0) != count(*) FROM edges").fetchone()[0]:
        raise _damaged(path, "edges are missing")
    if (
        _version(db) > 1
        and db.execute("SELECT ifnull(max(id), 0) != count(*) FROM notes").fetchone()[0]
    ):
        raise _damaged(path, "notes are missing")
    return newest


@contextmanager
def _decoding(path: Path, what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, struct.error) as error:
        raise _damaged(path, f"{what} cannot be read: {error}") from None


def _checksum(values: Sequence[object]) -> int:
    """SQLite checks its structure, but not what the rows hold."""
    parts = (v if isinstance(v, bytes) else b"" if v is None else str(v).encode() for v in values)
    return zlib.crc32(b" ".join(parts))


def _verified(row: Sequence[Any]) -> Sequence[Any]:
    if _checksum(row[:-1]) != row[-1]:
        raise RotavgError("wrong checksum")
    return row[:-1]


def _packed(values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)


def _unpacked(blob: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(blob) // 8}d", blob)


def _row(graph: int, edge: Edge) -> tuple[object, ...]:
    pose = _packed((*(edge.translation or ()), *edge.quat_xyzw))
    covariance = None if edge.covariance is None else edge.covariance.astype("<f8").tobytes()
    # JSON keeps 12 apart from "12", and holds keys beyond SQLite's signed 64 bits.
    row = graph, json.dumps(edge.source), json.dumps(edge.target), edge.stamp_ns, pose, covariance
    return *row, _checksum(row)


def _edges(path: Path, db: sqlite3.Connection, graph: int) -> list[Edge]:
    edges: list[Edge] = []
    # In short reads, since a writer has to wait for each.
    query = f"SELECT id, {_COLUMNS} FROM edges WHERE graph = ? AND id > ? ORDER BY id LIMIT 4096"
    last = 0
    while rows := db.execute(query, (graph, last)).fetchall():
        with _decoding(path, "an edge"):
            edges += [_edge(*_verified(row[1:])[1:]) for row in rows]
        last = rows[-1][0]
    return edges


def _origins(path: Path, db: sqlite3.Connection, graph: int) -> dict[Key, Poses]:
    rows = db.execute("SELECT graph, key, pose, crc32 FROM origins WHERE graph = ?", (graph,))
    with _decoding(path, "an origin"):
        poses = {json.loads(key): _unpacked(pose) for _, key, pose in map(_verified, rows)}
    return {key: Poses(np.array(row[3:]), np.array(row[:3])) for key, row in poses.items()}


def _edge(source: str, target: str, stamp: int | None, pose: bytes, matrix: bytes | None) -> Edge:
    keys, values = (json.loads(source), json.loads(target)), _unpacked(pose)
    covariance = None if matrix is None else np.frombuffer(matrix, "<f8")
    return Edge(*keys, values[-4:], values[:-4] or None, covariance=covariance, stamp_ns=stamp)
