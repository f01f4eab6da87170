"""Split a table of poses into rows, and settle what each column holds."""

import logging
import re
from collections.abc import Container, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import headers, stamps, text
from rotavg_ros.formats.headers import Columns
from rotavg_ros.formats.rotations import is_rotation

QUATERNION_ORDERS = ("xyzw", "wxyz")
ORDER_FLAG = "--quaternion-order"

_POSE_SIZE = {8: 7, 9: 7, 12: 12, 13: 12}  # by the number of columns, in TUM's and KITTI's layouts
_W_FIRST_WIDTHS = {11: "VINS", 17: "EuRoC"}  # After the pose come a velocity, and biases.

_log = logging.getLogger(__name__)


class _Top(NamedTuple):
    """What stands above a table's rows."""

    lines: list[str]
    header: tuple[Columns, int] | None
    first_row: tuple[int, str] | None


def has_header(path: Path) -> bool:
    top = _top(path)
    return bool(top.header and top.first_row)


def read_table(path: Path, order: str | None, flag: str) -> tuple[list[text.Record], Columns]:
    """The rows and their columns. `order` is the user's word on the quaternion, given by `flag`."""
    top = _top(path)
    assert top.first_row  # Without one, the file was not taken for a table.
    start = top.first_row[0]
    lines = [(number, line) for number, line in text.lines(path) if number >= start]
    if top.header:
        rows = _of_one_width(path, _rows_under(top.header, lines))
        if columns := _under_header(*top.header, [fields for _, fields in rows]):
            if order and columns.angle_units:
                raise RotavgError(f"{path} holds roll, pitch and yaw, so {flag} does not apply")
            reordered = _in_order(columns, order) if order else columns
            if reordered != columns:
                _log.warning("%s: %s %s overrules its header", path, flag, order)
            values = {at for at, cell in enumerate(rows[0][1]) if re.match(r"[-+. ]*[0-9]", cell)}
            return rows, _with_leads(reordered, values)
    rows = _of_one_width(path, [(n, fields) for n, line in lines if (fields := text.split(line))])
    _check_unread_header(path, top, rows[0][1], order, flag)
    width = len(rows[0][1])
    size = _POSE_SIZE.get(width)
    if size == 12 and not order:
        return rows, _with_leads(Columns(tuple(range(width - size, width))), range(width))
    if size == 12 and _is_kitti(rows[0][1]):
        raise RotavgError(f"{path} holds matrices, so {flag} does not apply")
    if width < 8 or not (size or order or width in _W_FIRST_WIDTHS):
        cause = (
            f"found {width} columns; expected 8 (TUM) or 12 (KITTI), one more with a leading "
            "index, 11 (VINS), 17 (EuRoC), 14 (1DSfM's EGs.txt), or a header that names them"
        )
        raise text.line_error(path, start, cause)
    order = order or _likely_order(path, top, [fields for _, fields in rows], flag)
    first = width - 7 if size == 7 else 1
    columns = _in_order(Columns(tuple(range(first, first + 7))), order)
    return rows, _with_leads(columns, range(width))


def _top(path: Path) -> _Top:
    above: list[str] = []
    header = None
    with closing(text.lines(path)) as lines:
        for number, line in lines:
            fields = text.split(line)
            # Under a header, a row may have many cells of text, but it has a pose.
            has_pose = header and (
                _exact_row(header, line) or sum(map(text.is_number, fields)) >= len(header[0].pose)
            )
            if has_pose or not text.is_heading(fields):
                return _Top(above, header, (number, line))
            header = headers.named_columns(line) or header
            above.append(line)
    return _Top(above, header, None)


def _rows_under(header: tuple[Columns, int], lines: list[tuple[int, str]]) -> list[text.Record]:
    first = lines[0][1]
    between = text.separator(first)
    if between == "\t" and len(text.cells(first, between)) != header[1]:  # They only align.
        between = None
    rows = []
    for number, line in lines:
        if exact := _exact_row(header, line):
            rows.append((number, exact))
        elif text.split(line):
            rows.append((number, text.cells(line, between)))
    return rows


def _exact_row(header: tuple[Columns, int], line: str) -> list[str] | None:
    """A cell for each name, with numbers where most belong. Its labels may then hold any text."""
    columns, names = header
    for between in (mark for mark in ",;\t " if mark in line):
        cells = text.all_cells(line, between)
        if len(cells) < names or any(cells[names:]):
            continue
        used = [cells[at] for at in columns.used]
        is_commented = any("#" in cell for cell in used)
        if 2 * sum(map(text.is_number, used)) > len(used) and not is_commented:
            return cells
    return None


