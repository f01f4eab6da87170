"""Trajectories with one pose a line, in TUM's and KITTI's layouts, and KITTI's `times.txt`."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import dropwhile
from pathlib import Path

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import text
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.rotations import check_quaternion, quats_from_matrices

_POSE_SIZE = {8: 7, 9: 7, 12: 12, 13: 12}  # by the number of columns
_MAX_SECONDS = 2**62 // 10**9


def is_heading(record: text.Record) -> bool:
    """Whether a line is a title or names columns. A row of data is mostly numbers."""
    return 2 * sum(map(text.is_number, record[1])) <= len(record[1])


def read_pose_table(path: Path) -> GraphFile:
    lines: list[int] = []
    rows: list[list[float]] = []
    leads: list[list[Decimal]] = []
    width = 0
    for number, fields in text.records(path):
        try:
            if not rows and is_heading((number, fields)):
                _check_heading(fields)
                continue
            width = width or len(fields)
            if width not in _POSE_SIZE:
                raise RotavgError(
                    f"found {width} columns; expected 8 (TUM) or 12 (KITTI), one more with a "
                    "leading index, or 14 (1DSfM's EGs.txt)"
                )
            if len(fields) != width:
                raise RotavgError(f"found {len(fields)} columns, but the first row has {width}")
            size = _POSE_SIZE[width]
            rows.append(text.finite_numbers(fields)[-size:])
            if size == 7:
                check_quaternion(rows[-1][3:])
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
        lines.append(number)
        leads.append([_decimal(field) for field in fields[:-size]])
    table = np.array(rows)
    if table.shape[1] == 7:
        positions = table[:, :3]
        quats = table[:, 3:] / np.linalg.norm(table[:, 3:], axis=1, keepdims=True)
    else:
        matrices = table.reshape(-1, 3, 4)
        positions, quats = matrices[:, :, 3], quats_from_matrices(matrices[:, :, :3], path, lines)
    columns = list(zip(*leads, strict=True))
    ids = _ids(columns[0]) if columns else None
    timed = width in (8, 9) or (width == 13 and ids is None)
    stamps = _stamps(columns[-1]) if timed else None
    keys: list[Key] = ids or list(range(len(rows)))
    return GraphFile([], Trajectory(keys, positions, quats, stamps), by_row=ids is None)


def _check_heading(fields: list[str]) -> None:
    names = [field.lower().replace("_", "").replace(".", "") for field in fields]
    if {"qx", "qw"} <= set(names) and names[-4:] != ["qx", "qy", "qz", "qw"]:
        raise RotavgError("the columns must be in TUM's order: time x y z qx qy qz qw")


def _decimal(field: str) -> Decimal:
    """Floats would lose the nanoseconds of a date, and the low bits of a key."""
    return Decimal(field) if float(field) else Decimal(0)


def _ids(column: tuple[Decimal, ...]) -> list[Key] | None:
    whole = all(value == int(value) and abs(value) < 2**64 for value in column)
    return [int(value) for value in column] if whole and len(set(column)) == len(column) else None


def _stamps(seconds: tuple[Decimal, ...]) -> np.ndarray | None:
    if max(map(abs, seconds)) >= _MAX_SECONDS:
        return None
    return np.array([round(value.scaleb(9)) for value in seconds], np.int64)


def read_times(path: str | Path) -> np.ndarray:
    """Nanoseconds, from a file with one time in seconds a line, perhaps after an index."""
    path, seconds = Path(path), []
    rows = dropwhile(
        lambda row: not any(map(text.is_number, row[1])), text.records(path, one_column=True)
    )
    width = 0
    for number, fields in rows:
        try:
            width = width or min(len(fields), 2)
            if len(fields) != width:
                raise RotavgError(f"expected one time in seconds, found {len(fields)} columns")
            if not 0 <= text.finite_numbers(fields)[-1] < _MAX_SECONDS:
                raise RotavgError(f"{text.shown(fields[-1])} is not a time in seconds")
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
        seconds.append(_decimal(fields[-1]))
    stamps = _stamps(tuple(seconds)) if seconds else None
    if stamps is None:
        raise RotavgError(f"{path} holds no times")
    return stamps


def tum_lines(trajectory: Trajectory) -> Iterator[str]:
    """Without stamps, the first column holds the ids, or failing that the row numbers."""
    keys, stamps = trajectory.keys, trajectory.stamps_ns
    if stamps is not None:
        times = [f"{Decimal(stamp).scaleb(-9):.9f}" for stamp in stamps.tolist()]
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
