"""Writing a file so that a crash leaves the old one or the new one, never a part."""

import hashlib
import os
import secrets
import shutil
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from steelyard.errors import SteelyardError

T = TypeVar("T")

_PAUSES = (0.01, 0.04, 0.15, 0.3, 0.5, 1.0, 1.0, 2.0)
"""Seconds between attempts."""


def patiently(action: Callable[[], T], path: Path) -> T:
    """Windows denies access to a file while another program, such as a virus scanner, holds it."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    try:
        return action()
    except PermissionError as error:
        reason = f"{path.name} is open in another program, or protected. Close it, and try again"
        raise PermissionError(error.errno, reason) from None


def _make_writable(path: Path) -> None:
    """Windows does not delete a read-only file."""
    with suppress(OSError):
        mode = path.lstat().st_mode
        if stat.S_ISREG(mode) and not mode & stat.S_IWUSR:
            path.chmod(mode | stat.S_IWUSR)


def remove_file(path: Path) -> None:
    _make_writable(path)
    patiently(lambda: path.unlink(missing_ok=True), path)


def remove_folder(folder: Path) -> None:
    """As far as it can be."""
    for path in folder.rglob("*"):
        _make_writable(path)
    shutil.rmtree(folder, ignore_errors=True)


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def move_into_place(finished: Path, target: Path, read_only: bool = False) -> None:
    with patiently(lambda: finished.open("r+b"), finished) as file:
        os.fsync(file.fileno())
    if read_only:
        finished.chmod(finished.stat().st_mode & ~0o222)
    patiently(lambda: finished.replace(target), target)
    if os.name == "posix":
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A temporary path, which becomes `target` if the block ends without an error."""
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        yield temporary
        move_into_place(temporary, target)
    finally:
        remove_file(temporary)


def write_text(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")
    except OSError as error:
        raise SteelyardError(f"{path} cannot be written: {error.strerror}.") from None
