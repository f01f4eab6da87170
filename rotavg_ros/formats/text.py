"""The one place that turns a text file into lines of fields, and fields into numbers."""

import codecs
import csv
import io
import logging
import math
import re
from collections.abc import Generator, Sequence
from functools import lru_cache
from itertools import dropwhile, takewhile
from pathlib import Path

from rotavg_ros.core.errors import RotavgError

MAX_LINE_LENGTH = 65_536
_BLOCK = 2**17  # characters; the arrays of so many stay in the processor's cache
NOTE = "#rotavg"  # a comment to other tools, a record to us

Record = tuple[int, list[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOTES = re.compile(rf"\s*{NOTE} (key |datum |(reject|force|replaced|monocular)\s*$)")
_WHOLE = re.compile(r"[-+]?[0-9]{1,20}(\.0*)?")
_SPACED_NUMBERS = re.compile(r"[0-9]\s+[-+]?[0-9]")
_GAPS = ("NA", "N/A", "n/a", "NULL", "null", "None")
_ENGLISH_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#SPILL!", "#VALUE!")
# Other languages keep the form: #WERT!, #¡VALOR!, #NV, #N/D. Hashes fill a cell that is too narrow.
_ERROR = re.compile(r"#([^\s,;#a-z]{2,12}[!?]|N/[A-Z]|NV|#{2,}(?=[,;]))(?=[\s,;]|$)")

_log = logging.getLogger(__name__)


def line_error(path: Path, number: int, cause: object) -> RotavgError:
    return RotavgError(f"{path}, line {number}: {cause}")


def shown(field: str) -> str:
    """A field as it may stand in a message: quoted, escaped and short."""
    return repr(field if len(field) <= 40 else field[:40] + "...")


def warn_of_self_edges(path: Path, lines: Sequence[int]) -> None:
    if lines:
        cause = "skipped a self-edge, which joins a keyframe to itself"
        _log.warning("%s, line %d: %s (%d in all)", path, lines[0], cause, len(lines))


def blocks(path: Path) -> Generator[tuple[int, list[str]], None, None]:
    """Runs of lines, unchecked, each with the number of its first, however the file is encoded."""
    try:
        with open(path, "rb") as raw:
            # Only comments can hold other bytes than ASCII, so their code page does not matter.
            text = io.TextIOWrapper(raw, _encoding(raw.peek(4)[:4]), errors="replace")
            number = 1
            while block := text.read(_BLOCK):
                run = (block + text.readline(MAX_LINE_LENGTH + 1)).removesuffix("\n").split("\n")
                yield number, run
                number += len(run)
    except OSError as error:
        raise RotavgError(f"cannot read {path}: {error.strerror}") from None


def checked_line(path: Path, number: int, line: str, one_column: bool = False) -> str:
    if "\0" in line[: MAX_LINE_LENGTH + 1]:
        raise line_error(path, number, "binary data where text was expected")
    if len(line) > MAX_LINE_LENGTH:
        raise line_error(path, number, f"line too long: the limit is {MAX_LINE_LENGTH} characters")
    if not line.isascii():
        # Files that were joined keep their byte-order marks.
        line = line.replace("\ufeff", "").replace("\u2212", "-")
    if "#" in line and (cell := _error_cell(line, one_column)):
        cause = f"{shown(cell)} is a spreadsheet's error where a value should be"
        raise line_error(path, number, cause)
    return line


def lines(path: Path, one_column: bool = False) -> Generator[tuple[int, str], None, None]:
    """Each line with its number."""
    for first, run in blocks(path):
        for number, line in enumerate(run, first):
            yield number, checked_line(path, number, line, one_column)


def records(path: Path, one_column: bool = False) -> Generator[Record, None, None]:
    """The number and the fields of each line that is neither blank nor a comment.

    Commas separate fields, unless the line shows them to be decimal commas, or `one_column` is
    expected and the line has no decimal point.
    """
    for number, line in lines(path, one_column):
        if fields := split(line, one_column):
            yield number, fields


def rows(path: Path) -> Generator[Record, None, None]:
    """The records below a table's title and column names."""
    yield from dropwhile(lambda record: is_heading(record[1]), records(path))


def is_heading(fields: Sequence[str]) -> bool:
    """Whether a line is a title or names columns. A row of data is mostly numbers, or gaps."""
    values = sum(is_number(field.strip("()-")) or field in _GAPS for field in fields)
    return 2 * values <= len(fields)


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


def _error_cell(line: str, one_column: bool) -> str | None:
    """A spreadsheet's error begins like a comment, but stands among cells and not before prose."""
    rest = line[line.index("#") :].replace('"', " ")
    if not (found := _ERROR.match(rest)):
        return None
    others = split(_ERROR.sub("0", rest))[1:]
    if not others:
        return found[0] if one_column or found[0] in _ENGLISH_ERRORS else None
    return None if is_heading(others) else found[0]


def split(line: str, one_column: bool = False) -> list[str]:
    """A line's fields: what stands between separators of any kind, up to a comment."""
    if "#" in line and not _NOTES.match(line):
        line = line.partition("#")[0]
    if '"' in line:
        line = line.replace('"', " ")
    if ";" in line:
        line = line.replace(",", ".").replace(";", " ")
    elif "," in line:
        line = line.replace(",", "." if _has_decimal_commas(line, one_column) else " ")
    return line.split()


def separator(line: str) -> str | None:
    """What separates a row's cells, if it is more than white space."""
    if ";" in line:
        return ";"
    if "," in line and not _has_decimal_commas(line):
        return ","
    return "\t" if "\t" in line.strip() else None


def cells(line: str, between: str | None) -> list[str]:
    """As `split`, but each cell keeps its column though some be empty or hold spaces."""
    if between is None or between not in line:
        return split(line)
    kept = takewhile(lambda cell: not cell.startswith("#"), all_cells(line, between))
    return [cell.partition("#")[0].strip() for cell in kept]


def all_cells(line: str, between: str) -> list[str]:
    """As `cells`, but nothing is a comment."""
    row = next(csv.reader([line.strip(" ")], delimiter=between, skipinitialspace=True))
    return [cell.strip().replace(",", ".") for cell in row]


def _has_decimal_commas(line: str, one_column: bool = False) -> bool:
    return "." not in line and bool(one_column or _SPACED_NUMBERS.search(line))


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


def numbers_or_nan(fields: Sequence[str]) -> list[float]:
    return [float(field) if is_number(field) else math.nan for field in fields]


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
