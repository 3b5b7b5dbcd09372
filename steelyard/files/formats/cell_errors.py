"""A sheet's error values and its formulas with no stored value, which calamine reads as blanks."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring, iterparse

from steelyard.files.formats.containers import is_zip, unpacked
from steelyard.files.formats.xls_records import errors_in_xls
from steelyard.files.table import NOT_STORED

Errors = dict[tuple[int, int], str]
"""By row and column, counting from 0."""

_SUSPECT = re.compile(rb"""t=["']e["']|[<:]f[ />]""")
_PIECE, _MOST_REPEATS = 4 << 20, 1024


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(key): value for key, value in element.attrib.items()}


def _rows(archive: zipfile.ZipFile, part: str, *tags: str) -> Iterator[Element]:
    with archive.open(part) as file:
        for _, element in iterparse(file):
            if _local(element.tag) in tags:
                yield element
                element.clear()


def _part_of(archive: zipfile.ZipFile, book: Element, sheet: str) -> str:
    entry = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == sheet)
    links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(e for e in links if e.get("Id") == _attributes(entry)["id"]).attrib["Target"]
    path = target[1:] if target.startswith("/") else "xl/" + target.removeprefix("xl/")
    return next(name for name in archive.namelist() if name.lower() == path.lower())


def _has_suspects(path: Path, part: str) -> bool:
    end = b""
    for piece in unpacked(path, part, _PIECE):
        if _SUSPECT.search(end + piece):
            return True
        end = piece[-8:]
    return False


def _column_of(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _in_xlsx(path: Path, archive: zipfile.ZipFile, sheet: str) -> Errors:
    book = fromstring(archive.read("xl/workbook.xml"))
    part = _part_of(archive, book, sheet)
    if not _has_suspects(path, part):
        return {}
    errors: Errors = {}
    zeros, has_results, row = [], False, -1
    for cells in _rows(archive, part, "row"):
        row, column = int(cells.get("r", row + 2)) - 1, -1
        space = cells.tag.removesuffix("row")
        for cell in cells:
            column = _column_of(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            kind, value = cell.get("t"), cell.findtext(f"{space}v")
            if kind == "e":
                errors[row, column] = value or "#VALUE!"
            elif cell.find(f"{space}f") is None or kind == "inlineStr":
                continue
            elif value is None or (not value and kind != "str"):
                errors[row, column] = NOT_STORED
            elif value == "0":
                zeros.append((row, column))
            else:
                has_results = True
    # Programs that cannot calculate store 0 for every formula, and ask for a calculation.
    if not has_results and book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None:
        errors |= dict.fromkeys(zeros, NOT_STORED)
    return errors


def _ods_error(cell: Element) -> str | None:
    kinds = [value for key, value in cell.attrib.items() if _local(key) == "value-type"]
    is_formula, text = "formula" in _attributes(cell), "".join(cell.itertext()).strip()
    if "error" in kinds or (is_formula and re.fullmatch(r"#[A-Z/0]+[!?]?|Err:\d+", text)):
        return text or "#VALUE!"
    return NOT_STORED if is_formula and not kinds and not len(cell) else None


def _in_ods(archive: zipfile.ZipFile, sheet: str) -> Errors:
    errors: Errors = {}
    row = 0
    for element in _rows(archive, "content.xml", "table-row", "table"):
        if _local(element.tag) == "table":
            if _attributes(element).get("name") == sheet:
                return errors
            errors, row = {}, 0
            continue
        height, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
        for cell in element:
            width = int(_attributes(cell).get("number-columns-repeated", 1))
            if error := _ods_error(cell):
                for down in range(min(height, _MOST_REPEATS)):
                    across = range(column, column + min(width, _MOST_REPEATS))
                    errors |= {(row + down, place): error for place in across}
            column += width
        row += height
    return {}


def find_errors(path: Path, sheet: str) -> Errors | None:
    """None for a kind of workbook in which they cannot be found."""
    if not is_zip(path):
        return errors_in_xls(path.read_bytes(), sheet)
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return _in_xlsx(path, archive, sheet)
        return _in_ods(archive, sheet) if "content.xml" in archive.namelist() else None
