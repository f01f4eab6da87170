"""Which files make up a bag, and whether its recorder finished them."""

import re
import struct
from pathlib import Path
from typing import NamedTuple

from rotavg_ros.core.errors import RotavgError

METADATA = "metadata.yaml"
MCAP_MAGIC = b"\x89MCAP0\r\n"

Row = tuple[str, int, bytes]  # a topic as it was recorded, the time, and CDR

_STORAGE = re.compile(r"(?P<series>[^.].*?)(_(?P<split>[0-9]+))?\.(db3|mcap)(\.zstd)?")
_BLOCK = 2**16
_MCAP_END = 28  # bytes, from the place of the summary on
_NEEDED = {"version", "storage_identifier", "relative_file_paths", "topics_with_message_count"}


class Part(NamedTuple):
    path: Path
    state: tuple[int, int]  # the size and the time of change, so that no stale salvage is used


class Bag(NamedTuple):
    path: Path
    parts: tuple[Part, ...]
    compressed: bool  # by rosbag2, file by file or message by message
    damage: str | None


def survey(path: Path) -> Bag:
    path = path.parent if path.name == METADATA else path
    if not path.is_dir():
        return Bag(path, _parts([path]), False, _damage(path))
    present, metadata = storage_files(path), _metadata(path / METADATA)
    if metadata is None:
        if not present:
            raise RotavgError(f"it has no usable {METADATA}, and no .mcap or .db3 file")
        if len({_place(file)[0] for file in present}) > 1:
            raise RotavgError(f"it has no usable {METADATA}, and several recordings: give one file")
        files, faults = present, [f"no usable {METADATA}"]
    else:
        named = [path / Path(name).name for name in metadata["relative_file_paths"]]
        files = [file for file in named if file.is_file()]
        faults = [f"{file.name} is missing" for file in named if file not in files]
        if faults and not files:
            raise RotavgError(faults[0])
        series, last = max(map(_place, named), default=("", 0))
        later = [file for file in present if _place(file)[0] == series and _place(file)[1] > last]
        faults += [f"{METADATA} lacks {file.name}" for file in later]
        files += later
    faults += filter(None, map(_damage, files))
    mode = str((metadata or {}).get("compression_mode") or "none").lower()
    return Bag(path, _parts(files), mode != "none", "; ".join(faults[:3]) or None)


def storage_files(folder: Path) -> list[Path]:
    """In the order of recording. Of a file and its compressed copy, the copy may be unfinished."""
    files = {file for file in folder.iterdir() if _STORAGE.fullmatch(file.name) and file.is_file()}
    return sorted((file for file in files if file.with_suffix("") not in files), key=_place)


def journals(file: Path) -> list[Path]:
    """SQLite's files beside a database, where they hold anything."""
    beside = (file.with_name(file.name + end) for end in ("-wal", "-journal"))
    return [journal for journal in beside if journal.is_file() and journal.stat().st_size]


def page_size(header: bytes) -> int:
    """Of an SQLite database."""
    size = int.from_bytes(header[16:18], "big")
    return 65_536 if size == 1 else size


def written_size(data: memoryview) -> int:
    """After a power cut, zeros at the end stand for what never reached the disk."""
    for end in range(len(data), 0, -_BLOCK):
        start = max(end - _BLOCK, 0)
        if kept := len(bytes(data[start:end]).rstrip(b"\0")):
            return start + kept
    return 0


def _place(file: Path) -> tuple[str, int]:
    found = _STORAGE.fullmatch(file.name)
    return (found["series"], int(found["split"] or -1)) if found else (file.name, -1)


def _parts(files: list[Path]) -> tuple[Part, ...]:
    return tuple(Part(file, (file.stat().st_size, file.stat().st_mtime_ns)) for file in files)


def _metadata(path: Path) -> dict | None:
    import yaml

    try:
        loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # Either makes only text and lists.
        found = yaml.load(path.read_bytes(), loader)["rosbag2_bagfile_information"]
        return found if found.keys() >= _NEEDED and found["relative_file_paths"] else None
    except (FileNotFoundError, yaml.YAMLError, TypeError, KeyError, AttributeError):
        return None


def _damage(path: Path) -> str | None:
    if path.suffix == ".zstd":  # It was finished before it was compressed.
        return None
    size = path.stat().st_size
    with open(path, "rb") as file:
        header = file.read(32)
        file.seek(max(size - _MCAP_END, len(MCAP_MAGIC)))
        end = file.read()
    if header.startswith(MCAP_MAGIC):
        whole = end.endswith(MCAP_MAGIC)
        if whole and not any(end[:8]):
            return f"{path.name} has no summary"
    elif left := journals(path):
        return f"{left[0].name} is left over"
    else:
        whole = len(header) == 32 and size == page_size(header) * struct.unpack(">28xI", header)[0]
    return None if whole else f"{path.name} is cut off"
