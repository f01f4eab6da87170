"""Absolute odometry, with loops by time stamp."""

import signal
import time

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry

import laps
from rotavg_ros.formats.odometry import checked_pose
from rotavg_ros.intake.stamps import nanoseconds

from .harness import Rig, odometry_message, positions, xyz

SETTINGS = {"input": "odometry", "keyframe_distance": 3.0, "keyframe_angle_deg": 30}


def odometry(drift=0.001):
    poses = laps.chained(laps.steps(drift=drift), laps.START)
    return [odometry_message("odom", "base_link", pose, k) for k, pose in enumerate(poses)]


LOOPS = [
    laps.timed_loop(k + 0.5, k + 100) for k in range(0, 101, 10)
]  # between messages, and keyframes


def path_error(path):
    frames = [(nanoseconds(pose.header.stamp) / 1e9 - 100) * 10 for pose in path.poses]
    return laps.error(positions(path), frames)


@pytest.fixture(scope="module")
def shared_rig(ros):
    with Rig(**SETTINGS) as rig:
        yield rig


def test_keyframes_are_chosen_by_distance_and_by_angle(rig):
    poses = [laps.planar(x, 0, 0) for x in np.arange(0, 10, 0.7)]
    poses += [laps.planar(9.8, 0, yaw) for yaw in np.radians(np.arange(0, 100, 8))]
    rig.send([odometry_message("odom", "base", pose, k) for k, pose in enumerate(poses)], "odom")
    rig.solved()
    np.testing.assert_allclose(positions(rig.path())[:, 0], [0, 3.5, 7, 9.8, 9.8, 9.8], atol=1e-9)


def test_loops_attach_by_stamp_even_before_their_odometry(rig):
    rig.send(LOOPS[5:])
    assert rig.solved()["loops_waiting"] == 6
    rig.send(odometry(), "odom")
    rig.send(LOOPS[:5])
    status = rig.solved()
    assert (status["keyframes"], status["loops_accepted"], status["loops_waiting"]) == (67, 11, 0)
    assert path_error(rig.path()) < 1


def test_every_message_is_republished_corrected(rig):
    messages, corrected = odometry(), rig.listen(Odometry, "rotavg/odometry")
    rig.wait(lambda: rig.send(messages[:1], "odom") or corrected)
    rig.send(messages[1:190], "odom")
    rig.send(LOOPS[:9])
    rig.solved()
    messages[-1].twist.twist.linear.x = 12.5
    messages[-1].pose.covariance = np.diag([4.0, 0, 0, 0, 0, 1]).ravel()
    rig.send(messages[190:], "odom")
    rig.wait(lambda: corrected[-1].header.stamp == messages[-1].header.stamp)
    assert len({nanoseconds(message.header.stamp) for message in corrected}) == 201
    first, last = corrected[0], corrected[-1]
    assert (last.header.frame_id, last.child_frame_id) == ("map", "base_link")
    assert np.linalg.norm(xyz(first.pose.pose.position)) < 1e-9
    assert np.linalg.norm(xyz(last.pose.pose.position)) < 1  # Uncorrected, it is 4 m off.
    assert last.twist.twist.linear.x == 12.5
    map_T_odom = checked_pose(rig.latest(TransformStamped, "rotavg/map_to_odom").transform)
    expected = map_T_odom @ checked_pose(messages[-1].pose.pose)
    np.testing.assert_allclose(xyz(last.pose.pose.position), expected.t, atol=1e-6)
    assert 0 < last.pose.covariance[0] < 1  # The back-end's own, not the front-end's.


def test_bad_odometry_and_bad_loops_are_refused(rig):
    before, messages = rig.solved()["messages_refused"], odometry(drift=0)
    messages[50].pose.pose.position.x = float("nan")
    rig.send(messages, "odom")
    rig.send([odometry_message("kf_1", "kf_9")])
    status = rig.solved()
    assert status["messages_refused"] == before + 2
    assert "refused: with odometry input, a loop's keys must be times in seconds" in status
    assert path_error(rig.path()) < 1e-6


@pytest.mark.parametrize("joined_at", [0, 90])
def test_a_looping_bag_is_not_doubled(rig, joined_at):
    messages = odometry(drift=0)[:196]  # It ends six metres from where it began.
    rig.send(messages[joined_at:] + messages + messages, "odom")
    rig.send(LOOPS[:10] * 2)
    status = rig.solved()
    assert status["keyframes"] == 66
    assert (status["components"], status["loops_accepted"]) == (1, 10)
    assert path_error(rig.path()) < 0.05


def test_a_clock_that_jumps_back_under_a_moving_robot_loses_nothing(rig):
    messages = odometry(drift=0)
    for message in messages[120:]:
        message.header.stamp.sec -= 5
    rig.send(messages, "odom")
    status = rig.solved()
    assert (status["keyframes"], status["components"]) == (67, 1)
    assert laps.error(positions(rig.path()), range(0, 201, 3)) < 1e-6


def test_an_odometry_reset_starts_a_component_that_a_loop_merges(rig):
    after = laps.chained(laps.steps(80, drift=0), laps.planar(0, 0, 0))
    messages = [odometry_message("odom", "base", pose, 120 + k) for k, pose in enumerate(after)]
    rig.send(odometry(drift=0)[:100] + messages, "odom")
    assert rig.solved()["components"] == 2
    rig.send([laps.timed_loop(50, 150)])
    assert rig.solved()["components"] == 1
    assert path_error(rig.path()) < 1e-3


def test_a_killed_node_finds_the_odom_frame_again(rig, start, tmp_path):
    messages, state = odometry(), tmp_path / "state.db"
    rig.send(messages, "odom")
    rig.send(LOOPS)
    rig.solved()

    first = start(state_file=state, **SETTINGS)
    first.send(messages[:130], "odom")
    first.send(LOOPS[:2])
    first.solved()
    time.sleep(1)
    first.stop(signal.SIGKILL)
    second = start(state_file=state, **SETTINGS)
    second.send(messages[130:], "odom")
    second.send(LOOPS)
    status = second.solved()
    assert (status["components"], status["loops_accepted"], status["edges_repeated"]) == (1, 11, 2)
    # Loops now attach to poses interpolated between keyframes, which cuts the curve a little.
    np.testing.assert_allclose(positions(second.path()), positions(rig.path()), atol=0.3)
