"""Columns of times, in whichever unit they are written, and KITTI's `times.txt`."""

import logging
from collections.abc import Sequence
from decimal import Decimal
from itertools import dropwhile, pairwise
from pathlib import Path
from statistics import median_low

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import text

DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}  # of a unit, below the second

_MAX_SECONDS = 2**62 // 10**9
_DATES = 10**9, _MAX_SECONDS  # seconds since 1970: from 2001 on
_STEPS_NS = 10**6, 10**12  # between frames; as ids or as seconds, such steps make no sense

_log = logging.getLogger(__name__)


def exact(field: str) -> Decimal:
    """Floats would lose the nanoseconds of a date, and the low bits of a key."""
    return Decimal(field) if float(field) else Decimal(0)


def unit_digits(times: Sequence[Decimal], named: int | None = None) -> int:
    """The unit, as in `DIGITS`: the one that makes dates, the `named` one, or else seconds.

    Dates come first, since a converted file often keeps its header.
    """
    middle = median_low(times)
    steps = [later - earlier for earlier, later in pairwise(times)]
    step = median_low(steps or [Decimal(0)])
    for digits in DIGITS.values():
        # Large ids count up by one.
        if _DATES[0] <= middle.scaleb(-digits) < _DATES[1] and not (step == 1 and named is None):
            return digits
    if named is not None:
        return named
    # A simulated clock starts at zero.
    ticking = step >= _STEPS_NS[0] and all(0 <= step < _STEPS_NS[1] for step in steps)
    return DIGITS["ns"] if ticking else 0


def nanoseconds(path: Path, times: Sequence[Decimal], digits: int) -> np.ndarray | None:
    """None if they are too large for times."""
    if max(map(abs, times)).scaleb(-digits) >= _MAX_SECONDS:
        return None
    stamps = np.array([round(value.scaleb(9 - digits)) for value in times], np.int64)
    if stamps.any() and 2 * len(set(times)) <= len(times):
        _log.warning("%s: most times repeat; were they rounded, by a spreadsheet perhaps?", path)
    return stamps


def read_times(path: str | Path) -> np.ndarray:
    """Nanoseconds, from a file with one time a line, perhaps after an index."""
    path, times = Path(path), []
    rows = dropwhile(
        lambda row: not any(map(text.is_number, row[1])), text.records(path, one_column=True)
    )
    width = 0
    for number, fields in rows:
        try:
            width = width or min(len(fields), 2)
            if len(fields) != width:
                raise RotavgError(f"expected one time, found {len(fields)} columns")
            if not 0 <= text.finite_numbers(fields)[-1] < 2**62:
                raise RotavgError(f"{text.shown(fields[-1])} is not a time")
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
        times.append(exact(fields[-1]))
    stamps = nanoseconds(path, times, unit_digits(times)) if times else None
    if stamps is None:
        raise RotavgError(f"{path} holds no times")
    return stamps
