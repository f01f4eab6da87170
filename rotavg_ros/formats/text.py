"""The one place that turns a text file into lines of fields, and fields into numbers."""

import codecs
import io
import math
import re
from collections.abc import Generator, Sequence
from functools import lru_cache
from pathlib import Path

from rotavg_ros.core.errors import RotavgError

MAX_LINE_LENGTH = 65_536
NOTE = "#rotavg"  # a comment to other tools, a record to us

Record = tuple[int, list[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WHOLE = re.compile(r"[-+]?[0-9]{1,20}(\.0*)?")
_SPACED_NUMBERS = re.compile(r"[0-9]\s+[-+]?[0-9]")


def line_error(path: Path, number: int, cause: object) -> RotavgError:
    return RotavgError(f"{path}, line {number}: {cause}")


def shown(field: str) -> str:
    """A field as it may stand in a message: quoted, escaped and short."""
    return repr(field if len(field) <= 40 else field[:40] + "...")


def records(path: Path, one_column: bool = False) -> Generator[Record, None, None]:
    """The number and the fields of each line that is neither blank nor a comment.

    Commas separate fields, unless the line shows them to be decimal commas, or `one_column` is
    expected and the line has no decimal point.
    """
    try:
        with open(path, "rb") as raw:
            # Only comments can hold other bytes than ASCII, so their code page does not matter.
            text = io.TextIOWrapper(raw, _encoding(raw.peek(4)[:4]), errors="replace")
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 1), ""), 1):
                if "\0" in line:
                    raise line_error(path, number, "binary data where text was expected")
                if len(line) > MAX_LINE_LENGTH and not line.endswith("\n"):
                    cause = f"line too long: the limit is {MAX_LINE_LENGTH} characters"
                    raise line_error(path, number, cause)
                if fields := _fields(line, one_column):
                    yield number, fields
    except OSError as error:
        raise RotavgError(f"cannot read {path}: {error.strerror}") from None


def ends_with_newline(path: Path) -> bool:
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        return file.read().rstrip(b"\0").endswith((b"\n", b"\r"))


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def _fields(line: str, one_column: bool) -> list[str]:
    if not line.isascii():
        # Files that were joined keep their byte-order marks.
        line = line.replace("\ufeff", "").replace("\u2212", "-")
    if "#" in line and not line.lstrip().startswith(NOTE + " key "):
        line = line.partition("#")[0]
    if '"' in line:
        line = line.replace('"', " ")
    if ";" in line:
        line = line.replace(",", ".").replace(";", " ")
    elif "," in line:
        decimal = "." not in line and (one_column or _SPACED_NUMBERS.search(line))
        line = line.replace(",", "." if decimal else " ")
    return line.split()


def is_number(field: str) -> bool:
    try:
        float(field)
    except ValueError:
        return False
    return True


def numbers(fields: Sequence[str]) -> list[float]:
    try:
        return list(map(float, fields))
    except ValueError:
        wrong = next(field for field in fields if not is_number(field))
        raise RotavgError(f"{shown(wrong)} is not a number") from None


def finite_numbers(fields: Sequence[str]) -> list[float]:
    values = numbers(fields)
    if not all(abs(value) < 1e100 for value in values):
        finite = all(map(math.isfinite, values))
        raise RotavgError("a number is too large" if finite else "a number is NaN or infinite")
    return values


@lru_cache(maxsize=4096)  # An id comes up again and again.
def identifier(field: str) -> int:
    """An id, exact in all 64 bits."""
    if not (field.isascii() and field.isdigit() and len(field) <= 20):
        if not _WHOLE.fullmatch(field):
            raise RotavgError(f"{shown(field)} is not an id: expected a whole number")
        field = field.partition(".")[0]
    return int(field)


def joined(values: Sequence[float]) -> str:
    """Numbers as text that reads back bit for bit."""
    return " ".join(map(repr, values))
