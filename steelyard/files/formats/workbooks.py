"""Spreadsheets."""

import datetime
import re
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.cleaning.values import label_of
from steelyard.files.formats.layout import HEAD_ROWS, column_names, find_end, find_header, skipped
from steelyard.files.table import Table, Wanted, find_column
from steelyard.schemas.sources import SourceSettings


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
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


def read_workbook(path: Path, settings: SourceSettings, wanted: Wanted) -> Table:
    origin = path.name
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = book.get_sheet_by_name(_sheet(book, settings.sheet, wanted, origin))
            chosen = len(book.sheet_names) > 1 and not settings.sheet
    except CalamineError as error:
        raise SteelyardError(f"{origin} is not a workbook that can be read: {error}.") from None
    rows = sheet.to_python(skip_empty_area=False)
    # A label in cells merged downwards holds for each of their rows.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            row[left] = rows[top][left] if left < len(row) else ""
    head = _texts(rows[:HEAD_ROWS])
    first = find_header(head, wanted, settings.header_row, origin) + 1
    header, tail = column_names(head[first - 1]), _texts(rows[max(first, len(rows) - HEAD_ROWS) :])
    left = sheet.start[1] if sheet.start else 0
    below = tail[find_end([row[left:] for row in tail], len(header) - left) :]
    body = rows[first : len(rows) - len(below)]
    columns = {header[p]: _column([row[p] for row in body]) for p in wanted.choose(header, origin)}
    notes = [f"{origin}: sheet '{sheet.name}' was read."] if chosen else []
    notes += skipped(origin, head[: first - 1], below)
    return Table(origin, header, columns, len(body), first + 1, notes=notes)
