import json
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros.cli.main import main
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.outputs import write_result
from rotavg_ros.formats.state import Journal
from rotavg_ros.formats.trajectories import read_trajectory

TRIANGLE = "EDGE_SE2 0 2 1 0 0\nEDGE_SE2 2 4 1 0 0\nEDGE_SE2 0 4 2 0 0\n"


@pytest.fixture
def rotavg(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder; return its output, or with `fails` its error."""
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        status, printed = main(line.split()), capsys.readouterr()
        assert status == int(fails), printed.err
        return printed.err if fails else printed.out

    return run


@pytest.mark.parametrize("mode", ["", "--online --live-output live.tum"])
def test_simulate_solve_evaluate(rotavg, mode):
    rotavg("simulate -o town.g2o --truth-output truth.txt --covisibility 0")
    rotavg(f"solve town.g2o -o $x^$.g2o --report report.json {mode}")
    figures = json.loads(rotavg("evaluate $x^$.g2o truth.txt --json --plot plot.png"))
    assert figures["corrected"]["position_m"] < figures["odometry"]["position_m"] / 2
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    report, edges = json.loads(Path("report.json").read_text()), read_graph("town.g2o").edges
    assert [row["source"] for row in report["edges"]] == [edge.source for edge in edges]
    assert {row["kind"] for row in report["edges"] if row["verdict"] == "rejected"} == {"loop"}
    assert report["seconds"] > 0
    if mode:
        assert 0 < report["loop_ms_p50"] <= report["loop_ms_p99"]
        live = json.loads(rotavg("evaluate live.tum truth.txt --odometry town.g2o --json"))
        assert live["odometry"] == figures["odometry"]
        assert live["corrected"]["position_m"] > figures["corrected"]["position_m"]
    else:
        assert "loop_ms_p50" not in report


def test_flags_reach_the_solver_and_repeats_are_reported(rotavg):
    Path("in.g2o").write_text(TRIANGLE * 2)
    rotavg("solve in.g2o -o out.g2o --report r.json --method paper --cost l1 --no-refine --online")
    report = json.loads(Path("r.json").read_text())
    assert {"method": "paper", "cost": "l1", "refine": False}.items() <= report["config"].items()
    assert [row["verdict"] for row in report["edges"]] == ["accepted"] * 3 + ["repeat"] * 3
    assert read_trajectory("out.g2o").keys == [0, 2, 4]


def test_odometry_loops_and_times_to_a_bag_and_back(rotavg):
    rotavg("simulate -o unused.g2o --truth-output poses.txt --keyframes 50")
    Path("loops.g2o").write_text("EDGE_SE3:QUAT 30 2 0 0 0 0 0 0 1\n")
    Path("times.txt").write_text("".join(f"{100 + k / 4}\n" for k in range(50)))
    rotavg("convert poses.txt bag --loops loops.g2o --times times.txt")
    loop = read_graph("bag").edges[30]
    assert (loop.source, loop.target, loop.stamp_ns) == (30, 2, 107_500_000_000)
    rotavg("convert bag back.g2o")
    assert len(read_graph("back.g2o").edges) == 50
    rotavg("convert bag back.txt")
    assert np.loadtxt("back.txt") == pytest.approx(np.loadtxt("poses.txt"), abs=1e-9)
    rotavg("convert bag back.tum")
    assert np.loadtxt("back.tum")[:, 0] == pytest.approx(np.loadtxt("times.txt"))


def test_solve_and_convert_read_a_state_file_that_is_in_use(rotavg):
    Path("in.g2o").write_text(TRIANGLE)
    with closing(Journal("state.db")) as journal:
        journal.append(read_graph("in.g2o").edges)
        journal.start_over()
        journal.append(read_graph("in.g2o").edges[:1])
        assert "2 keyframes and 1 edges" in rotavg("solve state.db -o out.tum")
        assert "3 edges" in rotavg("convert state.db out.g2o --graph 1")


def test_keyframes_without_ids_are_never_paired_by_guess(rotavg):
    rotavg("simulate -o unused.g2o --truth-output truth.txt --keyframes 90")
    truth = read_trajectory("truth.txt")
    some = replace(truth, positions=truth.positions[::3], quats_xyzw=truth.quats_xyzw[::3])
    some, frames = replace(some, keys=truth.keys[::3]), np.arange(0, 90, 3)
    np.savetxt("times.txt", np.arange(90) * 0.104)
    write_result("some.txt", some)
    write_result("ten_hertz.tum", replace(some, stamps_ns=frames * 100_000_000))
    write_result("timed.tum", replace(some, stamps_ns=frames * 104_000_000))
    assert "write it as .g2o" in rotavg("evaluate some.txt truth.txt", fails=True)
    assert "--times" in rotavg("evaluate timed.tum truth.txt", fails=True)
    for files in "ten_hertz.tum truth.txt", "timed.tum truth.txt --times times.txt":
        figures = json.loads(rotavg(f"evaluate {files} --json"))["estimate"]
        assert (figures["poses"], figures["position_m"]) == pytest.approx((30, 0), abs=1e-9)


def test_a_bags_made_up_stamps_do_not_pair_its_odometry_with_other_poses(rotavg):
    rotavg("simulate -o drive.g2o --truth-output truth.txt --keyframes 90")
    rotavg("convert drive.g2o bag")
    rotavg("solve drive.g2o -o out.g2o")
    np.savetxt("times.txt", np.arange(90) * 0.104)
    by_id = json.loads(rotavg("evaluate out.g2o truth.txt --json"))
    line = "evaluate out.g2o truth.txt --times times.txt --odometry bag --json"
    assert json.loads(rotavg(line))["odometry"] == pytest.approx(by_id["odometry"], abs=1e-4)


def test_each_file_takes_its_own_quaternion_order(rotavg, caplog):
    rotavg("simulate -o unused.g2o --truth-output truth.tum --keyframes 90")
    np.savetxt("w.txt", np.loadtxt("truth.tum")[:, [0, 1, 2, 3, 7, 4, 5, 6]])
    rotavg("convert w.txt converted.tum --quaternion-order wxyz")
    rotavg("solve w.txt -o solved.tum --quaternion-order wxyz")
    rotavg("simulate w.txt -o unused.g2o --truth-output simulated.tum --quaternion-order wxyz")
    for files in (
        "converted.tum truth.tum --odometry w.txt --odometry-quaternion-order wxyz",
        "solved.tum w.txt --truth-quaternion-order wxyz",
        "w.txt simulated.tum --quaternion-order wxyz",
    ):
        for figures in json.loads(rotavg(f"evaluate {files} --json")).values():
            assert figures["mean_deg"] < 1e-3
    Path("vins.csv").write_text("1403638519527828992,0,0,0,1,0,0,0,\n")
    rotavg("evaluate vins.csv vins.csv --quaternion-order wxyz")
    assert "--truth-quaternion-order wxyz or xyzw" in caplog.messages[-1]


def test_evaluate_names_turned_axes_and_wrong_times(rotavg, caplog):
    rotavg("simulate -o unused.g2o --truth-output truth.txt --keyframes 300 --loop-every 0")
    truth, times = read_trajectory("truth.txt"), np.arange(300) * 0.104
    camera_R_body = Rotation.from_matrix([[0, -1, 0], [0, 0, -1], [1, 0, 0]])
    quats = (Rotation.from_quat(truth.quats_xyzw) * camera_R_body).as_quat()
    write_result("body.tum", replace(truth, quats_xyzw=quats, stamps_ns=(times * 1e9).astype(int)))
    rotavg("convert truth.txt camera.tum --times " + saved("times.txt", times))

    def warning(estimate, times):
        caplog.clear()
        rotavg(f"evaluate {estimate} truth.txt --times {saved('times.txt', times)}")
        return "\n".join(caplog.messages)

    assert warning("camera.tum", times) == ""
    turned = warning("body.tum", times)
    assert "120 deg: x, y, z are the truth's z, -x, -y" in turned and "mean is 0.000" in turned
    assert "0.312 s later. With that offset taken out" in warning("camera.tum", times + 0.312)
    assert "of the estimate's 300 poses" in warning("camera.tum", times * 0.9)


def saved(name, values):
    np.savetxt(name, values)
    return name


def write_scene(folder):
    """As 1DSfM defines it: R maps the world into a camera, and Rij = Ri * Rj'."""
    folder.mkdir(parents=True)
    R = Rotation.from_quat(np.random.default_rng(0).normal(size=(8, 4))).as_matrix()
    centres = np.arange(24.0).reshape(8, 3)
    rows = [[i, j, *(R[i] @ R[j].T).flat, 1, 0, 0] for i, j in combinations(range(8), 2)]
    np.savetxt(folder / "EGs.txt", rows[::-1], "%.12g")
    np.savetxt(folder / "cc.txt", range(7), "%d")
    cameras = [np.vstack([[500, 0, 0], r, -r @ c]) for r, c in zip(R, centres, strict=True)]
    cameras[3] *= 0
    header = "# Bundle file v0.3\n8 0"
    np.savetxt(folder / "gt_bundle.out", np.vstack(cameras), header=header, comments="")
    return centres


def test_the_table_of_1dsfm_scenes(rotavg):
    centres = write_scene(Path("scenes/Alamo"))
    reference = read_trajectory("scenes/Alamo/gt_bundle.out")
    assert reference.positions == pytest.approx(np.delete(centres, 3, axis=0))
    cells = rotavg("table scenes").splitlines()[2].replace("|", " ").split()
    assert cells[:6] == ["Alamo", "7", "21", "6", "0.00", "0.00"]
    rotavg("solve scenes/Alamo/EGs.txt -o out.g2o")
    assert evaluate(read_trajectory("out.g2o"), reference).mean_deg < 1e-6
    write_scene(Path("scenes/Abbey"))
    Path("scenes/Abbey/gt_bundle.out").unlink()
    assert "1 of 2 scenes" in rotavg("table scenes", fails=True)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve absent -o out.g2o", "absent: No such file"),
        ("solve in.g2o -o out.csv", "end it in .g2o"),
        ("solve in.g2o -o in.g2o", "also an input"),
        ("solve in.g2o -o out.g2o --report out.g2o", "another output"),
        ("solve in.g2o -o out.g2o --live-output live.g2o", "needs --online"),
        ("solve in.g2o -o out.g2o --gate 0", "gate must be between"),
        ("solve in.g2o -o out.g2o --max-keyframes 2", "too many keyframes"),
        ("solve in.g2o -o out.g2o --graph 1", "not a state file"),
        ("solve in.g2o -o out.g2o --quaternion-order wxyz", "does not apply"),
        ("solve poses.g2o -o out.g2o", "has no edges"),
        ("convert in.g2o .", "not overwritten"),
        ("convert in.g2o out.mcap", "without an extension makes a bag"),
        ("convert in.g2o bag --loops far.g2o", "keyframe 9, which the input lacks"),
        ("convert poses.g2o out.g2o --loops far.g2o", "which the input lacks"),
        ("evaluate in.g2o poses.g2o", "no poses"),
        ("evaluate poses.g2o poses.g2o --plot p.doc", "use .png"),
        ("simulate -o out.txt", "end it in .g2o"),
        ("simulate -o out.g2o --false-share 1", "false_share must be between"),
        ("simulate -o out.g2o --keyframes 1", "--keyframes must be between"),
        ("simulate poses.g2o -o out.g2o", "one pose"),
        ("table .", "no EGs.txt"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(rotavg, line, cause):
    files = {"in.g2o": TRIANGLE, "poses.g2o": "VERTEX2 0 0 0 0\n", "far.g2o": "EDGE2 0 9 0 0 0\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    assert cause in rotavg(line, fails=True)
    assert {path.name: path.read_text() for path in Path().iterdir()} == files


@pytest.mark.parametrize("command", ["solve", "replay", "convert", "evaluate", "simulate", "table"])
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: rotavg {command}" in capsys.readouterr().out


def test_the_command_starts_without_ros_plots_or_bags():
    script = "import sys, rotavg_ros.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"rclpy", "matplotlib", "rosbags"} & set(loaded)


@pytest.mark.skipif(sys.platform != "linux", reason="it counts the threads in /proc")
def test_the_command_starts_no_threads_for_linear_algebra(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    script = "import os, rotavg_ros.cli.main, scipy.linalg; print(*os.listdir('/proc/self/task'))"
    assert len(subprocess.check_output([sys.executable, "-c", script]).split()) == 1


def test_poses_without_stamps_are_paired_by_id_though_the_truth_has_times(rotavg):
    rotavg("simulate -o town.g2o --truth-output truth.txt --covisibility 0")
    np.savetxt("times.txt", 0.1037 * np.arange(len(read_trajectory("truth.txt"))))
    rotavg("solve town.g2o -o out.tum")
    by_id = json.loads(rotavg("evaluate out.tum truth.txt --json"))
    assert json.loads(rotavg("evaluate out.tum truth.txt --json --times times.txt")) == by_id


def test_whole_seconds_that_are_times_stay_times(rotavg):
    rotavg("simulate -o town.g2o --truth-output truth.txt --covisibility 0")
    truth = read_trajectory("truth.txt")
    np.savetxt("times.txt", np.arange(len(truth)) / 10)
    rows = np.c_[np.arange(len(truth)) / 10, truth.positions, truth.quats_xyzw]
    np.savetxt("slow.tum", rows[::10], "%.9g")
    figures = json.loads(rotavg("evaluate slow.tum truth.txt --json --times times.txt"))
    assert figures["estimate"]["position_m"] < 1e-4


def test_the_version_is_the_manifests(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    manifest = (Path(__file__).parents[2] / "package.xml").read_text()
    assert f"<version>{capsys.readouterr().out.split()[1]}</version>" in manifest
