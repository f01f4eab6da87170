"""The player, `rotavg replay` and the launch files."""

import os
import signal
import subprocess
import time

import numpy as np
import pytest
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger

import laps
from benchmarks.graphs import PublicData
from rotavg_ros import Edge
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.formats.bags import write_bag
from rotavg_ros.formats.g2o import g2o_lines
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.replay.peer import RepeatedRequest
from rotavg_ros.ros.wire.isolation import private_environment

from .harness import ROOT, TIMEOUT, installed, run, started

ROTAVG = installed("rotavg")


@pytest.fixture
def graph(tmp_path):
    """A drive under ids that are not row numbers."""
    edges = [
        Edge(7 + 3 * e.source, 7 + 3 * e.target, e.quat_xyzw, e.translation) for e in laps.drive()
    ]
    path = tmp_path / "drive.g2o"
    path.write_text("\n".join(g2o_lines(None, edges)) + "\n")
    return path


def assert_corrected(path):
    result = read_trajectory(path)
    assert result.keys == list(range(7, 608, 3))
    assert laps.error(result.positions) < 1


def test_two_replays_at_once_write_their_own_results(graph, tmp_path):
    write_bag(tmp_path / "bag", laps.drive(150), "mcap")
    jobs = {graph: tmp_path / "a.g2o", tmp_path / "bag": tmp_path / "b.tum"}
    replays = [
        subprocess.Popen([*ROTAVG, "replay", source, "-o", output, "--rate", "0"])
        for source, output in jobs.items()
    ]
    assert [replay.wait(3 * TIMEOUT) for replay in replays] == [0, 0]
    assert_corrected(tmp_path / "a.g2o")
    result = read_trajectory(tmp_path / "b.tum")
    assert result.stamps_ns.tolist() == [laps.stamp_ns(k) for k in range(151)]
    assert laps.error(result.positions) < 1


@pytest.mark.parametrize(
    ("name", "by_bag", "poses", "degrees", "metres"),
    [
        ("05_stereo", False, 1752, 1.25, 2.4),
        ("05_stereo", True, 1752, 1.25, 2.4),
        ("00_covisibility", False, 850, 0.6, np.inf),
        ("00_mono", False, 771, 0.75, np.inf),
    ],
)
def test_measured_kitti_graphs(data_dir, tmp_path, name, by_bag, poses, degrees, metres):
    source, output = data_dir / f"kitti/graphs/{name}.g2o", tmp_path / "out.g2o"
    if by_bag:
        assert run(*ROTAVG, "convert", source, tmp_path / "bag").returncode == 0
        source = tmp_path / "bag"
    done = run(*ROTAVG, "replay", source, "-o", output, "--rate", "0")
    assert done.returncode == 0, done.stderr
    result = read_trajectory(output)
    errors = evaluate(result, read_trajectory(data_dir / f"kitti/poses/{name[:2]}.txt"))
    assert len(result) == poses and errors.mean_deg < degrees and errors.position_m < metres


def test_a_drifting_odometry_on_kitti_02(data_dir, tmp_path):
    edges, truth = PublicData(data_dir, 0).with_simulated_loops("libviso2", "02").load()
    source, output = tmp_path / "02.g2o", tmp_path / "out.g2o"
    source.write_text("\n".join(g2o_lines(None, edges)) + "\n")
    done = run(*ROTAVG, "replay", source, "-o", output, "--rate", "0")
    assert done.returncode == 0, done.stderr
    errors = evaluate(read_trajectory(output), truth)
    assert errors.mean_deg <= 1.42 and errors.position_m <= 6.9


