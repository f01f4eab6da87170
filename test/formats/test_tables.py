"""Tables of poses as other tools write them: every one holds the same three poses."""

import numpy as np
import pytest

from rotavg_ros import RotavgError
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory

STAMPS = [1_403_636_579_750_000_000, 1_403_636_579_800_000_000, 1_403_636_580_050_000_000]
POSITIONS = [[0.0, 0.0, 0.5], [1.5, 0.25, 0.5], [2.5, 1.0, 0.75]]
QUATS = [[0.0, 0.0, 0.0, 1.0], [0.1, -0.5, 0.7, 0.5], [0.0, 0.6, 0.0, 0.8]]
W_FIRST, W_LAST = "{x},{y},{z},{qw},{qx},{qy},{qz}", "{x},{y},{z},{qx},{qy},{qz},{qw}"
EUROC = "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], " + ", ".join(
    f"q_RS_{axis} []" for axis in "wxyz"
)
RATES = "".join(f", {v}_{axis} [m s^-1]" for v in ("v_RS_R", "b_w", "b_a") for axis in "xyz")
ROSTOPIC = "%time,field.header.seq,field.header.stamp,field.header.frame_id," + ",".join(
    f"field.pose.{part}.{axis}"
    for part, axes in (("position", "xyz"), ("orientation", "xyzw"))
    for axis in axes
)


def table(header, row):
    lines = [header]
    for k, (ns, position, quat) in enumerate(zip(STAMPS, POSITIONS, QUATS, strict=True)):
        sec, nsec = divmod(ns, 10**9)
        times = {"ns": ns, "us": ns // 10**3, "ms": ns // 10**6, "s": f"{sec}.{nsec:09}"}
        pose = dict(zip(["x", "y", "z", "qx", "qy", "qz", "qw"], position + quat, strict=True))
        lines.append(row.format(k=k, sec=sec, nsec=nsec, **times, **pose))
    return "\n".join(lines) + "\n"


def assert_right(poses):
    assert (poses.keys, poses.stamps_ns.tolist()) == ([0, 1, 2], STAMPS)
    assert poses.positions.tolist() == POSITIONS
    assert poses.quats_xyzw == pytest.approx(np.array(QUATS))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,x,y,z,qw,qx,qy,qz", "{s}," + W_FIRST),
        ("#timestamp,x,y,z,qw,qx,qy,qz", "{ns}," + W_FIRST + ","),
        ("# a drive\n# format: t px py pz q_w q_x q_y q_z\n# end", "{s}," + W_FIRST),
        (EUROC, "{ns}," + W_FIRST),
        (EUROC, "{ns}," + W_FIRST + ",0.5" * 9),
        (EUROC + RATES, "{ns}," + W_FIRST + ",0.5" * 9),
        ("#timestamp [ns] x y z qx qy qz qw", "{s}," + W_LAST),
        (ROSTOPIC, "7,5,{ns},," + W_LAST),
        (ROSTOPIC, "7,5,{ns},the map," + W_LAST),
        (",Time (s),X,Y,Z,QW,QX,QY,QZ,note", "{k},{s}," + W_FIRST + ","),
        ("# timestamp tx ty tz qx qy qz qw", "{k},{s}," + W_LAST),
        ("# timestamp tx ty tz qx qy qz qw", "{s}," + W_LAST + ",0.5"),
        ("sec,nsec,x,y,z,qx,qy,qz,qw", "{sec},{nsec}," + W_LAST),
        ("t,x,y,z,w,x,y,z", "{us}," + W_FIRST),
        ("vx,vy,vz,x,y,z,qw,qx,qy,qz,stamp", "1,2,3," + W_FIRST + ",{ms}"),
        ("qw\tqx\tqy\tqz\ttime\tz\ty\tx", "{qw}\t{qx}\t{qy}\t{qz}\t{s}\t{z}\t{y}\t{x}"),
        ("", "{ns}.000000 " + W_LAST.replace(",", " ")),  # ORB-SLAM3
        ("", "{s}," + W_LAST),
    ],
)
def test_columns_are_read_by_name_and_times_in_their_unit(file_of, caplog, header, row):
    assert_right(read_trajectory(file_of(table(header, row))))
    assert not caplog.records


