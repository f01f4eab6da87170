"""Trajectories with one pose a line: TUM's and KITTI's layouts, and CSV files."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import stamps, tables, text
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.headers import Columns
from rotavg_ros.formats.rotations import check_quaternion, quats_from_matrices

_FULL_TURN = 6.3  # radians, however they were rounded


def read_pose_table(path: Path, quaternion_order: str | None, flag: str) -> GraphFile:
    rows, columns = tables.read_table(path, quaternion_order, flag)
    size, used, values = len(columns.pose), columns.used, []
    for number, fields in rows:
        try:
            values.append(text.finite_numbers([fields[at] for at in used])[:size])
            if size == 7:
                check_quaternion(values[-1][3:])
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
    table = np.array(values)
    if size == 7:
        positions = table[:, :3]
        quats = table[:, 3:] / np.linalg.norm(table[:, 3:], axis=1, keepdims=True)
    elif size == 6:
        positions, quats = table[:, :3], _quats_from_euler(path, table[:, 3:], columns.angle_units)
    else:
        matrices, lines = table.reshape(-1, 3, 4), [number for number, _ in rows]
        positions, quats = matrices[:, :, 3], quats_from_matrices(matrices[:, :, :3], path, lines)
    ids, times = _ids_and_times(path, columns, [fields for _, fields in rows])
    keys: list[Key] = ids or list(range(len(rows)))
    return GraphFile([], Trajectory(keys, positions, quats, times), by_row=ids is None)


def _quats_from_euler(path: Path, angles: np.ndarray, units: Sequence[str | None]) -> np.ndarray:
    """Roll, pitch and yaw as REP-103 has them: about fixed axes, and by default in radians."""
    unnamed = np.array([unit is None for unit in units])
    if (largest := np.abs(angles[:, unnamed]).max(initial=0)) > _FULL_TURN:
        raise RotavgError(
            f"{path}: an angle of {largest:g} may be in degrees or in radians. Name the unit in "
            "the header, as in roll_deg, pitch_deg, yaw_deg or yaw_rad"
        )
    radians = np.where([unit == "deg" for unit in units], np.radians(angles), angles)
    return Rotation.from_euler("xyz", radians).as_quat()


def _ids_and_times(
    path: Path, columns: Columns, rows: Sequence[list[str]]
) -> tuple[list[Key] | None, np.ndarray | None]:
    def column(at: int | None) -> list[Decimal]:
        return [] if at is None else [stamps.exact(row[at]) for row in rows]

    ids, times, digits = _ids(column(columns.key)), column(columns.time), 0
    if columns.nanoseconds is not None:
        times = [t + n.scaleb(-9) for t, n in zip(times, column(columns.nanoseconds), strict=True)]
    elif times:
        digits = stamps.unit_digits(times, columns.digits)
    if columns.key == columns.time and (digits or columns.nanoseconds is not None):
        ids = None
    if not times or (ids and len(columns.pose) == 12):
        return ids, None
    return ids, stamps.nanoseconds(path, times, digits)


def _ids(column: Sequence[Decimal]) -> list[Key] | None:
    whole = all(value == int(value) and abs(value) < 2**64 for value in column)
    distinct = len(set(column)) == len(column) > 0
    return [int(value) for value in column] if whole and distinct else None


def tum_lines(trajectory: Trajectory) -> Iterator[str]:
    """Without stamps, the first column holds the ids, or failing that the row numbers."""
    keys, stamps_ns = trajectory.keys, trajectory.stamps_ns
    if stamps_ns is not None:
        times = [f"{Decimal(stamp).scaleb(-9):.9f}" for stamp in stamps_ns.tolist()]
    else:
        numbered = all(isinstance(key, int) for key in keys)
        times = [str(key if numbered else row) for row, key in enumerate(keys)]
    poses = np.c_[trajectory.positions, trajectory.quats_xyzw].tolist()
    return (f"{time} {text.joined(pose)}" for time, pose in zip(times, poses, strict=True))


def kitti_lines(trajectory: Trajectory) -> Iterator[str]:
    rotations = so3.matrices(trajectory.quats_xyzw.T)
    rows = np.concatenate([rotations, trajectory.positions[:, :, None]], axis=2).reshape(-1, 12)
    if set(trajectory.keys) == set(range(len(rows))):  # A row's number is its id.
        rows = rows[np.argsort(trajectory.keys)]
    return map(text.joined, rows.tolist())
