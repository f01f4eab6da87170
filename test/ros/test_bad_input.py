"""What robots send, and the node must survive."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.serialization import serialize_message

import laps
from rotavg_ros import Config, Edge
from rotavg_ros.formats.bags import serialize

from .harness import odometry_message, positions


def broken(parent="a", child="b", x=1.0, w=1.0, covariance=None):
    message = odometry_message(parent, child)
    message.pose.pose.position.x, message.pose.pose.orientation.w = x, w
    if covariance is not None:
        message.pose.covariance = covariance.ravel()
    return message


def test_refusals_are_counted_with_their_cause(rig):
    not_utf8 = serialize_message(broken(child="key")).replace(b"key", b"\xff\xfe\xfd")
    cases = [
        (broken(x=math.nan), "translation is not finite"),
        (broken(x=math.inf), "translation is not finite"),
        (broken(w=math.nan), "quaternion is not finite"),
        (broken(w=0.0), "zero quaternion"),
        (broken(w=3.0), "not of unit length"),
        (broken(parent=""), "empty key"),
        (broken(child=" "), "empty key"),
        (broken(child="a"), "self-edge"),
        (broken(child="k" * 100_000), "the limit is 256"),
        (serialize_message(broken())[:40], "unreadable message"),
        (not_utf8, "not UTF-8"),
    ]
    refused = rig.solved()["messages_refused"]
    for message, cause in cases:
        rig.send([message])
        status, refused = rig.solved(), refused + 1
        assert status["messages_refused"] == refused and cause in status["last_refusal"]
        assert status["edges"] == 0 and status["level"] == DiagnosticStatus.WARN
        rig.wait(lambda text=status["last_refusal"]: text.partition(":")[0] in rig.log)
    assert status["refused: empty key"] >= 2
    rig.send([broken()])
    assert rig.solved()["edges"] == 1


def test_a_flood_of_refusals_is_logged_with_throttling(rig):
    before, lines = rig.solved()["messages_refused"], rig.log.count("self-edge")
    rig.send([broken(k, k) for k in range(1000)])
    assert rig.solved()["messages_refused"] == before + 1000
    assert rig.log.count("self-edge") - lines < 10


def test_a_slightly_unnormalised_quaternion_and_any_text_as_key_are_accepted(rig):
    rig.send([broken("first frame", "zweites Bild ü\n%s", w=1.01)])
    assert rig.solved()["keyframes"] == 2
    assert rig.path().poses[1].pose.orientation.w == pytest.approx(1)


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        (np.full((6, 6), np.nan), "not finite"),
        (-2 * np.eye(6), "negative"),
        (np.eye(6) + np.eye(6, k=1) / 2, "asymmetric"),
    ],
)
def test_an_unusable_covariance_gives_way_to_the_default(rig, covariance, cause):
    rig.send([broken(covariance=covariance)])
    status = rig.solved()
    assert status["edges"] == 1 and cause in status["last_warning"]
    assert positions(rig.path())[1, 0] == pytest.approx(1)
    rig.wait(lambda: cause in rig.log)


@pytest.mark.parametrize("variance", [-1.0, math.inf, 1e6])
def test_a_translation_variance_marks_rotation_only(rig, variance):
    rig.send([broken(x=7.0, covariance=np.diag([variance] * 3 + [0.01] * 3))])
    rig.solved()
    assert np.abs(positions(rig.path())).max() < 1e-6


def resident_mb(process):
    return (
        int(re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
        / 1e3
    )


def test_a_graph_sent_ten_thousand_times_counts_once_and_memory_stays_level(start):
    rig = start()
    graph = [serialize(edge) for edge in (laps.edge(0, 1), laps.edge(1, 2), laps.edge(2, 0))]
    sizes = []
    for _ in range(10):
        rig.send(graph * 1000)
        status = rig.solved()
        sizes.append(resident_mb(rig.process))
    assert (status["keyframes"], status["edges"], status["edges_repeated"]) == (3, 3, 29_997)
    assert sizes[-1] - sizes[2] < 5  # Keeping the messages would take 15 MB.


def test_a_loop_may_arrive_before_its_keyframes(rig):
    rig.send([laps.edge(50, 150), laps.edge(0, 100), *laps.drive()])
    status = rig.solved()
    assert (status["keyframes"], status["components"], status["loops_accepted"]) == (201, 1, 21)
    assert laps.error(positions(rig.path())) < 1


def test_missing_first_messages_move_the_origin(rig):
    rig.send(laps.steps(drift=0)[30:])
    assert rig.solved()["keyframes"] == 171
    assert laps.error(positions(rig.path())) < 1e-6  # A circle looks the same from anywhere.


def test_lost_tracking_starts_a_component_that_a_true_loop_merges(rig):
    steps = laps.steps(drift=0)
    rig.send(steps[:60] + steps[80:])
    status = rig.solved()
    assert status["components"] == 2 and "2 components" in status["message"]
    rig.send([laps.edge(30, 130)])
    assert rig.solved()["components"] == 1
    assert laps.error(positions(rig.path()), [*range(61), *range(80, 201)]) < 1e-3


def test_a_looping_bag_neither_doubles_the_graph_nor_loses_edges(rig):
    edges = laps.drive()
    rig.send(edges[90:] + edges + edges)
    status = rig.solved()
    assert (status["keyframes"], status["edges"]) == (201, len(edges))
    np.testing.assert_allclose(positions(rig.path()), laps.batch_positions(edges), atol=0.05)


def test_new_edges_count_after_the_clock_jumps_back(rig):
    def earlier(edge):
        stamp_ns = edge.stamp_ns - 50 * 10**9 * (edge.target > 120)
        return Edge(edge.source, edge.target, edge.quat_xyzw, edge.translation, stamp_ns=stamp_ns)

    rig.send(map(earlier, laps.drive()))
    assert rig.solved()["edges"] == len(laps.drive())
    assert laps.error(positions(rig.path())) < 1


@pytest.mark.parametrize(("limit", "keyframes"), [("max_keyframes", 10), ("max_edges", 11)])
def test_a_limit_gives_a_clear_refusal_and_can_be_raised(rig, limit, keyframes):
    try:
        assert rig.set(limit, 10).successful
        rig.send(laps.steps(20))
        status = rig.solved()
        assert status["keyframes"] == keyframes
        assert f"the limit is 10 ({limit})" in status["last_refusal"]
    finally:
        assert rig.set(limit, getattr(Config(), limit)).successful
    rig.send(laps.steps(20))
    assert rig.solved()["keyframes"] == 21
