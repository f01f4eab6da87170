"""Bags as a crash leaves them, and bags without the `rosbags` library."""

import shutil
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing
from importlib.metadata import version
from importlib.util import find_spec

import lz4.frame
import numpy as np
import pytest
import yaml
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from rotavg_ros import RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bags import serialize, write_bag
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.rosbag import Message

from .samples import awkward_edges, plain

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ODOMETRY = "nav_msgs/msg/Odometry"
TOPICS = {"/small": ODOMETRY, "/large": "sensor_msgs/msg/Image"}
STORE = get_typestore(Stores.ROS2_HUMBLE)
RANDOM = np.random.default_rng(0)
# Half of each compresses, and the large ones span SQLite's pages.
MESSAGES = [
    Message(topic, 10**18 + k, b"\0\1\0\0" + bytes(size) + RANDOM.bytes(size) + b"end")
    for k, (topic, size) in enumerate([("/small", 350), ("/small", 20), ("/large", 5000)] * 250)
]
storages = pytest.mark.parametrize("storage", ["sqlite3", "mcap"])


def recorded(path, storage, mode="NONE", messages=MESSAGES):
    writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage.upper()])
    if mode != "NONE":
        writer.set_compression(CompressionMode[mode], CompressionFormat.ZSTD)
    with writer:
        made = {name: writer.add_connection(name, TOPICS[name], typestore=STORE) for name in TOPICS}
        for topic, time_ns, raw in messages:
            writer.write(made[topic], time_ns, raw)
    return next(path.glob(f"{path.name}.*"))


@pytest.fixture
def salvaged(caplog):
    """Read a damaged bag, which must warn once and stay as it is."""

    def read(path):
        folder = path if path.is_dir() else path.parent
        before = {file: file.read_bytes() for file in folder.iterdir()}
        caplog.clear()
        topics, found = rosbag.topics(path), list(rosbag.messages(path, TOPICS))
        assert topics == {message.topic: TOPICS[message.topic] for message in found}
        (warning,) = caplog.messages
        assert f"using the {len(found)} messages" in warning
        assert {file: file.read_bytes() for file in folder.iterdir()} == before
        return found

    return read


@storages
def test_a_whole_bag_of_several_topics_comes_back_in_silence(tmp_path, caplog, storage):
    rosbag.write(tmp_path / "bag", TOPICS, MESSAGES[:9], storage)
    assert rosbag.topics(tmp_path / "bag") == TOPICS
    assert list(rosbag.messages(tmp_path / "bag", ["/large"])) == MESSAGES[2:9:3]
    assert not caplog.records
    with pytest.raises(RotavgError, match="not overwritten"):
        rosbag.write(tmp_path / "bag/metadata.yaml", TOPICS, [], storage)


@pytest.mark.parametrize("mode", ["NONE", "FILE", "MESSAGE"])
def test_a_topic_is_read_though_the_metadata_gives_it_another_qos(tmp_path, caplog, mode):
    metadata = recorded(tmp_path / "bag", "sqlite3", mode, MESSAGES[:9]).with_name("metadata.yaml")
    never = {"sec": 0, "nsec": 0}
    qos = dict.fromkeys(["history", "depth", "reliability", "durability", "liveliness"], 1)
    qos |= dict.fromkeys(["deadline", "lifespan", "liveliness_lease_duration"], never)
    qos["avoid_ros_namespace_conventions"] = False
    content = yaml.safe_load(metadata.read_text())
    for topic in content["rosbag2_bagfile_information"]["topics_with_message_count"]:
        topic["topic_metadata"]["offered_qos_profiles"] = yaml.safe_dump([qos])
    metadata.write_text(yaml.safe_dump(content))
    assert rosbag.topics(metadata) == TOPICS
    assert list(rosbag.messages(metadata, TOPICS)) == MESSAGES[:9]
    assert not caplog.records


@storages
@pytest.mark.parametrize("kept", [None, 0, 300])
def test_a_folder_with_no_whole_metadata_is_a_bag(tmp_path, caplog, storage, kept):
    write_bag(tmp_path / "bag", awkward_edges(), storage)
    metadata = tmp_path / "bag/metadata.yaml"
    metadata.unlink() if kept is None else metadata.write_bytes(metadata.read_bytes()[:kept])
    assert plain(read_graph(tmp_path / "bag").edges) == plain(awkward_edges())
    (warning,) = caplog.messages
    assert "no usable metadata.yaml" in warning


