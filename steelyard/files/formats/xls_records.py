"""The error values in an .xls workbook: BIFF records, in a stream of a compound file."""

from collections.abc import Iterator
from struct import unpack_from

import numpy as np

from steelyard.methods.arrays import Index

_BOF, _EOF, _SHEET, _FORMULA, _BOOLEAN_OR_ERROR = 0x0809, 0x000A, 0x0085, 0x0006, 0x0205
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_BIFF_8 = 0x0600
_ENTRY, _SMALL_SECTOR, _SMALL_STREAM = 128, 64, 4096


def _numbers(data: bytes) -> Index:
    return np.frombuffer(data, "<i4", len(data) // 4).astype(np.int64)


def _chain(data: bytes, size: int, following: Index, sector: int) -> bytes:
    """The sectors of a stream. A negative number ends it."""
    parts: list[bytes] = []
    while sector >= 0 and len(parts) * size < len(data):
        parts.append(data[sector * size : (sector + 1) * size])
        sector = int(following[sector])
    return b"".join(parts)


def _workbook_stream(file: bytes) -> bytes:
    size = 1 << unpack_from("<H", file, 30)[0]
    directory, _, _, small_table, _, more, count = unpack_from("<7i", file, 48)
    data, listed = file[size:], _numbers(file[76:512]).tolist()
    for _ in range(min(count, len(data) // size)):
        *sectors, more = _numbers(data[more * size : (more + 1) * size]).tolist()
        listed += sectors
    following = _numbers(b"".join(data[n * size : (n + 1) * size] for n in listed if n >= 0))
    entries = _chain(data, size, following, directory)
    for at in range(0, len(entries), _ENTRY):
        name = entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0]
        if name.lower() in ("workbook", "book"):
            start, length = unpack_from("<iI", entries, at + 116)
            if length >= _SMALL_STREAM:
                return _chain(data, size, following, start)
            small = _chain(data, size, following, unpack_from("<i", entries, 116)[0])
            table = _numbers(_chain(data, size, following, small_table))
            return _chain(small, _SMALL_SECTOR, table, start)
    return b""


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Those of the part that begins here, without those of the charts inside it."""
    depth = 0
    while at + 4 <= len(stream):
        kind, length = unpack_from("<HH", stream, at)
        depth += (kind == _BOF) - (kind == _EOF)
        if depth < 1:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + length]
        at += 4 + length


def _sheet_start(stream: bytes, sheet: str) -> int | None:
    for kind, body in _records(stream, 0):
        if kind == _SHEET:
            length, name = body[6], body[7:].decode("cp1252", "replace")
            if unpack_from("<H", stream, 4)[0] == _BIFF_8:
                name = body[8:].decode("utf-16-le" if body[7] & 1 else "latin-1", "replace")
            if name[:length] == sheet or name == sheet:
                return unpack_from("<I", body)[0]
    return None


def errors_in_xls(file: bytes, sheet: str) -> dict[tuple[int, int], str] | None:
    """By row and column, counting from 0. None if the sheet's records are not found."""
    stream, errors = _workbook_stream(file), {}
    if (start := _sheet_start(stream, sheet)) is None:
        return None
    for kind, body in _records(stream, start):
        if kind == _BOOLEAN_OR_ERROR and body[7]:
            errors[unpack_from("<HH", body)] = _ERRORS.get(body[6], "#N/A")
        elif kind == _FORMULA and body[6] == 2 and body[12:14] == b"\xff\xff":
            errors[unpack_from("<HH", body)] = _ERRORS.get(body[8], "#N/A")
    return errors