def _check_unread_header(
    path: Path, top: _Top, first_row: list[str], order: str | None, flag: str
) -> None:
    """The layout is about to decide. Names that would say otherwise must not be passed over."""
    assert top.first_row
    between, width = text.separator(top.first_row[1]), len(first_row)
    for line in reversed(top.lines):
        names = headers.names_in(line)
        has_the_rows_form = between and between in line and len(names) == width
        if not (headers.speaks_of_poses(names) or has_the_rows_form):
            continue
        problem = f"{path}: the header {text.shown(line.strip())} is not understood"
        is_about_these = len(names) == width or headers.named_columns(line)
        has_quaternion = sum("q" in name for name in names) >= 4
        if is_about_these and not (order or has_quaternion or _is_kitti(first_row)):
            raise RotavgError(
                f"{problem}. Name the columns x, y, z, and qx, qy, qz, qw or roll, pitch, yaw; or, "
                f"for a time, a position and a quaternion in that order, give {flag}"
            )
        if not (order or headers.hints_at_w_first(line)):  # That has a warning of its own.
            _log.warning("%s, so the layout says what the columns are", problem)
        return


def _of_one_width(path: Path, rows: list[text.Record]) -> list[text.Record]:
    """The rows, less the columns at the end that are empty throughout."""
    width = max(at for _, fields in rows for at, cell in enumerate(fields, 1) if cell)
    if any(len(fields) < width for _, fields in rows):
        first = len(rows[0][1])
        number, fields = next(row for row in rows if len(row[1]) != first)
        cause = f"found {len(fields)} columns, but the first row has {first}"
        raise text.line_error(path, number, cause)
    return [(number, fields[:width]) for number, fields in rows]


def _under_header(columns: Columns, names: int, rows: Sequence[list[str]]) -> Columns | None:
    """None if the header does not describe these rows.

    A header may have words before the names, or lack a name for the first or the last columns.
    Then it lies flush left or flush right, whichever puts it over unit quaternions.
    """
    width = len(rows[0])
    if width != names and _is_kitti(rows[0]):
        return None

    def misfit(placed: Columns) -> float:
        quats = [text.numbers_or_nan([row[at] for at in placed.pose[3:]]) for row in rows]
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(abs(np.linalg.norm(quats, axis=1) - 1), nan=1).mean())

    placings = dict.fromkeys([columns, columns.shifted(width - names)])
    possible = [placed for placed in placings if all(0 <= at < width for at in placed.used)]
    if columns.angle_units:  # Nothing would show which placing is right.
        return columns if columns in possible else None
    if len(possible) > 1:
        return min(possible, key=misfit)
    return possible[0] if possible else None


def _with_leads(columns: Columns, numeric: Container[int | None]) -> Columns:
    """Where names do not tell, one or two columns before the pose are an id, then a time."""
    leads = [at for at in range(min(columns.pose)) if at in numeric]
    key, time = columns.key if columns.key in numeric else None, columns.time
    if time is None and len(leads) in (1, 2):
        time = leads[-1]
    if key is None:
        key = leads[0] if len(leads) == 2 else time
    return columns._replace(key=key, time=time)


def _is_kitti(fields: list[str]) -> bool:
    if _POSE_SIZE.get(len(fields)) != 12:
        return False
    return bool(is_rotation(np.reshape(text.numbers_or_nan(fields[-12:]), (1, 3, 4))[:, :, :3])[0])


def _in_order(columns: Columns, order: str) -> Columns:
    place = dict(zip(order, sorted(columns.pose[3:]), strict=True))
    return columns._replace(pose=(*columns.pose[:3], *(place[axis] for axis in "xyzw")))


def _likely_order(path: Path, top: _Top, rows: Sequence[list[str]], flag: str) -> str:
    """No number tells w from x, so the order is that of the tool whose layout this is."""
    assert top.first_row
    line, width = top.first_row[1].partition("#")[0], len(rows[0])
    times = [stamps.exact(row[0]) for row in rows if abs(text.numbers_or_nan(row[:1])[0]) < 2**64]
    in_ns = width == 8 and bool(times) and stamps.unit_digits(times) == stamps.DIGITS["ns"]
    between = text.separator(line)
    open_ended = width == 8 and between and not text.cells(line, between)[-1]
    if tool := _W_FIRST_WIDTHS.get(width, "VINS" if in_ns and open_ended else None):
        order, doubt = "wxyz", f"the layout is {tool}'s"
    elif any(map(headers.hints_at_w_first, top.lines)):
        order, doubt = "xyzw", "a line above the rows may mean that w is first"
    elif (in_ns and between) or (open_ended and between != "\t"):
        order, doubt = "xyzw", "it is ambiguous, for VINS and EuRoC put w first in such files"
    else:
        return "xyzw"
    _log.warning(
        "%s: no header gives the quaternion's order, and %s. It is read as %s; "
        "%s wxyz or xyzw settles it",
        path, doubt, " ".join(order), flag,
    )  # fmt: skip
    return order
