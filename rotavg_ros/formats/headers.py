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
_ANGLE = re.compile(r"(?P<stem>.*?)_?(?P<axis>roll|pitch|yaw)(_angle)?(_(?P<unit>deg|rad)[a-z]*)?")
_RATE = re.compile(r"(^|_)([vdw]|vel|velocity|rate|acc|std|sigma|var|cov)($|_)")
_ANGLE_UNIT = re.compile(r"deg(rees?)?|rad(ians?)?")
_POSE_WORD = re.compile(r"(.*_)?([ptq]?[xyz]|lat|latitude|lon|longitude|roll|pitch|yaw)(_.*)?")
_W_FIRST = re.compile(r"(?<![a-z])(\w*?w\W*\w*?x\W*\w*?y\W*\w*?z|q_?0\W+q_?1)(?![a-z])")
_FEWEST_SEPARATORS = 5  # between the six columns of a pose; fewer are a title's punctuation

_Vectors = dict[str, dict[str, list[int]]]  # by stem and axis, the columns


class Columns(NamedTuple):
    """Where a row's values stand. Those that are None have no name."""

    pose: tuple[int, ...]  # x y z qx qy qz qw; x y z roll pitch yaw; or a row-major 3x4 matrix
    key: int | None = None
    time: int | None = None
    nanoseconds: int | None = None  # where the time is split in two, as in a ROS stamp
    digits: int | None = None  # of the time's unit
    angle_units: tuple[str | None, ...] = ()  # of roll, pitch and yaw: deg or rad

    def shifted(self, by: int) -> "Columns":
        key, time, nanoseconds = (None if at is None else at + by for at in self[1:4])
        pose = tuple(at + by for at in self.pose)
        return self._replace(pose=pose, key=key, time=time, nanoseconds=nanoseconds)

    @property
    def used(self) -> list[int]:
        return [*self.pose, *(at for at in self[1:4] if at is not None)]


def names_in(line: str) -> list[str]:
    """The words of a heading or comment, in lower case and each with its unit, if it has one."""

    def unit(found: re.Match[str]) -> str:  # Any other remark in brackets goes.
        return f"_{found[1]}" if found[1] in _UNITS or _ANGLE_UNIT.fullmatch(found[1]) else ""

    line = line.lower().replace("µ", "u").lstrip("#%/ ").replace('"#', '"')
    line = _BRACKETS.sub(unit, line.replace("°", "deg"))
    between = max(";,\t", key=line.count)
    if line.count(between) >= _FEWEST_SEPARATORS:
        cells = text.cells(line.replace("#", " "), between)
    else:
        cells = re.findall(r"[^\s,;]+", line)
    names = [re.sub(r"[\W_]+", "_", cell).strip("_") for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def speaks_of_poses(names: list[str]) -> bool:
    """Whether they are names of columns, rather than a title."""
    return sum(bool(_POSE_WORD.fullmatch(name)) for name in names) >= 2


def named_columns(line: str) -> tuple[Columns, int] | None:
    """The columns and their number, if a heading or comment names a position and a rotation."""
    names = names_in(line)
    vectors = _vectors(names)
    rotation, angle_units = _quaternion(vectors), tuple[str | None, ...]()
    if not rotation:
        rotation, angle_units = _euler_angles(names)
    position = _position(vectors)
    if not (position and rotation):
        return None
    fraction = _find(_NANOSECONDS, names)
    time = _find(_TIME, ["" if at == fraction else name for at, name in enumerate(names)])
    if time is None:
        time, fraction = fraction, None
    digits = None if time is None else _UNITS.get(names[time].rpartition("_")[2])
    key = _find(_ID, names)
    return Columns(position + rotation, key, time, fraction, digits, angle_units), len(names)


def hints_at_w_first(line: str) -> bool:
    """Whether a line that names no whole pose has words such as `wxyz` or `q0 q1`."""
    return bool(_W_FIRST.search(line.lower()))


def _find(patterns: tuple[str, ...], names: list[str]) -> int | None:
    fits = (at for rule in patterns for at, name in enumerate(names) if re.fullmatch(rule, name))
    return next(fits, None)


def _vectors(names: list[str]) -> _Vectors:
    """Names that differ only in their axis are a vector."""
    vectors: _Vectors = defaultdict(lambda: defaultdict(list))
    for at, name in enumerate(names):
        if (found := _AXIS.fullmatch(name)) and not _ANGLE.fullmatch(name):
            stem = found["before"] or found["after"] or ""
            vectors[stem][found["last"] or found["first"]].append(at)
    return vectors


def _quaternion(vectors: _Vectors) -> tuple[int, ...]:
    """The vector with a w, which is taken out. In `x y z x y z w`, it comes second."""
    axes = next((axes for axes in vectors.values() if len(axes) == 4), None)
    return tuple(axes[axis].pop() for axis in "xyzw") if axes else ()


def _position(vectors: _Vectors) -> tuple[int, ...]:
    stems = [stem for stem, axes in vectors.items() if all(axes.get(axis) for axis in "xyz")]
    if len(stems) > 1:  # Velocities and biases are vectors too.
        stems = [stem for stem in stems if _POSITION.search(stem)]
    return tuple(vectors[stems[0]][axis][0] for axis in "xyz") if stems else ()


def _euler_angles(names: list[str]) -> tuple[tuple[int, ...], tuple[str | None, ...]]:
    """Where roll, pitch and yaw stand, and their units."""
    by_stem: dict[str, dict[str, tuple[int, str | None]]] = defaultdict(dict)
    for at, name in enumerate(names):
        if (found := _ANGLE.fullmatch(name)) and not _RATE.search(found["stem"]):
            by_stem[found["stem"]].setdefault(found["axis"], (at, found["unit"]))
    for angles in by_stem.values():
        if len(angles) == 3:
            in_order = angles["roll"], angles["pitch"], angles["yaw"]
            return tuple(at for at, _ in in_order), tuple(unit for _, unit in in_order)
    return (), ()
