"""One camera's image files, each with its frame's number and time."""

import logging
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import stamps, text

_SUFFIXES = ".png", ".jpg", ".jpeg"
_ONE_NUMBER = re.compile(r"\D*([0-9]+(?:\.[0-9]+)?)\D*")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?")
_MAX_NUMBER = 10**9  # Beyond it, a name is the seconds since 1970.

_log = logging.getLogger(__name__)


class Listing(NamedTuple):
    """Files by their frames' numbers. If they have times, the numbers count them from 0."""

    files: dict[int, Path]
    stamps_ns: list[int] | None = None
    is_only_ordered: bool = False  # The names tell neither numbers nor times.


def image_files(folder: Path) -> list[Path]:
    """In the order of counting: 9 comes before 10."""
    files = (file for file in folder.glob("[!.]*") if file.suffix.lower() in _SUFFIXES)
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))


def by_names(folder: Path) -> Listing:
    """A name's one number is the frame's, or its time. Other names only give the order."""
    files = image_files(folder)
    found = {file: _ONE_NUMBER.fullmatch(file.stem) for file in files}
    numbers = {file: Decimal(match[1]) for file, match in found.items() if match}
    if 2 * len(numbers) <= len(files):
        return Listing(dict(enumerate(files)), is_only_ordered=True)
    named = dict(sorted((number, file) for file, number in numbers.items()))
    if unused := sorted(set(files) - set(named.values())):
        cause = "whose names have no number of their own"
        _log.warning("passed over %d images %s, such as %s", len(unused), cause, unused[0])
    are_frames = all(number == int(number) and number < _MAX_NUMBER for number in named)
    if are_frames:
        return Listing({int(number): file for number, file in named.items()})
    return _timed(folder, list(named), list(named.values()))


def by_list(path: Path) -> Listing:
    """A file with a time and a name in each row, as TUM RGB-D's rgb.txt."""
    if not path.exists():
        return Listing({})
    times: list[Decimal] = []
    files = []
    for number, fields in text.records(path):
        if not times and not any(map(text.is_number, fields)):
            continue  # a title, or the columns' names
        try:
            if len(fields) != 2:
                raise RotavgError(f"expected a time and a file's name, found {len(fields)} columns")
            text.finite_numbers(fields[:1])
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
        times.append(stamps.exact(fields[0]))
        files.append(path.parent / fields[1].replace("\\", "/"))
    return _timed(path, times, files) if files else Listing({})


def read_dates(path: Path) -> np.ndarray:
    """Nanoseconds, from the timestamps.txt of KITTI's raw drives. The dates are taken as UTC."""
    dates = []
    for number, line in text.lines(path):
        if not (date := line.strip()):
            continue
        try:
            if not _DATE.fullmatch(date):
                raise ValueError
            dates.append(np.datetime64(date, "ns"))
        except ValueError:
            cause = f"{text.shown(date)} is not a time such as 2011-09-26 13:02:25.967790592"
            raise text.line_error(path, number, cause) from None
    return np.array(dates, "datetime64[ns]").astype(np.int64)


def _timed(source: Path, times: Sequence[Decimal], files: Sequence[Path]) -> Listing:
    stamps_ns = stamps.nanoseconds(source, times, stamps.unit_digits(times))
    if stamps_ns is None:
        raise RotavgError(f"the numbers in {source} are too large for times")
    order = np.argsort(stamps_ns, kind="stable")
    return Listing(dict(enumerate(files[row] for row in order)), stamps_ns[order].tolist())
