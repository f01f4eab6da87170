"""A front-end that starts again uses its keys again. So a later drive's keys get a prefix."""

import re

from rotavg_ros.core.measurements.edge import Key

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_IN_A_DRIVE = re.compile(r"drive([1-9][0-9]{0,5})/(.+)", re.DOTALL)


def key_from_text(text: str) -> Key:
    """The inverse of `str(key)`: "12" is the id 12, while "012" stays text."""
    return int(text) if _INTEGER.fullmatch(text) else text


def in_drive(drive: int, key: Key) -> Key:
    return key if drive == 1 else f"drive{drive}/{key}"


def split_drive(key: Key) -> tuple[int | None, Key]:
    """The drive that a key names, if it names one, and the front-end's own key."""
    match = _IN_A_DRIVE.fullmatch(key) if isinstance(key, str) else None
    return (int(match[1]), key_from_text(match[2])) if match else (None, key)
