"""Small files, as agencies and spreadsheet programs lay them out."""

import csv
import struct
import zipfile
from pathlib import Path

import pytest
import xlsxwriter

import steelyard


def saved(path: Path, rows, merges=(), sheet="Data") -> Path:
    """As CSV or xlsx, by the path's ending. A merge is a row, and its first and last column."""
    if path.suffix == ".csv":
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
        return path
    with xlsxwriter.Workbook(path) as book:
        page = book.add_worksheet(sheet)
        for row, first, last in merges:
            page.merge_range(row, first, row, last, "")
        for number, row in enumerate(rows):
            page.write_row(number, 0, row)
    return path


def saved_as_ods(path: Path, rows: str) -> Path:
    """`rows` is the XML of the rows of a sheet called Data, which follows an empty one."""
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "manifest", "calcext")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest {spaces}/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            '<table:table table:name="Notes"><table:table-row><table:table-cell/>'
            f'</table:table-row></table:table><table:table table:name="Data">{rows}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return path


def _record(kind: int, body: bytes = b"") -> bytes:
    return struct.pack("<HH", kind, len(body)) + body


def _cell(row: int, column: int, value) -> bytes:
    place = struct.pack("<3H", row, column, 0)
    if value == "#DIV/0!":  # As the result of a formula.
        return _record(0x0006, place + b"\2\0\7\0\0\0\xff\xff" + bytes(6) + b"\2\0\x1c\7")
    if value == "#REF!":
        return _record(0x0205, place + b"\x17\1")
    if isinstance(value, str):
        return _record(0x0204, place + struct.pack("<HB", len(value), 0) + value.encode())
    return _record(0x0203, place + struct.pack("<d", value))


def saved_as_xls(path: Path, rows) -> Path:
    """One sheet of BIFF 8, in the eight sectors after a compound file's table and directory."""
    begin = [_record(0x0809, struct.pack("<HH12x", 0x0600, kind)) for kind in (0x05, 0x10)]
    cells = [_cell(r, c, value) for r, row in enumerate(rows) for c, value in enumerate(row)]
    listed = _record(0x0085, struct.pack("<I4B", len(begin[0]) + 20, 0, 0, 4, 0) + b"Data")
    stream = b"".join([begin[0], listed, _record(0x0A), begin[1], *cells, _record(0x0A)])
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H6x10i", 0x3E, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0
    )
    table = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = b"".join(
        struct.pack("<64sHBB3i36xiQ", name.encode("utf-16-le"), 2 * len(name) + 2, *rest)
        for name, *rest in [
            ("Root Entry", 5, 1, -1, -1, 1, -2, 0),
            ("Workbook", 2, 1, -1, -1, -1, 2, 4096),
        ]
    )
    path.write_bytes(
        header.ljust(512, b"\xff")
        + table.ljust(512, b"\xff")
        + directory.ljust(512, b"\0")
        + stream.ljust(4096, b"\0")
    )
    return path


def weighed(path, cycle=None, recipe=None, **settings) -> steelyard.Result:
    """A sample with an id and a weight `w`, and the total of its `y`."""
    usual = {"design": {"id": "id", "weight": "w"}, "estimates": [{"name": "t", "total": "y"}]}
    return steelyard.weigh(usual | {"sample": {"file": path, **settings}} | (recipe or {}), cycle)


def refused(work, *arguments, **settings) -> str:
    with pytest.raises(steelyard.SteelyardError) as caught:
        work(*arguments, **settings)
    return str(caught.value)
