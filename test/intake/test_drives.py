"""Keys that come again: a new drive, a replay, or further measurements?"""

import random

import numpy as np
import pytest

import laps
from rotavg_ros import Backend, Edge
from rotavg_ros.core.algebra.poses import ORIGIN
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.intake.drive_assignment import DriveAssigner

FIRST = laps.drive()


def stored(*streams, resumed=()):
    warnings, backend = [], Backend()
    backend.add_edges(resumed)
    drives = DriveAssigner(warnings.append, resumed)
    for stream in streams:
        for edge in stream:
            backend.add_edges(drives.assign(edge))
    backend.add_edges(drives.flush())
    return backend, warnings


def restamped(edges, stamp):
    return [
        Edge(e.source, e.target, e.quat_xyzw, e.translation, stamp_ns=stamp(k, e))
        for k, e in enumerate(edges)
    ]


def now(edges):
    """Stamped when they are sent, not when their keyframes were taken."""
    return restamped(edges, lambda k, _: 10**12 + k * 10**7)


def keys(backend):
    return backend.trajectory().keys


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize(
    "second",
    [
        laps.elsewhere(),
        laps.elsewhere(frame=0),
        laps.elsewhere(frame=-900),
        restamped(laps.elsewhere(), lambda *_: None),
        laps.elsewhere(count=300),
        laps.elsewhere()[30:],
        laps.elsewhere(key=lambda k: k + 1),
        restamped(laps.steps(80, drift=0.0011), lambda k, _: laps.stamp_ns(900 + k)),
    ],
    ids=["later", "same clock", "earlier", "no stamps", "longer", "late", "from 1", "same way"],
)
def test_keys_that_start_again_are_a_new_drive(second, resumed):
    backend, warnings = stored(second, resumed=FIRST) if resumed else stored(FIRST, second)
    own = [second[0].source, *(edge.target for edge in second)]
    assert keys(backend) == [*range(201), *(f"drive2/{key}" for key in own)]
    assert backend.status().components == 2
    assert len(warnings) == 1 and "drive1/" in warnings[0]


@pytest.mark.parametrize("frame", [0, 900])
def test_so_are_keyframes_at_other_frame_numbers(frame):
    first = restamped(
        laps.elsewhere(key=lambda k: 2 * k, turn=0.05), lambda k, _: laps.stamp_ns(2 * k + 2)
    )
    second = restamped(
        laps.elsewhere(key=lambda k: 3 * k), lambda k, _: laps.stamp_ns(frame + 3 * k + 3)
    )
    backend, _ = stored(first, second)
    assert keys(backend)[81:] == [f"drive2/{3 * k}" for k in range(81)]


@pytest.mark.parametrize("first", [laps.steps(4), FIRST[5:]], ids=["short", "first ones lost"])
def test_whatever_the_first_drive_was(first):
    backend, _ = stored(first, laps.elsewhere())
    assert keys(backend)[-81:] == [f"drive2/{k}" for k in range(81)]
    assert len(backend.edges()) == len(first) + 80


def test_a_drive_that_begins_exactly_as_the_last_keeps_its_beginning():
    second = restamped(FIRST[:20], lambda k, _: laps.stamp_ns(881 + k))
    backend, _ = stored(FIRST, second, laps.elsewhere(key=lambda k: 20 + k))
    assert keys(backend)[201:] == [f"drive2/{k}" for k in range(101)]


def test_replays_of_any_drive_add_nothing_also_after_a_restart():
    second = [*laps.elsewhere(), Edge("drive1/50", 80, (0, 0, 0, 1), (0, 0, 0))]
    once = stored(FIRST, second)[0].edges()
    assert (once[-1].source, once[-1].target) == (50, "drive2/80")
    backend, warnings = stored(now(FIRST), second, FIRST, second, resumed=once)
    assert len(backend.edges()) == len(once) and not warnings


def test_the_second_drive_goes_on_after_a_restart_and_a_third_follows():
    second = laps.elsewhere()
    before = stored(FIRST, second[:40])[0].edges()
    backend, _ = stored(second[40:], laps.elsewhere(frame=2000, turn=0.1), resumed=before)
    assert keys(backend)[201:] == [f"drive{d}/{k}" for d in (2, 3) for k in range(81)]


def test_one_robot_starts_again_while_another_goes_on():
    def robot(name, **options):
        return laps.elsewhere(key=lambda k: f"{name}_{k}", **options)

    other = robot("b", count=160)
    first, again = robot("a", frame=0, turn=0.1), robot("a")
    mixed = [edge for pair in zip(first + again, other, strict=True) for edge in pair]
    backend, _ = stored(mixed)
    assert (backend.status().components, len(keys(backend))) == (3, 81 + 81 + 161)
    assert "drive2/a_0" in backend and "b_160" in backend


NEAR = [laps.edge(k, k + span) for k in range(195) for span in (2, 3, 4)]
WINDOWS = [
    laps.edge(i, i + 1, laps.planar(0.001 * k, 0, 0))
    for k in range(60)
    for i in range(max(k - 4, 0), k + 1)
]


@pytest.mark.parametrize(
    "edges",
    [
        FIRST + laps.steps(drift=0.0012),
        FIRST + now([laps.edge(0, 1), laps.edge(50, 51), laps.edge(70, 71)]),
        now(FIRST + NEAR),
        now(sorted(FIRST + NEAR, key=lambda edge: (edge.source, edge.target))),
        NEAR[::6] + FIRST,
        now(random.Random(0).sample(FIRST + NEAR, 500)),
        now(FIRST[::-1]),
        now(FIRST[90:] + FIRST[:90]),
        [laps.edge(k, k + 100) for k in range(100)] + laps.steps(),
        WINDOWS,
        now(WINDOWS),
    ],
    ids=[
        "second sensor", "refined", "near edges last", "by older key", "near edges first",
        "shuffled", "backwards", "midway", "loops first", "sliding window", "window, stamped now",
    ],
)  # fmt: skip
def test_further_measurements_in_any_order_stay_in_their_drive(edges):
    backend, warnings = stored(edges)
    assert backend.edges() == edges and not warnings


def test_a_front_ends_own_keys_may_look_like_drives():
    edges = laps.elsewhere(key=lambda k: f"drive1/{k}") + laps.elsewhere(
        key=lambda k: f"drive2/{k}"
    )
    assert stored(edges)[0].edges() == edges


def reckoned(edges):
    reckoning = DeadReckoning()
    for edge in edges:
        reckoning.add(edge)
    return reckoning


@pytest.mark.parametrize("key", [lambda k: 5000 + k, lambda k: f"b{k}"])
@pytest.mark.parametrize("loop_at", [0, 7])
def test_fresh_keys_begin_at_the_odom_frames_origin_even_if_a_loop_brings_them(key, loop_at):
    second = laps.elsewhere(key=key, frame=201)
    loop = Edge(50, key(loop_at), (0, 0, 0, 1), (0, 0, 0), stamp_ns=laps.stamp_ns(201 + loop_at))
    at = max(loop_at - 1, 0)
    reckoning = reckoned([*FIRST, *second[:at], loop, *second[at:]])
    np.testing.assert_allclose(
        reckoning.odom_pose(key(80)).t, laps.chained(second, ORIGIN)[-1].t, atol=1e-9
    )


def test_after_lost_tracking_the_odom_frame_goes_on():
    steps = laps.steps()
    reckoning = reckoned(steps[:60] + steps[80:])
    np.testing.assert_allclose(reckoning.odom_pose(80).t, laps.chained(steps, ORIGIN)[60].t)
