"""`rotavg track`, on rendered images and on KITTI's."""

import subprocess
import sys

import pytest
from scipy.spatial.transform import Rotation

from benchmarks import recordings, rendering
from rotavg_ros import Backend
from rotavg_ros.cli.main import main
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import run_batch
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory
from rotavg_ros.vision.front_end import FrontEnd
from rotavg_ros.vision.settings import Tracking

from .scene import POSES, pair


def track(folder, output, *options):
    assert main(["track", str(folder), "-o", str(output), *options]) == 0
    backend = Backend()
    backend.add_edges(read_graph(output).edges)
    backend.optimize()
    return backend


def test_bad_frames_are_counted_and_the_rest_keep_their_numbers(tmp_path, capsys, caplog):
    pairs = {n: pair(n) for n in (4, 6, 7, 8, 9, 10, 11)} | {7: (0 * pair(7)[0], pair(7)[1])}
    folder = rendering.write_sequence(tmp_path / "00", pairs)
    (folder / "image_1/000009.png").write_bytes(b"\x89PNG")
    path = track(folder, tmp_path / "00.g2o").trajectory()
    assert list(path.keys) == [4, 6, 8, 10, 11]
    assert evaluate(path, rendering.trajectory(POSES)).position_m < 0.02
    assert "7 frames, of which 2 skipped" in capsys.readouterr().out
    assert "frame 7: blank image" in caplog.text and "frame 9: unreadable image" in caplog.text


def test_a_car_that_never_moves_gives_an_error_and_no_file(tmp_path, capsys):
    folder = rendering.write_sequence(tmp_path / "00", dict.fromkeys(range(3), pair(0)))
    assert main(["track", str(folder), "-o", str(tmp_path / "00.g2o")]) == 1
    assert "no motion could be measured in 3 frames" in capsys.readouterr().err
    assert not (tmp_path / "00.g2o").exists()


def test_without_opencv_the_command_says_what_to_install():
    program = "import sys; sys.modules['cv2'] = None; from rotavg_ros.cli.main import main; main()"
    command = [sys.executable, "-c", program, "track", "00", "-o", "00.g2o"]
    error = subprocess.run(command, capture_output=True, text=True, timeout=60).stderr
    assert error.startswith("rotavg: error:") and "pip install opencv-python-headless" in error


@pytest.mark.parametrize(
    ("options", "metres"), [((), 0.15), (("--no-stereo", "--camera-height", "1.65"), 0.4)]
)
def test_kitti_06(data_dir, tmp_path, options, metres):
    backend = track(data_dir / "kitti/sequences/06", tmp_path / "06.g2o", *options)
    errors = evaluate(backend.trajectory(), read_trajectory(data_dir / "kitti/poses/06.txt"))
    assert errors.poses == 51 and errors.position_m < metres and errors.mean_deg < 0.2


@pytest.mark.parametrize(
    ("recording", "stereo", "frames", "degrees", "metres"),
    [
        (recordings.KITTI_RAW, True, slice(8), 0.1, 0.1),
        (recordings.EUROC, True, slice(0, 36, 3), 0.15, 0.01),
        (recordings.HOLOLENS, True, slice(60, 72), 0.5, 0.02),
        (recordings.HOLOLENS, False, slice(62, 76, 3), None, None),
        (recordings.FOX, False, slice(5, 12, 2), None, None),
    ],
)
def test_real_cameras(data_dir, recording, stereo, frames, degrees, metres):
    footage, truth = recording.open(data_dir, stereo), recording.true_poses(data_dir)
    tracker, edges = FrontEnd(footage.camera, Tracking()), []
    for frame in list(footage.frames())[frames]:
        edges += tracker.track(frame.number, None, *frame.read()).edges
    errors, sigmas = rendering.turn_errors_deg(edges, Rotation.from_quat(truth.quats_xyzw))
    assert not ((errors > 5) & (sigmas < 1)).any() and errors.min() < 1
    if stereo:
        found = evaluate(run_batch(edges).backend.trajectory(), truth)
        assert found.mean_deg < degrees and found.position_m < metres


def test_kitti_00_recognises_its_street_after_a_gap(data_dir, tmp_path):
    source, folder = data_dir / "kitti/sequences/00", tmp_path / "00"
    (folder / "image_0").mkdir(parents=True)
    for frame in [*range(130, 240, 2), *range(1576, 1596, 2)]:
        (file,) = source.glob(f"image_0/{frame:06}.*")
        (folder / "image_0" / file.name).symlink_to(file)
    options = "--camera-height", "1.65", "--calib", str(source / "calib.txt")
    backend = track(folder, tmp_path / "00.g2o", *options)
    assert backend.status().components == 1 and backend.status().loops_accepted >= 5
    errors = evaluate(backend.trajectory(), read_trajectory(data_dir / "kitti/poses/00.txt"))
    assert errors.position_m < 1