@pytest.mark.parametrize(
    ("storage", "mode"),
    [("sqlite3", "NONE"), ("sqlite3", "MESSAGE"), ("mcap", "NONE"), ("mcap", "STORAGE")],
)
@pytest.mark.parametrize("zeros", [0, 20_000])
def test_a_cut_file_gives_the_messages_before_the_cut(tmp_path, salvaged, storage, mode, zeros):
    file = recorded(tmp_path / "bag", storage, mode)
    whole = file.read_bytes()
    for share in 0.999, 0.6, 0.2, 0.0001:
        size = int(share * len(whole))
        # Zeros begin at a block of the disk.
        file.write_bytes(whole[: size - size % 4096 if zeros and size > 4096 else size])
        with open(file, "ab") as appended:
            appended.write(bytes(zeros + 1 if zeros else 0))
        found = salvaged(file if share == 0.6 else file.parent)
        assert found == list(filter(set(found).__contains__, MESSAGES))
        assert len(found) >= (share - 0.06) * len(MESSAGES)  # less one block of zstd
        assert found[:-10] == MESSAGES[: len(found[:-10])]


def mcap(method, pack):
    """One chunk, and no summary."""

    def record(code, body):
        return struct.pack("<BQ", code, len(body)) + body

    def string(text):
        return struct.pack("<I", len(text)) + text.encode()

    records = record(3, b"\1\0" + string(ODOMETRY) + string("ros2msg") + string(""))
    records += record(4, b"\1\0\1\0" + string("small") + string("cdr") + string(""))
    for _, time_ns, raw in MESSAGES[::3]:
        records += record(5, struct.pack("<HIQQ", 1, 0, time_ns, 0) + raw)
    packed = pack(records)
    head = struct.pack("<16xQI", len(records), 0) + string(method) + struct.pack("<Q", len(packed))
    magic = b"\x89MCAP0\r\n"
    start = magic + record(1, string("ros2") + string(""))
    return start + record(6, head + packed) + record(15, bytes(4)) + record(2, bytes(20)) + magic


