"""A front-end that restarts uses its keys again, so a later drive's keys get a prefix.

The front-end key 17 has the graph key 17 in the first drive, and "drive2/17" in the second.
"""

import re
from typing import NamedTuple

from rotavg_ros.core.measurements.edge import Key

FIRST_DRIVE = 1  # Drives count from one, as users see them in keys.

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")  # 20 digits hold any 64-bit id.
_PREFIXED_KEY = re.compile(r"drive(?P<drive>[1-9][0-9]{0,5})/(?P<key>.+)", re.DOTALL)


class DriveKey(NamedTuple):
    drive: int | None  # None if the key has no prefix
    front_end_key: Key


def key_from_text(text: str) -> Key:
    """The inverse of `str(key)`: "12" is the id 12, while "012" stays text."""
    return int(text) if _INTEGER.fullmatch(text) else text


def key_in_drive(drive: int, front_end_key: Key) -> Key:
    return front_end_key if drive == FIRST_DRIVE else f"drive{drive}/{front_end_key}"


def split_drive(key: Key) -> DriveKey:
    match = _PREFIXED_KEY.fullmatch(key) if isinstance(key, str) else None
    if match is None:
        return DriveKey(None, key)
    return DriveKey(int(match["drive"]), key_from_text(match["key"]))
