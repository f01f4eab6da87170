"""Rendered images through the player, the front-end node and the back-end node."""

import os
import re
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray

from rotavg_ros.cli.main import main
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory

from .harness import ROOT, TIMEOUT, installed, node_command, run, started

pytest.importorskip("cv2")
from vision import lenses
from vision.scene import POSES, pair
from vision.test_sources import LEFT, PERIOD, RIGHT, START, write_bag

from benchmarks import drivers, rendering

ROTAVG, PLAYER = installed("rotavg"), installed("rotavg_player")


@pytest.fixture
def folder(tmp_path):
    return rendering.write_sequence(tmp_path / "00", {n: pair(n) for n in range(4, 20) if n != 6})


@pytest.fixture
def start(start, ros, monkeypatch):
    """With quick acknowledgements in every process."""
    monkeypatch.setenv(*ros)
    return start


@contextmanager
def front_end(rig, **parameters):
    command = node_command(*rig.ros_arguments[1:], name="rotavg_frontend", **parameters)
    with subprocess.Popen(command) as process:
        try:
            yield
        finally:
            process.kill()


def test_replay_gives_what_track_and_solve_give(folder, tmp_path):
    (folder / "image_0/000009.png").write_bytes(b"\x89PNG")
    (folder / "times.txt").write_text("".join(f"{min(n, 15) / 10}\n" for n in range(20)))
    tracked, solved, replayed = (str(tmp_path / f"{name}.g2o") for name in "abc")
    options = ["--no-stereo", "--camera-height", str(rendering.HEIGHT), "--near-edges", "2"]
    done = run(*ROTAVG, "replay", folder, "-o", replayed, "--rate=0", *options)
    assert done.returncode == 0, done.stderr
    assert "15 frames, of which 1 skipped" in done.stdout and "frame 9: unreadable" in done.stderr
    assert main(["track", str(folder), "-o", tracked, *options]) == 0
    assert main(["solve", tracked, "-o", solved]) == 0
    ours, theirs = read_graph(replayed), read_graph(solved)
    assert ours.vertices.keys == theirs.vertices.keys == [4, 5, 7, 8, *range(10, 20)]
    assert ours.vertices.positions == pytest.approx(theirs.vertices.positions, abs=0.01)
    for edge, other in zip(ours.edges, theirs.edges, strict=True):
        assert (edge.source, edge.target) == (other.source, other.target)
        assert edge.translation == pytest.approx(other.translation, abs=1e-6)


def test_a_bag_loses_nothing_to_a_volatile_back_end_or_a_short_queue(start, tmp_path):
    rig, output = start("--params-file", ROOT / "config/kitti.yaml"), tmp_path / "out.tum"
    bag = write_bag(tmp_path / "bag", {"/left/image": LEFT, "/right/image": RIGHT}, "bgr8")
    command = [*PLAYER, bag, "--rate=0", "-o", output, *rig.ros_arguments]
    with front_end(rig, queue_size=1, near_edges=1):
        done = run(*command)
        assert done.returncode == 0, done.stderr
    assert "3 keyframes, 2 edges" in done.stdout
    result = read_trajectory(output)
    assert result.stamps_ns.tolist() == [START + n * PERIOD for n in range(3)]
    truth = np.linalg.solve(POSES[0], POSES[:3])[:, :3, 3]
    assert result.positions == pytest.approx(truth, abs=0.02)


def test_a_bag_of_raw_images_with_depth_is_rectified_once(start, tmp_path):
    rig, output = start(), tmp_path / "out.tum"
    shots = ((*lenses.shoot("plumb_bob", n, 0), START + n * PERIOD) for n in range(3))
    published = (m for shot in shots for m in drivers.realsense(lenses.pair("plumb_bob")[0], *shot))
    bag = drivers.write_bag(tmp_path / "bag", published)
    with front_end(rig, rectify="always"):
        done = run(*PLAYER, bag, "--rate=0", "-o", output, *rig.ros_arguments)
        assert done.returncode == 0, done.stderr
    assert "/camera/color/image_raw and /camera/aligned_depth_to_color/image_raw" in done.stdout
    truth = np.linalg.solve(POSES[0], POSES[:3])[:, :3, 3]
    assert read_trajectory(output).positions == pytest.approx(truth, abs=0.02)


def test_frames_dropped_at_a_fixed_rate_are_counted_and_said(start, folder):
    rig, output = start(), folder.with_name("out.g2o")
    reports = rig.listen(DiagnosticArray, "diagnostics")
    with front_end(rig, queue_size=2):  # The last two frames always give an edge.
        done = run(*PLAYER, folder, "--rate=1000", "-o", output, *rig.ros_arguments)
        assert done.returncode == 0, done.stderr
        count = "frames_dropped", re.search(r"dropped (\d+) of 15 frames", done.stderr)[1]
        rig.wait(
            lambda: any((v.key, v.value) == count for r in reports for v in r.status[0].values)
        )
    result = read_trajectory(output)
    assert result.keys[-1] == 19 and len(result) <= 15 - int(count[1])


@pytest.mark.parametrize("ctrl_c", [False, True])
def test_a_dead_front_end_or_ctrl_c_ends_every_process(folder, ctrl_c):
    command = [*ROTAVG, "replay", folder, "-o", folder.with_name("out.g2o"), "--rate=0.001"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
        children = started(replay)
        if ctrl_c:
            replay.send_signal(signal.SIGINT)
        else:
            os.kill(children["frontend.node"], signal.SIGKILL)
        # All four hold this pipe, so it closes only when the last of them has ended.
        _, errors = replay.communicate(timeout=TIMEOUT)
    died = 1, "rotavg: error: the front-end ended early, with status -9\n"
    assert (replay.returncode, errors) == ((130, "rotavg: interrupted\n") if ctrl_c else died)