def test_lz4_with_no_summary_and_cut(file_of, salvaged):
    whole = mcap("lz4", lz4.frame.compress)
    assert salvaged(file_of(whole, "bag.mcap")) == MESSAGES[::3]
    found = salvaged(file_of(whole[: len(whole) * 3 // 4], "bag.mcap"))
    assert len(found) > 150 and found == MESSAGES[::3][: len(found)]


def test_a_chunk_with_a_wrong_checksum_is_left_out(file_of, salvaged):
    whole = mcap("", bytes)
    at = 8 + 9 + 12 + 9 + 24
    assert salvaged(file_of(whole[:at] + b"\1" + whole[at + 1 :], "bag.mcap")) == []


@pytest.mark.parametrize(("journal", "suffix"), [("WAL", "-wal"), ("DELETE", "-journal")])
def test_a_leftover_journal_gives_what_was_committed(tmp_path, salvaged, journal, suffix):
    file = recorded(tmp_path / "live", "sqlite3", messages=MESSAGES[:3])
    insert = "INSERT INTO messages (topic_id, timestamp, data) SELECT id, ?, ? FROM topics "
    rows = [(time_ns, raw, topic) for topic, time_ns, raw in MESSAGES]
    with closing(sqlite3.connect(file)) as database:
        database.executescript(f"PRAGMA journal_mode = {journal}; PRAGMA cache_size = 1")
        database.executemany(insert + "WHERE name = ?", rows[3:30])
        database.commit()
        database.executemany(insert + "WHERE name = ?", rows[30:90])
        crashed = shutil.copytree(file.parent, tmp_path / "crashed")
    assert (crashed / f"live.db3{suffix}").stat().st_size
    assert salvaged(crashed) == MESSAGES[:30]


@storages
@pytest.mark.parametrize("mode", ["NONE", "FILE"])
def test_split_files_are_read_in_their_order(tmp_path, salvaged, storage, mode):
    (bag := tmp_path / "bag").mkdir()
    for split in range(12):
        part = MESSAGES[3 * split : 3 * split + 3]
        file = recorded(tmp_path / f"bag_{split}", storage, mode if split < 11 else "NONE", part)
        last = file.rename(bag / file.name)
    last.with_name(last.name + ".zstd").write_bytes(b"\x28\xb5")
    last.with_stem("bag_12").touch()
    assert salvaged(bag) == MESSAGES[:36]
    last.with_stem("other_0").touch()
    with pytest.raises(RotavgError, match="several recordings"):
        rosbag.topics(bag)


def test_metadata_that_lags_behind_loses_nothing(tmp_path, salvaged):
    first = recorded(tmp_path / "bag_0", "mcap", messages=MESSAGES[:3])
    second = recorded(tmp_path / "bag_1", "mcap", messages=MESSAGES[3:6])
    second.rename(first.with_name(second.name))
    assert salvaged(first.parent) == MESSAGES[:6]


def test_an_edge_has_the_bytes_that_rosbags_gives_it():
    for edge in awkward_edges():
        raw = serialize(edge)
        assert bytes(STORE.serialize_cdr(STORE.deserialize_cdr(raw, ODOMETRY), ODOMETRY)) == raw


def without(modules, script, *arguments):
    script = f"import sys; sys.modules.update(dict.fromkeys({modules}))\n{script}"
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_with_no_library_graphs_work_and_bags_say_what_to_install(tmp_path):
    write_bag(tmp_path / "bag", awkward_edges())
    (tmp_path / "in.g2o").write_text("EDGE3 0 1 1 0 0 0 0 0.1\n")
    script = """
import os; from rotavg_ros.cli.main import main
os.chdir(sys.argv[1])
print(*(main(["convert", *pair.split()]) for pair in ("bag out.g2o", "in.g2o new", "in.g2o a.tum")))
"""
    done = without(["rosbags", "rosbag2_py"], script, tmp_path)
    assert done.stdout.endswith("1 1 0\n")
    errors = done.stderr.splitlines()
    assert ["rosbag2" in line and "pip install rosbags" in line for line in errors] == [True, True]
    assert {file.name for file in tmp_path.iterdir()} == {"bag", "in.g2o", "a.tum"}


@pytest.mark.skipif(not find_spec("rclpy"), reason="needs rclpy")
def test_without_rosbags_rclpy_decodes_an_edge():
    script = f"""
from rotavg_ros import Edge, RotavgError
from rotavg_ros.formats import bags, odometry, rosbag
raw = bags.serialize(Edge("cam", 12, (0, 0.6, 0, 0.8), (1, 2, 3), stamp_ns=5))
edge = odometry.edge_from_odometry(rosbag.decode(raw, "{ODOMETRY}"))
print(edge.source, edge.target, *edge.quat_xyzw, *edge.translation, edge.stamp_ns)
try:
    rosbag.decode(raw[:40], "{ODOMETRY}")
except RotavgError as error:
    print(error)
"""
    done = without(["rosbags"], script)
    assert done.stdout.startswith("cam 12 0.0 0.6 0.0 0.8 1.0 2.0 3.0 5\nunreadable message"), done


@storages
@pytest.mark.skipif(not find_spec("rosbag2_py"), reason="needs rosbag2_py, which has no wheel")
def test_without_rosbags_rosbag2_py_reads_and_writes(tmp_path, storage):
    write_bag(tmp_path / "bag", awkward_edges(), storage)
    script = "from rotavg_ros.cli.main import main; sys.exit(main(['convert', *sys.argv[1:]]))"
    done = without(["rosbags"], script, tmp_path / "bag", tmp_path / "new", "--storage", storage)
    assert done.returncode == 0, done.stderr
    assert plain(read_graph(tmp_path / "new").edges) == plain(awkward_edges())


def test_a_zstd_frame_that_rosbag2_has_not_ended_is_read_whole(tmp_path, caplog):
    packed = recorded(tmp_path / "bag", "sqlite3", "FILE")
    block, database = 2**17, zstd.decompress(packed.read_bytes())
    database += bytes(-len(database) % block)
    compressor = zstd.ZstdCompressor()
    blocks = (database[at : at + block] for at in range(0, len(database), block))
    packed.write_bytes(b"".join(map(compressor.compress, blocks)))
    with pytest.raises(zstd.ZstdError):
        zstd.decompress(packed.read_bytes())
    assert rosbag.topics(packed.parent) == TOPICS
    assert list(rosbag.messages(packed.parent, TOPICS)) == MESSAGES and not caplog.records


@storages
def test_a_type_without_a_definition_spoils_no_topic(tmp_path, caplog, storage):
    file = recorded(tmp_path / "bag", storage, messages=MESSAGES[:9])
    file.write_bytes(file.read_bytes().replace(b"ros2msg", b"unknown"))
    assert rosbag.topics(file.parent) == TOPICS
    assert list(rosbag.messages(file.parent, ["/large"])) == MESSAGES[2:9:3]
    assert not caplog.records


def test_an_old_rosbags_is_passed_over(tmp_path):
    write_bag(tmp_path / "bag", awkward_edges())
    (old := tmp_path / "rosbags-0.9.23.dist-info").mkdir()
    (old / "METADATA").write_text("Name: rosbags\nVersion: 0.9.23\n")
    script = """
sys.path.insert(0, sys.argv[1]); from rotavg_ros.cli.main import main
main(["convert", sys.argv[1] + "/bag", sys.argv[1] + "/out.g2o"])
"""
    assert "rosbags 0.11.7 or later" in without(["rosbag2_py"], script, tmp_path).stderr


@pytest.mark.parametrize("node", ["backend", "frontend", "player"])
def test_without_ros_a_node_says_so_and_still_tells_its_version(node):
    script = f"from rotavg_ros.ros import start; sys.exit(start.{node}())"
    done = without(["rclpy"], script)
    assert done.returncode == 1 and "needs the package rclpy" in done.stderr
    assert "Traceback" not in done.stderr
    assert without(["rclpy"], script, "--version").stdout.endswith(f" {version('rotavg_ros')}\n")
