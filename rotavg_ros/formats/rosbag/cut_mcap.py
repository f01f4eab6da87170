"""The messages of an MCAP file, from its start to where it breaks off (mcap.dev/spec)."""

import struct
import zlib
from collections.abc import Iterator

from rotavg_ros.formats.rosbag.compression import unpacked
from rotavg_ros.formats.rosbag.survey import MCAP_MAGIC, written_size

_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 3, 4, 5, 6, 15
_RECORD = struct.Struct("<BQ")
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")


def scan(data: memoryview) -> Iterator[tuple[str, str, int, memoryview]]:
    """Each whole message's topic, type, time and bytes."""
    schemas: dict[int, str] = {}
    channels: dict[int, tuple[str, str]] = {}
    try:
        for code, body in _records(data[len(MCAP_MAGIC) : written_size(data)]):
            if code == _SCHEMA:
                schemas[struct.unpack_from("<H", body)[0]] = _string(body, 2)
            elif code == _CHANNEL:
                channel, schema = struct.unpack_from("<HH", body)
                channels[channel] = _string(body, 4), schemas.get(schema, "")
            elif code == _MESSAGE:
                channel, time_ns = _MESSAGE_HEAD.unpack_from(body)
                if channel in channels:
                    yield *channels[channel], time_ns, body[_MESSAGE_HEAD.size :]
    except (struct.error, UnicodeError):  # The cut is inside a chunk's head, or this is debris.
        return


def _records(data: memoryview, in_chunk: bool = False) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + _RECORD.size <= len(data):
        code, size = _RECORD.unpack_from(data, at)
        at += _RECORD.size + size
        if code in (0, _DATA_END):
            return
        if code == _CHUNK and not in_chunk:
            yield from _records(_chunk(data[at - size : at]), in_chunk=True)
        elif at <= len(data):
            yield code, data[at - size : at]


def _chunk(body: memoryview) -> memoryview:
    size, checksum = struct.unpack_from("<16xQI", body)
    method = _string(body, 28)
    (stored,) = struct.unpack_from("<Q", body, 32 + len(method))
    records = body[40 + len(method) :][:stored]
    if method:
        records = memoryview(unpacked(records, method))
    spoilt = checksum and len(records) == size and zlib.crc32(records) != checksum
    return records[:0] if spoilt else records


def _string(body: memoryview, at: int) -> str:
    (size,) = struct.unpack_from("<I", body, at)
    return str(body[at + 4 : at + 4 + size], "utf-8")
