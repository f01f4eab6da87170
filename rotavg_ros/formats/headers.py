"""Find a pose's columns by their names, whatever the tool that wrote them."""

import re
from collections import defaultdict
from typing import NamedTuple

from rotavg_ros.formats import text
from rotavg_ros.formats.stamps import DIGITS

_BRACKETS = re.compile(r"\s*[\[(]([^\])]*)[\])]")
_AXIS = re.compile(r"(?P<before>.*?)_?(?P<last>[xyzw])(_m)?|(?P<first>[xyzw])_(?P<after>.*)")
_POSITION = re.compile(r"(^|_)(|p|t|pos|position|trans|translation|loc|location)($|_)")
_UNITS = DIGITS | {"sec": 0, "secs": 0, "seconds": 0, "msec": 3, "usec": 6, "nsec": 9}
# In each list, an earlier pattern wins: a message's stamp over its time of arrival.
_TIME = (r".*stamp(_[a-z]+)?", r"(.*_)?time(_[a-z]+)?", r"(ts?|secs?|seconds)(_[mun]?s)?")
_NANOSECONDS = (r"(.*_)?n(ano)?sec(ond)?s?",)
_ID = (r"((key)?frame|node|pose|vertex)_?(id|idx|index)?|id|key", r"index|idx")
_W_FIRST = re.compile(r"(?<![a-z])(\w*?w\W*\w*?x\W*\w*?y\W*\w*?z|q_?0\W+q_?1)(?![a-z])")


class Columns(NamedTuple):
    """Where a row's values stand. Those that are None have no name."""

    pose: tuple[int, ...]  # x y z qx qy qz qw, or a row-major 3x4 matrix
    key: int | None = None
    time: int | None = None
    nanoseconds: int | None = None  # where the time is split in two, as in a ROS stamp
    digits: int | None = None  # of the time's unit

    def shifted(self, by: int) -> "Columns":
        key, time, nanoseconds = (None if at is None else at + by for at in self[1:4])
        return Columns(tuple(at + by for at in self.pose), key, time, nanoseconds, self.digits)

    @property
    def used(self) -> list[int]:
        return [*self.pose, *(at for at in self[1:4] if at is not None)]


def named_columns(line: str) -> tuple[Columns, int] | None:
    """The columns and their number, if a heading or comment names a position and a quaternion."""
    line = line.lower().replace("µ", "u").lstrip("#%/ ").replace('"#', '"')
    # A unit stays with its name; any other remark in brackets goes.
    line = _BRACKETS.sub(lambda found: f"_{found[1]}" if found[1] in _UNITS else "", line)
    between = next((mark for mark in ";,\t" if line.count(mark) > 5), None)
    cells = (
        text.cells(line.replace("#", " "), between) if between else re.findall(r"[^\s,;]+", line)
    )
    names = [re.sub(r"[\W_]+", "_", cell).strip("_") for cell in cells]
    while names and not names[-1]:
        names.pop()
    pose = _pose(names)
    if pose is None:
        return None
    fraction = _find(_NANOSECONDS, names)
    time = _find(_TIME, ["" if at == fraction else name for at, name in enumerate(names)])
    if time is None:
        time, fraction = fraction, None
    digits = None if time is None else _UNITS.get(names[time].rpartition("_")[2])
    return Columns(pose, _find(_ID, names), time, fraction, digits), len(names)


def hints_at_w_first(line: str) -> bool:
    """Whether a line that names no whole pose has words such as `wxyz` or `q0 q1`."""
    return bool(_W_FIRST.search(line.lower()))


def _find(patterns: tuple[str, ...], names: list[str]) -> int | None:
    fits = (at for rule in patterns for at, name in enumerate(names) if re.fullmatch(rule, name))
    return next(fits, None)


def _pose(names: list[str]) -> tuple[int, ...] | None:
    """Names that differ only in their axis are a vector; with a w, it is the quaternion."""
    vectors: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for at, name in enumerate(names):
        if found := _AXIS.fullmatch(name):
            stem = found["before"] or found["after"] or ""
            vectors[stem][found["last"] or found["first"]].append(at)
    axes = next((axes for axes in vectors.values() if len(axes) == 4), None)
    if axes is None:
        return None
    quat = [axes[axis].pop() for axis in "xyzw"]  # In `x y z x y z w`, it comes second.
    stems = [stem for stem, axes in vectors.items() if all(axes.get(axis) for axis in "xyz")]
    if len(stems) > 1:  # Velocities and biases are vectors too.
        stems = [stem for stem in stems if _POSITION.search(stem)]
    return (*(vectors[stems[0]][axis][0] for axis in "xyz"), *quat) if stems else None
