"""A frozen receiver, a carried robot, one camera and level ground, through the node."""

import numpy as np
from core.test_monocular import in_drifting_units
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import NavSatFix

import laps
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.ros.wire.conversions import header

from .harness import positions, xyz

DATUM = Datum(49.0, 8.4, 115.0)


def fix(frame, point):
    message = NavSatFix(header=header(laps.stamp_ns(frame), "gps"), position_covariance_type=2)
    message.latitude, message.longitude, message.altitude = DATUM.to_geodetic(point[None])[
        0
    ].tolist()
    message.position_covariance = 0.03**2 * np.eye(3).ravel()
    message.status.status = 0
    return message


def newest_after(rig, poses, frame):
    """Where the node has the robot, once it has published that frame."""

    def has_come():
        stamp = poses[-1].header.stamp if poses else None
        return stamp and stamp.sec * 10**9 + stamp.nanosec == laps.stamp_ns(frame)

    rig.wait(has_come)
    return xyz(poses[-1].pose.position)


def listening(rig):
    poses = rig.listen(PoseStamped, "rotavg/pose")
    rig.wait(lambda: rig.node.count_publishers("rotavg/pose"))
    return poses


def test_a_frozen_receiver_does_not_drag_the_live_pose(start):
    rig, steps = start(datum=list(DATUM)), laps.steps(150, drift=1e-4)
    poses, noise = listening(rig), np.random.default_rng(0).normal(0, 0.03, (151, 3))
    places = [laps.truth(k).t + noise[k] for k in range(151)]
    places[101:131] = [places[100]] * 30
    rig.send([fix(k, places[k]) for k in range(1, 101)], "fix", NavSatFix)
    rig.send(steps[:100])
    rig.status(lambda status: status["priors"] == 100)
    rig.solved()
    poses.clear()
    for frame in range(101, 151):
        rig.send([fix(frame, places[frame])], "fix", NavSatFix)
        rig.send([steps[frame - 1]])
        newest_after(rig, poses, frame)
    status = rig.status(lambda s: s["priors_accepted"] + s["priors_rejected"] == 150)
    assert status["priors_rejected"] == 30
    for pose in poses:
        frame = round(10 * (pose.header.stamp.sec + pose.header.stamp.nanosec / 1e9 - 100))
        assert np.linalg.norm(xyz(pose.pose.position) - laps.truth(frame).t) < 0.5


def test_a_carried_robot_is_right_again_within_ten_loops(rig):
    """No one asks for an optimisation after the robot was carried."""
    (edges, frames), poses = laps.carried(count=10), listening(rig)
    rig.send([edge for edge in edges if edge.target <= 130])
    rig.solved()
    for key in range(131, 141):
        rig.send([edge for edge in edges if edge.target == key])
        newest_after(rig, poses, key)
    rig.wait(lambda: np.linalg.norm(xyz(poses[-1].pose.position) - laps.truth(frames[140]).t) < 0.5)
    assert rig.status(lambda status: status["edges_rejected"] == 1)["loops_rejected"] == 0


def test_one_cameras_lengths_get_a_warning_and_then_the_setting(start):
    rig = start()
    rig.send(in_drifting_units(laps.drive(), 3.0))
    assert "set monocular" in rig.solved()["message"]
    rig.wait(lambda: "set monocular" in rig.log)
    assert rig.set("monocular", True).successful
    assert rig.solved()["loops_rejected"] == 0
    rig.path(lambda path: laps.error(positions(path)) < 1.5)
    rig.assert_chain_gives_the_newest_pose(
        laps.chained(in_drifting_units(laps.steps(), 3.0), laps.truth(0))[-1]
    )


def test_a_planar_robot_keeps_its_height_whatever_the_fixes_say(start):
    rig = start(planar=True, datum=list(DATUM))
    rig.send(
        [fix(k, np.add(laps.truth(k).t, (0, 0, k / 10))) for k in range(1, 201)], "fix", NavSatFix
    )
    rig.send(laps.steps())
    rig.status(lambda status: status["priors"] == 200)
    assert rig.solved()["priors_rejected"] == 0
    points = positions(
        rig.path(lambda path: len(path.poses) == 201 and laps.error(positions(path)) < 0.2)
    )
    assert not points[:, 2].any()
