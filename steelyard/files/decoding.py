"""From a path to bytes, and from bytes to UTF-8."""

import codecs
from pathlib import Path

from steelyard.errors import MissingInput, SteelyardError


def check_exists(path: Path, role: str) -> None:
    if not path.exists():
        raise MissingInput(f"The {role} file {path} does not exist.")
    if not path.is_file():
        raise SteelyardError(f"The {role} file {path} is not an ordinary file.")


def read_bytes(path: Path, role: str) -> bytes:
    try:
        check_exists(path, role)
        return path.read_bytes()
    except OSError as error:
        raise SteelyardError(f"The {role} file {path} cannot be read: {error.strerror}.") from None


def to_utf8(data: bytes, origin: str) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SteelyardError(f"{origin}, line {line}: the text is not UTF-8.") from None
    return data.removeprefix(codecs.BOM_UTF8)
