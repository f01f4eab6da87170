"""Tables whose labels, angles or headers could be misread in silence."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotavg_ros import RotavgError
from rotavg_ros.formats.trajectories import read_trajectory

LABELS = ["stop; door open", "#1", "# 2", "a#b", '"left, then right"', "x;y;z;1;2;3"]


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("layout", ["{label},{pose}", "{pose},{label}"])
def test_no_label_makes_a_row_vanish(file_of, caplog, label, row, layout):
    lines = [layout.format(label="label", pose="time,x,y,z,qx,qy,qz,qw")]
    for k in range(4):
        pose = f"{k}.5,{k}.25,0,0,0,0,0,1"
        lines.append(layout.format(label=label if k == row else "gate", pose=pose))
    poses = read_trajectory(file_of("\n".join(lines)))
    assert poses.positions[:, 0].tolist() == [0.25, 1.25, 2.25, 3.25] and not caplog.text
    assert poses.stamps_ns.tolist() == [k * 10**9 + 5 * 10**8 for k in range(4)]


def test_a_first_row_with_a_label_and_a_wrong_cell_is_refused(file_of):
    text = "time,x,y,z,qx,qy,qz,qw,label\n0.5,n/a,0,0,0,0,0,1,stop; wait\n1.5,2,0,0,0,0,0,1,go"
    with pytest.raises(RotavgError, match="line 2: 'n/a' is not a number"):
        read_trajectory(file_of(text))


def test_a_row_that_is_commented_out_stays_out(file_of):
    text = "time,x,y,z,qx,qy,qz,qw\n0.5,1,0,0,0,0,0,1\n#1.5,2,0,0,0,0,0,1\n2.5,3,0,0,0,0,0,1"
    assert read_trajectory(file_of(text)).positions[:, 0].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,x,y,z,roll,pitch,yaw,speed", "0.5,1,2,3,0.1,0.2,0.3,1.0"),
        ("x,y,z,roll,pitch,yaw", "1,2,3,0.1,0.2,0.3"),
        ("# t yaw_rate yaw pitch roll px py pz", "0.5 9 0.3 0.2 0.1 1 2 3"),
        ("x;y;z;Roll [°];Pitch (deg);yaw_degrees", "1;2;3;5,729578;11,459156;17,188734"),
        ("x,y,z,std_roll,std_pitch,std_yaw,imu.roll,imu.pitch,imu.yaw", "1,2,3,1,1,1,0.1,0.2,0.3"),
    ],
)
def test_roll_pitch_and_yaw_are_read_by_their_names(file_of, caplog, header, row):
    poses = read_trajectory(file_of(f"{header}\n{row}\n"))
    wanted = Rotation.from_rotvec([0, 0, 0.3]) * Rotation.from_rotvec([0, 0.2, 0])
    wanted *= Rotation.from_rotvec([0.1, 0, 0])
    assert (Rotation.from_quat(poses.quats_xyzw[0]) * wanted.inv()).magnitude() < 1e-6
    assert poses.positions.tolist() == [[1, 2, 3]] and not caplog.text


def test_angles_that_may_be_degrees_need_their_unit(file_of):
    with pytest.raises(RotavgError, match="yaw_deg"):
        read_trajectory(file_of("x,y,z,roll,pitch,yaw\n1,2,3,0,0,90\n"))


@pytest.mark.parametrize(
    "header", ["time,x,y,z,rx,ry,rz,speed", "# t lat lon alt a b c d", "zeit,a,b,c,d,e,f,g"]
)
def test_a_header_that_is_not_understood_is_refused_until_the_user_says(file_of, header):
    path = file_of(f"{header}\n0.5,1,2,3,0,0,0.1,1.0\n")
    with pytest.raises(RotavgError, match="is not understood"):
        read_trajectory(path)
    assert read_trajectory(path, quaternion_order="xyzw").positions.tolist() == [[1, 2, 3]]


def test_above_matrices_it_is_named_and_a_title_is_none(file_of, caplog):
    matrix = ",".join(map(str, np.eye(4)[:3].ravel()))
    assert len(read_trajectory(file_of(f"a,b,c,tx,e,f,g,ty,i,j,k,tz\n{matrix}\n"))) == 1
    assert "is not understood" in caplog.text
    caplog.clear()
    title = "# ground truth trajectory of the first test run"
    assert len(read_trajectory(file_of(f"{title}\n0.5 1 2 3 0 0 0 1\n"))) == 1 and not caplog.text