@pytest.mark.parametrize(
    ("header", "row", "order", "doubt"),
    [
        ("", "{ns}," + W_FIRST + ",", "wxyz", "VINS's"),
        ("", '"{ns}",' + W_FIRST + ',""', "wxyz", "VINS's"),
        ("", "{ns}," + W_FIRST + ",0.5,0.5,0.5,", "wxyz", "VINS's"),
        ("", "{ns}," + W_FIRST + ",0.5" * 9, "wxyz", "EuRoC's"),
        ("", "{ns}," + W_LAST, "xyzw", "ambiguous"),
        ("", "{s}," + W_LAST + ",", "xyzw", "ambiguous"),
        ("# converted from wxyz", "{s}," + W_LAST, "xyzw", "w is first"),
        ("t,x,y,z,q0,q1,q2,q3", "{s}," + W_LAST, "xyzw", "w is first"),
    ],
)
def test_a_guessed_order_names_the_flag_that_settles_it(file_of, caplog, header, row, order, doubt):
    assert_right(read_trajectory(file_of(table(header, row))))
    other = row.replace(W_FIRST, W_LAST) if order == "wxyz" else row.replace(W_LAST, W_FIRST)
    order = "xyzw" if order == "wxyz" else "wxyz"
    assert_right(read_graph(file_of(table(header, other)), quaternion_order=order).vertices)
    (warning,) = caplog.messages
    assert doubt in warning and "--quaternion-order" in warning


def test_the_flag_overrules_a_header_aloud_and_does_not_fit_matrices(file_of, caplog):
    stale = file_of(table(EUROC, "{s}," + W_LAST))
    assert_right(read_trajectory(stale, quaternion_order="xyzw"))
    assert "overrules its header" in caplog.text
    kitti = file_of("# t x y z qx qy qz qw\n1 0 0 7 0 1 0 0 0 0 1 9\n")
    assert read_trajectory(kitti).positions.tolist() == [[7, 0, 9]]
    with pytest.raises(RotavgError, match="holds matrices"):
        read_trajectory(kitti, quaternion_order="wxyz")


@pytest.mark.parametrize(
    ("header", "column", "keys", "stamps"),
    [
        ("", [0, 50_000_000, 100_000_000], [0, 1, 2], [0, 50_000_000, 100_000_000]),
        ("t[ms] x y z qx qy qz qw", [0, 50, 100], [0, 1, 2], [0, 50_000_000, 100_000_000]),
        ("", [0, 50, 100], [0, 50, 100], [0, 50 * 10**9, 100 * 10**9]),
        ("", [2**61, 2**61 + 1, 2**61 + 2], [2**61, 2**61 + 1, 2**61 + 2], None),
        ("", [97 << 56, 98 << 56, 99 << 56], [97 << 56, 98 << 56, 99 << 56], None),
    ],
)
def test_whole_numbers_are_ids_or_times(file_of, header, column, keys, stamps):
    poses = read_trajectory(file_of(header + "".join(f"\n{n} 0 0 0 0 0 0 1" for n in column)))
    assert poses.keys == keys
    assert stamps == (None if poses.stamps_ns is None else poses.stamps_ns.tolist())


def test_times_that_a_spreadsheet_rounded_get_a_warning(file_of, caplog):
    read_trajectory(file_of(table(EUROC, "1.40364E+18," + W_FIRST)))
    assert "most times repeat" in caplog.text


def test_an_empty_cell_does_not_shift_the_columns(file_of):
    text = table(EUROC + RATES, "{ns}," + W_FIRST + ",0" * 9).replace("1.5,0.25", "1.5,")
    with pytest.raises(RotavgError, match="line 3: '' is not a number"):
        read_trajectory(file_of(text))