def test_the_player_keeps_the_rate_ticks_the_clock_and_writes_in_the_inputs_axes(start, graph):
    rig = start("--params-file", ROOT / "config/kitti.yaml")
    ticks, output = [], graph.with_name("out.g2o")
    clocks = rig.node.create_subscription(
        Clock, "clock", lambda tick: ticks.append((time.monotonic(), nanoseconds(tick.clock))), 1000
    )
    arguments = [graph, "--rate", "30", "-o", output, *rig.ros_arguments]
    rig.process.send_signal(signal.SIGSTOP)  # The player waits for the node, but not for us.
    with subprocess.Popen([*installed("rotavg_player"), *arguments]) as player:
        try:
            rig.wait(clocks.get_publisher_count)
        finally:
            rig.process.send_signal(signal.SIGCONT)
        rig.wait(lambda: player.poll() is not None)
    assert player.returncode == 0
    wall, clock = np.array(ticks).T
    assert (np.diff(clock) >= 0).all() and clock[-1] == 60.7e9
    assert wall[-1] - wall[0] > 0.5 * (clock[-1] - clock[0]) / 30e9 > 0.2
    assert_corrected(output)


@pytest.mark.parametrize("topic", ["/odom", "/tf"])
def test_a_bag_of_absolute_odometry_needs_no_flag(tmp_path, topic):
    bag, output = laps.odometry_bag(tmp_path / "bag", topic), tmp_path / "out.tum"
    flags = ["--rate=0", "--keyframe-distance=2", "--keyframe-angle-deg=30"]
    done = run(*ROTAVG, "replay", bag, "-o", output, *flags)
    assert done.returncode == 0, done.stderr
    result = read_trajectory(output)
    assert result.stamps_ns.tolist() == [laps.stamp_ns(k) for k in range(0, 201, 2)]
    assert laps.error(result.positions, range(0, 201, 2)) < 1


def test_a_node_with_odometry_input_gets_the_odometry_itself(start, graph):
    rig, output = start(input="odometry"), graph.with_name("out.tum")
    player = [*installed("rotavg_player"), "--rate=0", "-o", output]
    done = run(*player, laps.odometry_bag(graph.with_name("bag"), "/tf"), *rig.ros_arguments)
    assert done.returncode == 0, done.stderr
    assert laps.error(read_trajectory(output).positions) < 1
    assert rig.solved()["messages_received"] == 212
    assert "the node's input is odometry" in run(*player, graph, *rig.ros_arguments).stderr


def test_the_player_gives_up_on_a_node_that_never_comes(graph):
    done = run(*installed("rotavg_player"), graph, "--timeout", "0.5", env=private_environment())
    assert done.returncode == 1 and "in vain for the node" in done.stderr


def test_a_request_whose_reply_is_lost_is_sent_again(start):
    rig, requests = start(), []

    async def ignore_the_first(request, response):
        requests.append(request)
        if len(requests) == 1:
            await Future()
        return Trigger.Response(success=True)

    group = ReentrantCallbackGroup()
    rig.node.create_service(Trigger, "forgetful", ignore_the_first, callback_group=group)
    client = rig.node.create_client(Trigger, "forgetful")
    rig.wait(client.service_is_ready)
    assert rig.wait(RepeatedRequest(client, Trigger.Request()).reply).success
    assert len(requests) > 1


def test_replay_reports_an_unreadable_input(tmp_path):
    done = run(*ROTAVG, "replay", tmp_path / "missing.g2o", "-o", tmp_path / "out.g2o")
    assert done.returncode == 1 and "missing.g2o" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("victim", ["node", "player", "replay"])
def test_replay_leaves_nothing_running_when_a_process_dies(graph, victim):
    command = [*ROTAVG, "replay", graph, "-o", graph.with_name("out.g2o"), "--rate", "0.01"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
        children = started(replay)
        pids = {"node": children["backend.node"], "player": children["replay.player"]}
        os.kill(pids.get(victim, replay.pid), signal.SIGKILL)
        # All three hold this pipe, so it closes only when the last of them has ended.
        _, errors = replay.communicate(timeout=TIMEOUT)
    assert replay.returncode != 0
    assert victim == "replay" or f"the {victim}" in errors


def test_the_launch_files_replay_a_graph(graph):
    """This needs a sourced colcon workspace. The replay's launch file includes the other."""
    pytest.importorskip("launch_ros")
    output = graph.with_name("out.g2o")
    arguments = [f"input:={graph}", f"output:={output}", "rate:=0"]
    command = ["ros2", "launch", "rotavg_ros", "kitti_replay.launch.py", *arguments]
    done = run(*command, env=private_environment())
    assert done.returncode == 0, done.stdout + done.stderr
    assert_corrected(output)
