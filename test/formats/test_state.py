import random
import sqlite3
import struct
import subprocess
import sys
import zlib
from contextlib import closing

import numpy as np
import pytest

from rotavg_ros import Edge, Prior, RotavgError
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.notes import datum_note, overrules_note, prior_note
from rotavg_ros.formats.state import Journal
from rotavg_ros.intake.geodesy import Datum

from .samples import COVARIANCE, QUAT, awkward_edges, plain

ORIGIN = (1.0, 2.0, 3.0, *QUAT)
POSE = Poses(np.array(QUAT), np.array(ORIGIN[:3]))
PRELUDE = """
import itertools, os, resource, signal, sys
from rotavg_ros import Edge, RotavgError
from rotavg_ros.formats.state import Journal
journal = Journal(sys.argv[1])
def batch(n):
    return [Edge(k, k + 1, (0, 0, 0, 1), (1, 0, 0)) for k in range(100 * n, 100 * n + 100)]
"""


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "new folder?#" / "state.db"
    with closing(Journal(path)) as journal:
        journal.append(awkward_edges(), {0: POSE})
    return path


def execute(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def loaded(path):
    with closing(Journal(path)) as journal:
        graph, origins, _ = journal.resumable()
        return plain(graph.edges), {k: (*p.t, *p.R) for k, p in origins.items()}


def test_everything_comes_back(path):
    assert loaded(path) == (plain(awkward_edges()), {0: ORIGIN})
    assert plain(read_graph(path).edges) == plain(awkward_edges())


def test_version_1_as_documented_is_read_and_migrated_beside_a_copy(tmp_path):
    """Users have files like this one. If it fails, add a version; do not edit the test."""
    pose, covariance = struct.pack("<7d", *ORIGIN), struct.pack("<36d", *COVARIANCE.flat)
    edge_sum = zlib.crc32(b'1 7 "b" 9 ' + pose + b" " + covariance)
    edge_rows = [
        (1, 1, "7", '"b"', 9, pose, covariance, edge_sum),
        (2, 1, "8", "7", None, pose[24:], None, zlib.crc32(b"1 8 7  " + pose[24:] + b" ")),
    ]
    origin_row = 1, "7", pose, zlib.crc32(b"1 7 " + pose)
    edges = [Edge(7, "b", QUAT, (1, 2, 3), covariance=COVARIANCE, stamp_ns=9), Edge(8, 7, QUAT)]
    with closing(sqlite3.connect(tmp_path / "old")) as db, db:
        db.executescript("""
            PRAGMA application_id = 0x52415647; PRAGMA user_version = 1;
            CREATE TABLE graphs (id INTEGER PRIMARY KEY, started);
            CREATE TABLE edges (
                id INTEGER PRIMARY KEY, graph, source, target, stamp_ns, pose, covariance, crc32);
            CREATE TABLE origins (graph, key, pose, crc32);
            INSERT INTO graphs VALUES (1, '2026-01-01 00:00:00');
        """)
        db.executemany("INSERT INTO edges VALUES (?,?,?,?,?,?,?,?)", edge_rows)
        db.execute("INSERT INTO origins VALUES (?,?,?,?)", origin_row)
    original = (tmp_path / "old").read_bytes()
    assert plain(read_graph(tmp_path / "old").edges) == plain(edges)
    assert (tmp_path / "old").read_bytes() == original
    for _ in range(2):
        assert loaded(tmp_path / "old") == (plain(edges), {7: ORIGIN})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old", "old.v1"]
    assert (tmp_path / "old.v1").read_bytes() == original
    with closing(Journal(tmp_path / "new")) as journal:
        journal.append(edges, {7: POSE})
    with closing(sqlite3.connect(tmp_path / "new")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
        assert db.execute("SELECT * FROM edges").fetchall() == edge_rows
        assert db.execute("SELECT * FROM origins").fetchall() == [origin_row]


def test_version_2_as_documented_is_read_and_written(path):
    """As above: users have such rows."""
    covariance = np.diag([1.0, 2.0, 3.0, 1e6, 1e6, 1e6]).ravel().tolist()
    texts = [
        '{"prior": {"key": "b", "position": [1.0, 2.0, 3.0], "quat_xyzw": null, '
        f'"offset": [0.0, 0.0, 1.0], "covariance": {covariance}}}}}',
        '{"overrules": [[0, "reject"], [1, "force"]]}',
        '{"overrules": [[0, "auto"]]}',
        '{"datum": [49.0, 8.0, 100.0]}',
    ]
    prior = Prior("b", (1, 2, 3), covariance=np.diag([1, 2, 3]), offset=(0, 0, 1))
    notes = [prior_note(prior), *map(overrules_note, ({0: "reject", 1: "force"}, {0: "auto"}))]
    with closing(Journal(path)) as journal:
        journal.append([], notes=[*notes, datum_note(Datum(49.0, 8.0, 100.0))])
    with closing(sqlite3.connect(path)) as db:
        rows = [(k, 1, text, zlib.crc32(f"1 {text}".encode())) for k, text in enumerate(texts, 1)]
        assert db.execute("SELECT * FROM notes").fetchall() == rows
    graph = read_graph(path)
    assert list(map(prior_note, graph.priors)) == notes[:1]
    assert (graph.overrules, graph.datum) == ({graph.edges[1]: "force"}, (49, 8, 100))
    execute(path, "DELETE FROM notes WHERE id = 2")
    with pytest.raises(RotavgError, match="notes are missing"):
        read_graph(path)


def test_starting_over_keeps_the_old_graph(path, caplog):
    with closing(Journal(path)) as journal:
        journal.start_over()
        assert (journal.resumable().graph.edges, journal.resumable().origins) == ([], {})
        assert len(read_graph(path).edges) == 4
        assert "no edge since the last reset" in caplog.text
        journal.append([Edge(5, 6, QUAT)])
    assert len(loaded(path)[0]) == len(read_graph(path).edges) == 1
    assert plain(read_graph(path, graph=1).edges) == plain(awkward_edges())
    with pytest.raises(RotavgError, match="no graph 3, only 1 to 2"):
        read_graph(path, graph=3)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_text("my notes"), "not an SQLite database"),
        (lambda path: execute(path, "PRAGMA application_id = 0"), "another program's"),
        (lambda path: execute(path, "PRAGMA user_version = 3"), "format version 3"),
        (lambda path: path.write_bytes(path.read_bytes()[:50]), "damaged: it is cut off"),
        (lambda path: path.write_bytes(path.read_bytes()[:6000]), "damaged"),
        (lambda path: execute(path, "UPDATE edges SET stamp_ns = 4"), "damaged.*wrong checksum"),
        (lambda path: execute(path, "UPDATE origins SET key = '3'"), "damaged.*wrong checksum"),
        (lambda path: execute(path, "UPDATE edges SET graph = 9"), "damaged"),
        (lambda path: execute(path, "DELETE FROM edges WHERE id = 2"), "damaged"),
        (lambda path: execute(path, "DROP TABLE edges"), "no such table"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left_untouched(path, spoil, cause):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(RotavgError, match=cause):
        loaded(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_a_flipped_byte_is_noticed_or_harmless(path):
    intact, expected, rng, refused = path.read_bytes(), loaded(path), random.Random(0), 0
    for place in rng.sample([k for k, byte in enumerate(intact) if byte], 200):
        spoilt = bytearray(intact)
        spoilt[place] ^= 1 << rng.randrange(8)
        path.write_bytes(spoilt)
        try:
            assert loaded(path) == expected
        except RotavgError:
            refused += 1
    assert refused > 100


def test_one_writer_at_a_time_and_no_acknowledged_edge_lost_to_sigkill(tmp_path):
    path = tmp_path / "state.db"
    script = PRELUDE + "for n in itertools.count(): journal.append(batch(n)); print(n, flush=True)"
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as writer:
        try:
            for _ in range(5):
                assert writer.stdout.readline()
            with pytest.raises(RotavgError, match="in use by another node"):
                Journal(path)
        finally:
            writer.kill()
        acknowledged = 100 * (5 + len(writer.stdout.readlines()))
    sources = [edge.source for edge in read_graph(path).edges]
    assert sources in (list(range(acknowledged)), list(range(acknowledged + 100)))
    assert len(loaded(path)[0]) == len(sources)


def test_a_write_without_room_stores_nothing_and_can_be_retried(tmp_path):
    script = """
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
journal.append(batch(0))
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(sys.argv[1]), limits[1]))
try:
    journal.append(batch(1) + batch(2))
except RotavgError as error:
    print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
journal.append(batch(1) + batch(2))
"""
    path = tmp_path / "state.db"
    output = subprocess.check_output([sys.executable, "-c", PRELUDE + script, path], text=True)
    assert "cannot write the state file" in output
    assert [edge.source for edge in read_graph(path).edges] == list(range(300))
