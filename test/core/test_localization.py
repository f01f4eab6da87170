"""Following a robot in a fixed map. The building and its robot are simulated."""

import tracemalloc
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest

import laps
from benchmarks.localization import live_errors, mapped, rms
from benchmarks.rounds import LAP, Rounds
from benchmarks.situations import changed
from rotavg_ros import Backend, Config, Edge, Prior, RotavgError
from rotavg_ros.core.localization import tracking
from rotavg_ros.core.measurements.edge import pose_of_edge

WITH_FIXES, LOOPS_ALONE = Rounds(), Rounds(fix_every=0)
stored = cache(mapped)


def lap_map(config=None, edges=None):
    backend = Backend(config)
    backend.add_edges(edges or laps.drive())
    return backend


def step(k):
    """Of another drive, whose key 1000 + k is at frame k."""
    return changed(laps.edge(k, k + 1), source=1000 + k, target=1001 + k)


def loop(k, place=None):
    """To the same place, or else as if the robot were at another."""
    place = k if place is None else place
    return changed(laps.edge(place - 1, place), target=1000 + k, stamp_ns=laps.stamp_ns(k))


def feed(localizer, *edges):
    for edge in edges:
        localizer.add_edge(edge)
    return localizer


def off(localizer, frame):
    return np.linalg.norm(localizer.newest().position - laps.truth(frame).t)


def found():
    return feed(lap_map().localizer(), step(10), loop(11), step(11), loop(12))


def test_a_lone_loop_neither_finds_the_robot_nor_moves_it():
    localizer = feed(lap_map().localizer(), step(10), loop(11, place=60))
    assert not localizer.is_localized and localizer.covariance()[0, 0] >= 1e6
    assert "not found" in localizer.recent().reasons()[-1]
    feed(localizer, step(11), loop(12), step(12))
    assert not localizer.is_localized
    feed(localizer, loop(13))
    assert localizer.is_localized and off(localizer, 13) < 0.2
    assert localizer.covariance()[0, 0] < 0.1
    before = localizer.newest()
    feed(localizer, loop(13, place=40))
    assert localizer.newest() == before
    recent = localizer.recent()
    assert [
        n
        for n, k in zip(recent.verdicts().names, recent.verdicts().kinds, strict=True)
        if k == "loop"
    ] == [
        "rejected",
        "accepted",
        "accepted",
        "rejected",
    ]
    assert "misses the robot's pose in the map by 34 m" in recent.reasons()[-1]


def test_it_does_as_well_as_mapping_and_leaves_the_map_as_it_is():
    backend, day = mapped(LOOPS_ALONE), list(LOOPS_ALONE.working(400))
    before = backend.trajectory().positions
    errors = live_errors(backend.localizer(), day)[20:]
    assert np.array_equal(backend.trajectory().positions, before)
    assert errors.max() < 0.4 and rms(errors) < 1.2 * rms(live_errors(backend, day)[40:])


@pytest.mark.parametrize("seed", range(3))
def test_a_carried_robot_is_right_again_within_ten_loops(seed):
    day = replace(LOOPS_ALONE, seed=seed, carried_at=(150,), false_runs=0.3).working(220)
    errors = live_errors(stored(LOOPS_ALONE).localizer(), day)
    assert errors[151] > 3 and max(errors[60:150].max(), errors[190:].max()) < 0.5


def test_fixes_alone_find_the_robot_and_a_frozen_receiver_does_not_drag_it():
    localizer = stored(WITH_FIXES).localizer()
    errors = live_errors(
        localizer, replace(WITH_FIXES, loop_every=0, frozen_at=(100,)).working(200)
    )
    assert errors[30:].max() < 1 and errors[160:].max() < 0.5
    assert sum("stuck" in reason for reason in localizer.recent().prior_reasons()) == 19


def test_a_receiver_that_jumps_for_half_a_minute_does_not_move_it():
    day = list(replace(WITH_FIXES, loop_every=0).working(200))
    for k in range(100, 160, 2):
        fix = day[k].fix
        jumped = Prior(fix.key, np.add(fix.position, (6, -3, 0)), covariance=fix.covariance)
        day[k] = day[k]._replace(fix=jumped)
    assert live_errors(stored(WITH_FIXES).localizer(), day)[30:].max() < 1.5


def test_gravity_keeps_it_level():
    def tilt(sigma_rad):
        localizer = stored(WITH_FIXES).localizer()
        day = replace(LOOPS_ALONE, step_deg=0.3).working(300)
        live_errors(localizer, islice(day, 20))
        for keyframe in day:
            feed(localizer, keyframe.edges[0])
            if sigma_rad:
                localizer.add_prior(Prior.gravity(keyframe.key, (0, 0, 1), sigma_rad))
        return 2 * np.hypot(*localizer.newest().quat_xyzw[:2])

    assert tilt(0.002) < 0.01 < tilt(None)


def test_another_robots_noise_and_drift_are_learned():
    other = replace(LOOPS_ALONE, step_deg=0.4, step_m=0.04, drift_deg_per_m=-0.1, loop_m=0.15)
    localizer = stored(LOOPS_ALONE).localizer()
    assert live_errors(localizer, other.working(500))[100:].max() < 1


