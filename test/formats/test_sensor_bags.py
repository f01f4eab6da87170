"""Bags with sensors as drivers publish them: the right map, or a message that names the cause."""

import logging
import math
from dataclasses import replace

import numpy as np
import pytest
from pyproj import Transformer

import robot
from robot import COUNT, DATUM, UNMEASURED, Robot, pose, truth
from rotavg_ros.cli.main import main
from rotavg_ros.core.algebra import so3
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.intake.sensors.static_frames import StaticFrames

SIDEWAYS, ANTENNA = (90, 0, -90), (-0.5, 0.3, 1.2)
ON_EARTH = "--datum", *map(str, DATUM)


@pytest.fixture
def solve(tmp_path, caplog):
    """Gives the solved trajectory. The warnings are then in `caplog.text`."""
    names = iter(range(100))

    def solved(messages, *flags):
        bag, out = robot.write_bag(tmp_path / f"bag{next(names)}", messages), tmp_path / "out.tum"
        caplog.clear()
        assert main(["solve", str(bag), "-o", str(out), "--origin", "front_end", *flags]) == 0
        return read_trajectory(out)

    return solved


@pytest.fixture
def errors(solve):
    def of(simulated, *flags, messages=None):
        poses = solve(messages or simulated.messages(), *flags)
        return simulated.errors(poses.stamps_ns, poses.quats_xyzw, poses.positions)

    return of


@pytest.mark.parametrize(
    "simulated",
    [
        Robot(on_tf=False),
        Robot(on_tf=False, has_gyroscope=True, imu="accelerometer"),
        Robot(SIDEWAYS),
        Robot((180, 0, 0), has_gyroscope=True),
        Robot(SIDEWAYS, imu="ned"),
        Robot(imu="ned", on_tf=False),
        Robot(imu="negated"),
        Robot(imu="accelerometer", one_g=1.0),
    ],
    ids=repr,
)
def test_an_honest_imu_levels_the_map_in_silence(errors, caplog, simulated):
    assert errors(simulated)[0] < 0.5
    assert not caplog.text


def test_wheels_that_feel_no_hill_cast_no_doubt_on_the_imu(tmp_path, caplog):
    messages = Robot(on_tf=False, has_level_odometry=True).messages()
    graph = read_graph(robot.write_bag(tmp_path / "bag", messages))
    assert len(graph.priors) == len(graph.edges) and not caplog.text


@pytest.mark.parametrize("has_gyroscope", [False, True])
@pytest.mark.parametrize("mounting", [SIDEWAYS, (180, 0, 0), (0, 30, 0), (0, 0, 90), (0, 0, 180)])
def test_an_imu_that_turns_otherwise_is_left_out(errors, caplog, mounting, has_gyroscope):
    simulated = Robot(mounting, on_tf=False, has_gyroscope=has_gyroscope)
    with_it = errors(simulated)
    assert "does not turn as the robot does" in caplog.text and "imu_rpy_deg" in caplog.text
    assert with_it == errors(simulated, "--no-use-imu") and not caplog.text


def test_the_parameter_goes_before_a_wrong_link(errors, caplog):
    simulated = Robot(SIDEWAYS, on_tf=False)
    wrong = (0, "/tf_static", robot.static_links(("base_link", "imu_link", pose())))
    messages = [wrong, *simulated.messages()]
    assert errors(simulated, messages=messages)[0] > 1 and "by /tf_static" in caplog.text
    assert errors(simulated, "--imu-rpy-deg", *map(str, SIDEWAYS), messages=messages)[0] < 0.5


def test_turns_confirm_the_imu_of_a_robot_that_does_lie_on_its_side(tmp_path, caplog):
    nose_down = 0, 90, 0
    messages, reckoned = Robot(nose_down, on_tf=False).messages(), iter(Robot().odometry())
    messages = [
        (k, topic, robot.odometry(k, next(reckoned) @ pose(nose_down)) if topic == "/odom" else m)
        for k, topic, m in messages
    ]
    graph = read_graph(robot.write_bag(tmp_path / "all", messages))
    assert len(graph.priors) == len(graph.edges) and not caplog.text
    assert not read_graph(robot.write_bag(tmp_path / "straight", messages[:20])).priors
    assert "no turn has confirmed" in caplog.text


@pytest.mark.parametrize(
    ("simulated", "cause"),
    [
        (Robot(imu="heading"), f"{COUNT} without a tilt"),
        (Robot(imu="accelerometer", one_g=0.2), "with an acceleration that is not gravity"),
        (Robot(imu="accelerometer", one_g=-9.81), "upside down"),
        (Robot(imu_late_s=3600), "another clock"),
    ],
)
def test_an_imu_that_gives_no_gravity_is_counted(tmp_path, caplog, simulated, cause):
    assert not read_graph(robot.write_bag(tmp_path / "bag", simulated.messages())).priors
    assert f"used 0 of {COUNT}" in caplog.text and cause in caplog.text


def test_links_that_come_late_hold_for_all_that_was_before(errors, caplog):
    simulated = Robot((0, 0, 90), ANTENNA)
    (_, topic, links), *others = simulated.messages()
    late = errors(simulated, *ON_EARTH, messages=[*others, (COUNT, topic, links)])
    assert late == pytest.approx(errors(simulated, *ON_EARTH))
    assert late[0] < 0.5 and late[1] < 0.05


def test_late_stamps_are_taken_back(errors):
    simulated = Robot(antenna=ANTENNA, fix_late_s=0.4, imu_late_s=-100)
    assert errors(simulated, *ON_EARTH)[1] > 0.5
    tilt, metres = errors(simulated, *ON_EARTH, "--fix-delay", "0.4", "--imu-delay=-100")
    assert tilt < 0.5 and metres < 0.05


