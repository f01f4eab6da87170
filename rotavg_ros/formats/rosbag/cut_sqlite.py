"""The messages of a damaged `.db3`, page by page (sqlite.org/fileformat2.html).

SQLite finds rows through a tree whose inner pages may lie beyond the cut, and reads a page that is
half there as if the rest were zeros. So the leaves are read directly.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from rotavg_ros.formats.rosbag.survey import page_size, written_size

_TABLE_LEAF = 13
_INTEGER_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)  # by serial type; text and blobs follow
_SMALLEST_PAGE = 512


def scan(data: memoryview) -> Iterator[tuple[str, str, int, memoryview]]:
    """Each whole message's topic, type, time and bytes, in the order of time."""
    size = page_size(bytes(data[:32]))
    if size < _SMALLEST_PAGE:
        return
    data = data[: size * min(len(data) // size, math.ceil(written_size(data) / size))]
    topics, found = {}, {}
    for at in _cells(data, size):
        with suppress(IndexError, ValueError):  # The row is not all there.
            # A page does not say whose it is, but no other table's rows look like these.
            match _row(data, size, at):
                case number, [None, int(topic), int(time_ns), memoryview()]:
                    found[number] = time_ns, number, topic, at
                case number, [None, str(name), str(kind), "cdr", *_]:
                    topics[number] = name, kind
    for time_ns, _, topic, at in sorted(found.values()):
        if topic in topics:
            yield *topics[topic], time_ns, _row(data, size, at)[1][3]


def _cells(data: memoryview, size: int) -> Iterator[int]:
    for page in range(size, len(data), size):  # The first holds the schema.
        if data[page] == _TABLE_LEAF:
            count = int.from_bytes(data[page + 3 : page + 5], "big")
            for at in range(page + 8, min(page + 8 + 2 * count, page + size), 2):
                yield page + int.from_bytes(data[at : at + 2], "big")


def _row(data: memoryview, size: int, at: int) -> tuple[int, list[Any]]:
    length, at = _varint(data, at)
    number, at = _varint(data, at)
    record = _payload(data, size, at, length)
    start, at = _varint(record, 0)
    end = start
    values: list[Any] = []
    while at < start:
        kind, at = _varint(record, at)
        part = record[end : (end := end + (_INTEGER_SIZES[kind] if kind < 12 else kind // 2 - 6))]
        if kind >= 12:
            values.append(str(part, "utf-8") if kind % 2 else part)
        elif kind in (8, 9):
            values.append(kind - 8)
        else:
            values.append(int.from_bytes(part, "big", signed=True) if kind else None)
    if end != length:
        raise ValueError("not a record")
    return number, values


def _payload(data: memoryview, size: int, at: int, length: int) -> memoryview:
    """A long record goes on in a chain of pages, each beginning with the next one's number."""
    if length <= size - 35:
        return data[at : at + length]
    if length > len(data):
        raise IndexError("longer than the file")
    least = (size - 12) * 32 // 255 - 23
    here = least + (length - least) % (size - 4)
    here = here if here <= size - 35 else least
    parts, link = [data[at : at + here]], at + here
    for _ in range(here, length, size - 4):
        link = (int.from_bytes(data[link : link + 4], "big") - 1) * size
        if not 0 < link < len(data):
            raise IndexError("beyond the cut")
        parts.append(data[link + 4 : link + size])
    return memoryview(b"".join(parts))[:length]


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 127
        if data[end] < 128:
            return value, end + 1
    return value << 8 | data[at + 8], at + 9
