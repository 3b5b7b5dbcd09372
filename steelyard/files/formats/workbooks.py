"""Spreadsheets."""

import datetime
import re
import struct
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import pyarrow as pa
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.cleaning.values import label_of
from steelyard.files.formats.cell_errors import Errors, find_errors
from steelyard.files.formats.cell_texts import filled
from steelyard.files.formats.footnotes import find_end
from steelyard.files.formats.layout import HEAD_ROWS, Layout, head_size, lay_out, skipped
from steelyard.files.table import Table, Wanted, find_column, name_key
from steelyard.schemas.sources import SourceSettings

_TAIL_ROWS = 1000


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return str(cell).removesuffix(" 00:00:00")
    # Among numbers typed as text, a true 1.234 must not look like a thousand and more.
    if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(cell)):
        return label_of(cell) + "0"
    return label_of(cell)


def _column(cells: list[Any]) -> pa.Array:
    if all(cell == "" or type(cell) in (int, float) for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array([_text(cell) or None for cell in cells], pa.string())


def _texts(rows: list[list[Any]]) -> list[list[str]]:
    return [[_text(cell) for cell in row] for row in rows]


def _sheet(book: CalamineWorkbook, given: str | None, wanted: Wanted, origin: str) -> str:
    names = book.sheet_names
    if given:
        if (position := find_column(given, names, origin)) is None:
            hint = suggestion(given, names) or f" It has {listing(names, limit=12)}."
            raise SteelyardError(f"{origin} has no sheet '{given}'.{hint}")
        return names[position]
    if len(names) == 1:
        return names[0]
    heads = [_texts(book.get_sheet_by_name(name).to_python(nrows=HEAD_ROWS)) for name in names]
    scores = [max(map(wanted.score, head), default=-1) for head in heads]
    best = [name for name, score in zip(names, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        raise SteelyardError(
            f"{origin} has several sheets that could be meant: {listing(best)}. Give its `sheet`."
        )
    return best[0]


def _open(path: Path, settings: SourceSettings, wanted: Wanted) -> tuple[CalamineSheet, list[str]]:
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = book.get_sheet_by_name(_sheet(book, settings.sheet, wanted, path.name))
            chosen = len(book.sheet_names) > 1 and not settings.sheet
    except BaseException as error:
        # Some damage makes calamine panic, and a panic's class cannot be imported.
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise SteelyardError(f"{path.name} is not a workbook that can be read: {error}.") from None
    return sheet, [f"{path.name}: sheet '{sheet.name}' was read."] if chosen else []


def _errors(path: Path, sheet: str, notes: list[str]) -> Errors:
    try:
        errors = find_errors(path, sheet)
    except (LookupError, ValueError, StopIteration, ParseError, struct.error, zipfile.BadZipFile):
        errors = None
    if errors is None:
        notes.append(
            f"In {path.name}, an error value such as #DIV/0! cannot be told from a blank. Save it "
            "as .xlsx to have those found."
        )
    return errors or {}


def _by_column(
    errors: Errors, layout: Layout, chosen: list[int], settings: SourceSettings
) -> dict[int, dict[int, str]]:
    """The errors in the table's chosen columns, by row, but for those that `missing` lists."""
    found: dict[int, dict[int, str]] = defaultdict(dict)
    missing = settings.missing
    own = {name_key(k): codes for k, codes in missing.items()} if isinstance(missing, dict) else {}
    for (row, place), error in errors.items():
        if place in chosen and layout.start <= row < (layout.stop or row + 1):
            listed = own.get(name_key(layout.names[place]), ()) if own else missing
            if error not in listed:
                found[place][row] = error
    return found


def _footnotes(
    rows: list[list[Any]], layout: Layout, left: int, last_error: int
) -> list[list[str]]:
    first = max(layout.start, len(rows) - _TAIL_ROWS, last_error + 1)
    tail = [row[left:] for row in _texts(rows[first:])]
    # A long note in a far column makes the sheet wider than its table.
    is_one_column = layout.filled - left == 1 and all(len(filled(row)) < 2 for row in tail)
    return tail[find_end(tail, 1 if is_one_column else len(layout.names) - left) :]


def read_workbook(path: Path, settings: SourceSettings, wanted: Wanted) -> Table:
    sheet, notes = _open(path, settings, wanted)
    errors = _errors(path, sheet.name, notes)
    rows = sheet.to_python(skip_empty_area=False) if sheet.start else []
    width, merges = len(rows[0]) if rows else 0, {}
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left < width:
            merges[top, left] = max(right, left) + 1
            # A label in cells merged downwards holds for each of their rows.
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    layout = lay_out(_texts(rows[: head_size(settings)]), wanted, settings, path.name, merges)
    chosen = wanted.choose(layout.names, path.name)
    flaws = _by_column(errors, layout, chosen, settings)
    last_error = max((max(column) for column in flaws.values()), default=-1)
    rows += [[""] * width] * (last_error + 1 - len(rows))
    stop, footnotes = layout.stop, []
    if stop is None or stop > len(rows):
        footnotes = _footnotes(rows, layout, sheet.start[1] if sheet.start else 0, last_error)
        stop = len(rows) - len(footnotes)
    body = rows[layout.start : stop]
    columns = {layout.names[place]: _column([row[place] for row in body]) for place in chosen}
    notes += layout.notes + skipped(path.name, footnotes, "footnote row", "below")
    table = Table(path.name, layout.names, columns, len(body), layout.start + 1, notes=notes)
    table.faults = layout.faults
    for place, by_row in flaws.items():
        texts = list(map(by_row.get, range(layout.start, stop)))
        table.cell_errors[layout.names[place]] = pa.array(texts, pa.string())
    return table