@pytest.mark.parametrize("late_s", [-86400, 18])
def test_a_receiver_on_another_clock_is_named(solve, caplog, late_s):
    solve(Robot(antenna=ANTENNA, fix_late_s=late_s).messages())
    assert f"another clock: they are about {abs(late_s)} s" in caplog.text
    assert "fix_delay" in caplog.text


def with_fixes(change):
    messages = Robot(antenna=(0, 0, 0), imu=None).messages()
    return [(k, topic, change(k, m) if topic == "/gps/fix" else m) for k, topic, m in messages]


def test_the_datum_is_the_first_good_fix_and_the_others_are_counted(tmp_path, caplog):
    def starting(tick, fix):
        if tick < 4:
            return robot.fix(tick, (5000, 0, 0), status=-1 - tick % 2)
        if tick < 7:
            return robot.fix(tick, (400, 0, 0), sigma=1000 if tick == 4 else 300)
        return replace(fix, altitude=math.nan) if tick < 10 else fix

    graph = read_graph(robot.write_bag(tmp_path / "bag", with_fixes(starting)))
    assert DATUM.to_enu(np.array([graph.datum]))[0] == pytest.approx(truth()[10].t, abs=0.1)
    assert "5 without a fix" in caplog.text


def test_a_receiver_that_is_never_good_still_gets_a_datum(tmp_path):
    messages = with_fixes(lambda tick, fix: replace(fix, altitude=math.nan))
    for name, count in ("short", 41), ("long", None):
        graph = read_graph(robot.write_bag(tmp_path / name, messages[:count]))
        assert graph.datum and len(graph.priors) == len(graph.edges)


def test_a_datum_that_the_file_overrides_is_named(tmp_path, caplog):
    graph = tmp_path / "in.g2o"
    graph.write_text("#rotavg datum 1.0 2.0 3.0\nEDGE_SE2 0 1 1 0 0\n")
    assert main(["solve", str(graph), "-o", str(tmp_path / "out.g2o"), *ON_EARTH]) == 0
    assert "--datum is ignored" in caplog.text and "1.0 2.0 3.0" in caplog.text


def test_of_several_imus_the_user_chooses(errors, solve, caplog, tmp_path):
    simulated = Robot()
    other = [(k, "/camera/imu", m) for k, t, m in Robot(SIDEWAYS).messages() if t == "/imu/data"]
    messages = [*simulated.messages(), *other]
    assert errors(simulated, messages=messages)[0] > 1
    assert "/camera/imu, /imu/data. Choose one with --imu-topic" in caplog.text
    with caplog.at_level(logging.INFO):
        assert errors(simulated, "--imu-topic", "imu/data", messages=messages)[0] < 0.5
    assert "read /odom, /imu/data, /tf_static" in caplog.text
    bag, out = str(tmp_path / "bag0"), str(tmp_path / "x.tum")
    assert main(["solve", bag, "-o", out, "--imu-topic", "/odom"]) == 1


def test_a_heading_and_a_barometer_share_the_topic_of_absolute_poses(solve, caplog):
    rng, messages = np.random.default_rng(2), list(Robot().messages())
    for tick, true in enumerate(truth()):
        heading = so3.rotate(true.R, np.array([1.0, 0, 0]))
        yaw = pose((0, 0, np.degrees(np.arctan2(heading[1], heading[0])) + rng.normal(0, 0.2)))
        height = pose(position=(math.nan, 0, true.t[2] + rng.normal(0, 0.05)))
        of_antennas = robot.absolute_pose(tick, yaw, [UNMEASURED] * 5 + [np.radians(0.2) ** 2])
        of_barometer = robot.absolute_pose(tick, height, [0, 0, 0.05**2, 0, 0, 0])
        messages += [(tick, "/absolute_pose", m) for m in (of_antennas, of_barometer)]
    messages.append((0, "/absolute_pose", robot.absolute_pose(0, pose(), np.ones(6), "odom")))
    poses = solve(messages)
    true = [truth()[round((s / 1e9 - robot.START_S) * robot.RATE)] for s in poses.stamps_ns]
    turns = so3.multiply(poses.quats_xyzw.T, so3.conjugate(np.array([t.R for t in true]).T))
    assert np.degrees(so3.angle(turns)).mean() < 0.3
    assert np.abs(poses.positions[:, 2] - [t.t[2] for t in true]).mean() < 0.05
    assert "must be in map_frame" in caplog.text


def test_a_marker_places_the_map_and_a_localiser_that_is_merely_there_does_not(errors):
    simulated = Robot(imu=None)
    variances = [0.02**2] * 3 + [0.003**2] * 3
    seen = [(k, "/marker", robot.absolute_pose(k, at, variances)) for k, at in enumerate(truth())]
    messages = [*simulated.messages(), *seen[::15]]
    assert errors(simulated, messages=messages)[1] > 50
    tilt, metres = errors(simulated, "--absolute-pose-topic", "/marker", messages=messages)
    assert tilt < 0.3 and metres < 0.05


def test_links_that_go_round_in_a_circle_end():
    frames = StaticFrames()
    frames.add("a", "b", pose(position=(1, 0, 0)))
    frames.add("b", "a", pose(position=(-1, 0, 0)))
    assert frames.between("a", "b").t == pytest.approx((1, 0, 0))
    assert frames.between("a", "c") is None


def test_the_map_lies_on_the_earth_where_proj_has_it():
    point = np.array([300.0, -200.0, 10.0])
    ecef = Transformer.from_crs(4979, 4978).transform(*DATUM.to_geodetic(point[None])[0])
    assert DATUM.earth_T_map().apply(point) == pytest.approx(ecef, abs=1e-4)
