import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from ruamel.yaml import YAML

from rotavg_ros import Edge, RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bags import serialize, write_bag
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.odometry import with_stamps

from .samples import QUAT, awkward_edges, plain

ODOMETRY = "nav_msgs/msg/Odometry"


def recorded(path, topics):
    with Writer(path, version=9) as writer:
        for (topic, kind), messages in topics.items():
            connection = writer.add_connection(topic, kind, typestore=get_typestore(Stores.LATEST))
            for time, raw in enumerate(messages):
                writer.write(connection, time, raw)
    return path


@pytest.mark.parametrize(("storage", "name"), [("sqlite3", "bag.db3"), ("mcap", "bag.mcap")])
def test_round_trip_keeps_the_order_though_stamps_go_back(tmp_path, storage, name):
    edges, bag = [*awkward_edges(), Edge(1, 0, QUAT)], tmp_path / "bag"
    write_bag(bag, edges, storage)
    for path in bag, bag / name, bag / "metadata.yaml":
        assert plain(read_graph(path).edges) == plain(edges)
    assert (np.diff([message.time_ns for message in rosbag.messages(bag, ["/edges"])]) > 0).all()


def test_metadata_is_what_humble_and_later_decode(tmp_path):
    write_bag(tmp_path / "bag", awkward_edges())
    bag = YAML(typ="safe").load(tmp_path / "bag/metadata.yaml")["rosbag2_bagfile_information"]
    assert (bag["version"], bag["storage_identifier"], bag["message_count"]) == (8, "sqlite3", 4)
    assert bag["relative_file_paths"] == [file["path"] for file in bag["files"]] == ["bag.db3"]
    assert {"custom_data", "ros_distro", "compression_mode", "compression_format"} <= set(bag)
    topic = bag["topics_with_message_count"][0]["topic_metadata"]
    assert (topic["name"], topic["type"], topic["offered_qos_profiles"]) == ("/edges", ODOMETRY, "")
    assert topic["type_description_hash"].startswith("RIHS01_")


def test_a_bag_without_the_topic_lists_what_it_has(tmp_path):
    raw = serialize(awkward_edges()[0])
    topics = {
        ("/a", ODOMETRY): [raw],
        ("/b", ODOMETRY): [raw],
        ("/edges", "std_msgs/msg/String"): [b""],
    }
    bag = recorded(tmp_path / "bag", topics)
    with pytest.raises(RotavgError, match=r"/b \(nav_msgs.*, /edges \(std_msgs/msg/String\)"):
        read_graph(bag)
    assert len(read_graph(bag, "/a").edges) == 1


def test_bad_messages_are_counted_and_a_namespace_is_found(tmp_path, caplog):
    raw = serialize(awkward_edges()[0])
    nan = raw.replace(np.float64(3).tobytes(), np.float64("nan").tobytes())
    bag = recorded(tmp_path / "bag", {("/robot/edges", ODOMETRY): [raw, nan, raw[:40], b""]})
    assert len(read_graph(bag).edges) == 1
    assert "left out 3 messages; the first is message 2: translation is not finite" in caplog.text


def test_a_refused_bag_leaves_nothing_behind(tmp_path):
    with pytest.raises(RotavgError, match="not overwritten"):
        write_bag(tmp_path, [])
    with pytest.raises(RotavgError, match="must not hold #"):
        write_bag(tmp_path / "run#1", [])
    with pytest.raises(RotavgError, match="cannot hold the time"):
        write_bag(tmp_path / "bag", [Edge(0, 1, QUAT, stamp_ns=2**61)])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keys", "times", "expected"),
    [
        ((0, 2, 4), None, [2e8, 4e8, 4e8]),
        ((2**63, 2**63 + 2, 2**63 + 4), None, [1e8, 2e8, 2e8]),
        ("cba", None, [1e8, 2e8, 2e8]),
        ((0, 2, 4), [10, 11, 12, 13, 14], [12, 14, 14]),
        ((0, 2, 4), [10, 11, 12], [11, 12, 12]),
    ],
)
def test_an_edge_gets_the_time_of_its_newer_keyframe(keys, times, expected):
    a, b, c = keys
    edges = [Edge(a, b, QUAT), Edge(b, c, QUAT), Edge(c, a, QUAT)]
    assert [edge.stamp_ns for edge in with_stamps(edges, times)] == expected


def test_missing_stamps_follow_the_known_ones():
    edges = [Edge(0, 1, QUAT, stamp_ns=10**12), Edge(1, 2, QUAT)]
    assert [edge.stamp_ns for edge in with_stamps(edges)] == [10**12, 10**12 + 10**8]
    with pytest.raises(RotavgError, match="2 times fit neither"):
        with_stamps(edges, [1, 2])
