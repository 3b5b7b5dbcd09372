"""The bytes of a file that may be compressed or in a zip archive, a piece at a time.

Nothing is unpacked whole, so the readers' limits stop a file that unpacks hugely.
"""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from pathlib import Path, PurePosixPath
from typing import Any

from steelyard.errors import SteelyardError


def _open_zstd(file: Any) -> Any:
    import pyarrow as pa  # Commands that read only the recipe's text have no other need of it.

    return pa.input_stream(file, "zstd")


_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _open_zstd),
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_SMALL_STEP = 4096


@contextmanager
def _unpacking(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except NotImplementedError:
        raise SteelyardError(
            f"{path.name} is packed by a method that is not read. Unpack it first."
        ) from None
    except _DAMAGE as error:
        if isinstance(error, PermissionError):
            raise
        raise SteelyardError(f"{path.name} is a damaged or unfinished {kind} file.") from None


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _ZIP


def members(path: Path) -> list[str]:
    """A zip archive's files, without the hidden ones that macOS adds."""
    with _unpacking(path, "zip"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
    return [name for name in names if not PurePosixPath(name).name.startswith(".")]


def _member_pieces(path: Path, member: str, size: int) -> Iterator[bytes]:
    """zipfile bounds what a read unpacks to for deflate alone, so the others need care."""
    with _unpacking(path, "zip"), zipfile.ZipFile(path) as archive, ExitStack() as stack:
        entry = copy(archive.getinfo(member))
        if entry.flag_bits & 1:
            raise SteelyardError(f"{path.name} needs a password. Unpack it first.")
        step = _SMALL_STEP if entry.compress_type == zipfile.ZIP_LZMA else size
        if is_bz2 := entry.compress_type == zipfile.ZIP_BZIP2:
            entry.compress_type, entry.file_size = zipfile.ZIP_STORED, entry.compress_size
            del entry.CRC  # It is that of the unpacked bytes, which bz2 checks itself.
        packed = stack.enter_context(archive.open(entry))
        read = stack.enter_context(bz2.open(packed)).read if is_bz2 else packed.read
        while piece := b"".join(read(step) for _ in range(max(size // step, 1))):
            yield piece


def unpacked(path: Path, member: str | None, size: int) -> Iterator[bytes]:
    if member is not None:
        yield from _member_pieces(path, member, size)
        return
    with path.open("rb") as plain:
        start = plain.peek(16)
        for kind, (signature, opened) in _COMPRESSIONS.items():
            if re.match(signature, start):
                with _unpacking(path, kind), opened(plain) as file:
                    while piece := file.read(size):
                        yield piece
                return
        while piece := plain.read(size):
            yield piece
