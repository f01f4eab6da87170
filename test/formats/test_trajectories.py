import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros import RotavgError, Trajectory
from rotavg_ros.formats.atomic import write_lines
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.outputs import check_output_path, write_result
from rotavg_ros.formats.photos import read_cameras
from rotavg_ros.formats.stamps import read_times
from rotavg_ros.formats.trajectories import read_trajectory

TURNS = Rotation.from_rotvec([[0, 0, 0], [0.3, -1, 2], [np.pi, 0, 0]])
STAMPS = 1_700_000_000_000_000_001 + np.arange(3) * 100_000_000
POSES = Trajectory([0, 1, 2], np.arange(9.0).reshape(3, 3) / 7, TURNS.as_quat(), STAMPS)


@pytest.mark.parametrize("suffix", [".g2o", ".tum", ".txt", ".TUM"])
def test_round_trip(tmp_path, suffix):
    write_result(tmp_path / f"new/poses{suffix}", POSES)
    back = read_trajectory(tmp_path / f"new/poses{suffix}")
    assert back.keys == POSES.keys
    assert (back.positions == POSES.positions).all()
    assert (Rotation.from_quat(back.quats_xyzw) * TURNS.inv()).magnitude().max() < 1e-12
    if suffix.lower() == ".tum":
        assert back.stamps_ns.tolist() == STAMPS.tolist()


def test_tum_without_stamps_keeps_64_bit_ids(tmp_path):
    keys = [2**63 + 1, 2**63 + 2, 2**63 + 5]
    write_result(tmp_path / "poses.tum", replace(POSES, keys=keys, stamps_ns=None))
    assert read_trajectory(tmp_path / "poses.tum").keys == keys


def test_kitti_rows_follow_the_ids(tmp_path):
    write_result(tmp_path / "poses.txt", replace(POSES, keys=[2, 0, 1]))
    assert (read_trajectory(tmp_path / "poses.txt").positions == POSES.positions[[1, 2, 0]]).all()


@pytest.mark.parametrize(
    ("row", "key", "stamp"),
    [
        ("4 1 0 0 7 0 1 0 8 0 0 1 9", 4, None),
        ("4.0e+00 1 0 0 7 0 1 0 8 0 0 1 9", 4, None),
        ("0.25 1 0 0 7 0 1 0 8 0 0 1 9", 0, 250_000_000),
        ("index,time,x,y,z,qx,qy,qz,qw\n4,0.25,7,8,9,0,0,0,1", 4, 250_000_000),
    ],
)
def test_a_leading_column(file_of, row, key, stamp):
    poses = read_trajectory(file_of(row))
    assert (poses.keys, poses.positions.tolist()) == ([key], [[7, 8, 9]])
    assert poses.stamps_ns == stamp


def test_a_trajectory_as_a_graph_is_its_steps(tmp_path):
    write_result(tmp_path / "poses.tum", POSES)
    _, step = read_graph(tmp_path / "poses.tum").edges
    assert (step.source, step.target, step.stamp_ns) == (1, 2, STAMPS[2])
    assert TURNS[1].apply(step.translation) == pytest.approx(np.diff(POSES.positions, axis=0)[1])


def test_times(file_of):
    assert read_times(file_of("time\n0.000000e+00\n1.042283e-01\n")).tolist() == [0, 104_228_300]
    assert read_times(file_of("0,0\n0,25\n")).tolist() == [0, 250_000_000]
    assert read_times(file_of("0,0.5\n1,1.5\n")).tolist() == [500_000_000, 1_500_000_000]
    dates = [1403636579763555584, 1403636579813555456]
    assert read_times(file_of("{}\n{}\n".format(*dates))).tolist() == dates
    for cell in "#VALUE!", "#WERT!":
        with pytest.raises(RotavgError, match=r"line 2: .* spreadsheet's error"):
            read_times(file_of(f"0\n{cell}\n0.2"))
    for text, cause in ("0\nsoon", "line 2: 'soon'"), ("", "no times"), ("0\n-1", "not a time"):
        with pytest.raises(RotavgError, match=cause):
            read_times(file_of(text))


def test_a_list_of_cameras(file_of):
    assert read_cameras(file_of("3\r\n1\r\n")) == {1, 3}
    with pytest.raises(RotavgError, match="lists no camera"):
        read_cameras(file_of(""))


def test_a_failed_write_leaves_the_old_file_and_no_litter(file_of, tmp_path):
    def lines():
        yield "new"
        raise OSError(28, "No space left on device")

    path = file_of("old")
    with pytest.raises(RotavgError, match="sample: No space left"):
        write_lines(path, lines())
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["sample"])


def test_writing_keeps_links_and_permissions(file_of, tmp_path):
    path, link = file_of("old"), tmp_path / "link"
    path.chmod(0o640)
    link.symlink_to(path)
    write_lines(link, ["new"])
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new\n",
        0o640,
    )


def test_unusable_output_paths(file_of, tmp_path):
    (tmp_path / "folder.g2o").mkdir()
    cases = {
        "a.csv": "end it in .g2o",
        "folder.g2o": "is a folder",
        "sample/a.g2o": "not a writable",
    }
    file_of("")
    for name, cause in cases.items():
        with pytest.raises(RotavgError, match=cause):
            check_output_path(tmp_path / name)
