"""Unpack a bag's files, chunks and messages, as far as they are there."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rotavg_ros.core.errors import RotavgError

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_STEP = 2**16  # Bytes are fed in steps, so that an error loses only what comes after it.


@contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """The file itself or, of a compressed one, a temporary copy that is not."""
    if path.suffix != ".zstd":
        yield path
        return
    with TemporaryDirectory(prefix="rotavg-") as scratch:
        with open(path, "rb") as source, open(Path(scratch, path.stem), "wb") as copy:
            copy.writelines(_stream(iter(lambda: source.read(_STEP), b""), "zstd"))
        yield Path(copy.name)


def plain_message(raw: bytes) -> bytes:
    """No CDR begins as zstd does, so this needs no metadata."""
    return unpacked(raw, "zstd") if raw[: len(_ZSTD_MAGIC)] == _ZSTD_MAGIC else bytes(raw)


def unpacked(data: bytes | memoryview, method: str) -> bytes:
    return b"".join(_stream((data[at : at + _STEP] for at in range(0, len(data), _STEP)), method))


def _stream(pieces: Iterable[bytes | memoryview], method: str) -> Iterator[bytes]:
    unpacker, damage = _unpacker(method)
    try:
        for piece in pieces:
            yield unpacker.decompress(piece)
            if unpacker.eof:
                return
    except damage:
        return


def _unpacker(method: str) -> tuple[Any, type[Exception]]:
    try:
        if method == "lz4":
            from lz4.frame import LZ4FrameDecompressor

            return LZ4FrameDecompressor(), RuntimeError
        if method == "zstd":
            if sys.version_info >= (3, 14):
                from compression import zstd
            else:
                from backports import zstd

            return zstd.ZstdDecompressor(), zstd.ZstdError
    except ImportError:
        raise RotavgError(
            f"it is damaged, and its {method} compression then needs `pip install rosbags`"
        ) from None
    raise RotavgError(f"unknown compression {method!r}")
