"""Write a file so that it is either whole or as it was before."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rotavg_ros.core.errors import RotavgError


def check_writable(path: str | Path) -> None:
    """Raise now, rather than after the work, if a file cannot be made at `path`."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise RotavgError(f"cannot write {path}: it is a folder")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise RotavgError(f"cannot write {path}: it is read-only, or not a plain file")
    folder = next(parent for parent in target.parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise RotavgError(f"cannot write {path}: {folder} is not a writable folder")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A path to make a file or folder at. It takes the place of `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".rotavg-{secrets.token_hex(6)}")
    try:
        check_writable(path)
        scratch.mkdir(parents=True)
        draft = scratch / target.name
        yield draft
        for part in draft.iterdir() if draft.is_dir() else [draft]:
            _sync(part)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
        with suppress(OSError):  # Some file systems cannot sync a folder.
            _sync(target.parent)
    except OSError as error:
        raise RotavgError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_lines(path: str | Path, lines: Iterable[str]) -> None:
    with replacing(path) as draft, open(draft, "w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