def test_the_covariance_is_honest():
    rounds = Rounds(loop_every=16, fix_every=8, false_runs=0)
    localizer, squares = stored(WITH_FIXES).localizer(), []
    for keyframe in rounds.working(800):
        live_errors(localizer, [keyframe])
        if localizer.is_localized and keyframe.key % 7 == 0:
            error = localizer.newest().position - keyframe.position
            squares.append(error @ np.linalg.solve(localizer.covariance()[:3, :3], error))
    assert 1 < np.mean(squares) < 4.5


@pytest.mark.parametrize("late", [-1, 15])
def test_loops_may_come_early_or_late_and_either_way_round(late):
    localizer = lap_map().localizer()
    for k in range(10, 60):
        feed(localizer, step(k))
        if k - late + 1 > 10:
            sent = loop(k - late + 1)
            reverse = Edge(sent.target, sent.source, *pose_of_edge(sent).inverse())
            feed(localizer, reverse if k % 2 else sent, loop(k + 1) if k % 5 == 0 else step(k))
    assert off(localizer, 60) < 0.2 and not localizer.unused
    assert not localizer.recent().verdicts().rejected.any()


def test_a_start_seen_from_above_takes_its_height_from_the_map():
    backend = lap_map()
    backend.place((0, 0, 7), (0, 0, 0, 1))
    localizer, start = backend.localizer(), laps.truth(30) @ laps.planar(0.4, 0.3, 0.1)
    localizer.start_at(start.t, start.R, np.diag([0.25, 0.25, 0, 0, 0, 0.07]))
    assert localizer.is_localized and localizer.newest().position[2] == pytest.approx(7)
    assert localizer.covariance()[0, 0] == pytest.approx(0.25)
    feed(localizer, step(30), loop(31))
    assert np.linalg.norm(localizer.newest().position - laps.truth(31).t - (0, 0, 7)) < 0.2


def test_odometry_that_goes_on_from_the_map_needs_no_loop():
    localizer = feed(lap_map().localizer(), laps.edge(200, 201))
    assert localizer.is_localized and off(localizer, 201) < 0.2


@pytest.mark.parametrize("gap", [[], [changed(step(12), covariance=1e4 * np.eye(6))]])
def test_after_lost_tracking_it_must_be_found_again(gap):
    localizer = feed(found(), *gap, step(13))
    assert not localizer.is_localized
    assert off(feed(localizer, loop(14), step(14), loop(15)), 15) < 0.2


def test_what_it_cannot_use_is_counted(monkeypatch):
    monkeypatch.setattr(tracking, "WINDOW", 20)
    localizer = feed(found(), *map(step, range(12, 150)))
    unusable = [
        laps.edge(3, 40),
        changed(laps.edge(147, 150), source=1147, target=1150),
        changed(laps.edge(50, 150), source=1050, target=1150),
        loop(20),
    ]
    assert not any(map(localizer.add_edge, [*unusable, step(149)]))
    assert not localizer.add_prior(Prior(1150, (1, 2, 3)))
    assert sorted(localizer.unused.values()) == [1, 1, 1, 2]
    assert localizer.newest().key == 1150 and 1050 not in localizer


def test_its_memory_stays_flat(monkeypatch):
    monkeypatch.setattr(tracking, "WINDOW", 10)
    localizer, sizes = stored(WITH_FIXES).localizer(), []
    day = WITH_FIXES.working(300)
    tracemalloc.start()
    for _ in range(3):
        live_errors(localizer, islice(day, 100))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] < sizes[1] + 30_000


def test_the_map_then_grows_from_where_the_robot_is():
    backend, day = mapped(LOOPS_ALONE), list(replace(LOOPS_ALONE, false_runs=0).working(LAP))
    localizer = backend.localizer()
    live_errors(localizer, day[:99])
    tie = localizer.resume_mapping()
    assert backend.overrules() == {tie: "force"}
    assert backend.newest().position == pytest.approx(localizer.newest().position)
    backend.add_edges(keyframe.edges[0] for keyframe in day[99:120])
    backend.optimize()
    assert backend.status().components == 1
    assert np.linalg.norm(backend.newest().position - day[119].position) < 0.5
    assert lap_map().localizer().resume_mapping() is None


def test_a_planar_robot_stays_in_its_plane():
    localizer = mapped(LOOPS_ALONE)
    localizer.config = Config(planar=True)
    localizer = localizer.localizer()
    assert live_errors(localizer, LOOPS_ALONE.working(100))[20:].max() < 0.4
    assert localizer.newest().position[2] == 0


def test_a_map_of_rotations_gives_orientations():
    def turns(edges):
        return [changed(edge, translation=None) for edge in edges]

    localizer = lap_map(edges=turns(laps.drive())).localizer()
    feed(localizer, *turns([step(30), loop(31), step(31), loop(32)]))
    assert abs(localizer.newest().quat_xyzw @ laps.truth(32).R) > 0.9999


def test_it_needs_a_metric_map():
    with pytest.raises(RotavgError, match="no map"):
        Backend().localizer()
    with pytest.raises(RotavgError, match="monocular"):
        lap_map(Config(monocular=True)).localizer()
