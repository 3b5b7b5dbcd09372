"""The rows that Qualtrics and SurveyMonkey put between the header and the first respondent."""

import re
from collections.abc import Sequence

import numpy as np

from steelyard.errors import counted
from steelyard.files.cleaning.values import is_text
from steelyard.files.formats.cell_texts import Cells, filled
from steelyard.files.table import Table

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")
_QUALTRICS_ID = re.compile(r"(R|FS)_\w+")
_QUALTRICS = {"startdate", "enddate", "recordeddate", "responseid", "responseset"}
_SURVEY_MONKEY = {"respondentid", "collectorid"}


def _squeezed(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).casefold()


def _qualtrics_rows(header: Cells, below: Sequence[Cells]) -> int:
    """Its workbooks have the questions' wording, and its text files their import ids too."""
    for count, row in enumerate(below[:2], 1):
        if 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in filled(row)) > len(filled(row)):
            return count
    for name, first, second in zip(header, below[0], below[1], strict=False):
        key, wording = _squeezed(name), _squeezed(first)
        if wording in _QUALTRICS and (key == wording or re.fullmatch(r"v\d", key)):
            return 1
        is_worded = wording and not re.search(r"\d", first) and not _QUALTRICS_ID.fullmatch(first)
        if key == "responseid" and is_worded and _QUALTRICS_ID.fullmatch(second):
            return 1
    return 0


def _survey_monkey_rows(header: Cells, below: Sequence[Cells]) -> int:
    """Its second row names the choices, and has nothing below the respondent's id."""
    first, second = filled(below[0]), filled(below[1])
    ids = [
        cell.strip()
        for name, cell in zip(header, below[0], strict=False)
        if _squeezed(name) in _SURVEY_MONKEY
    ]
    if ids and not any(ids):
        return int(bool(first) and (len(ids) > 1 or "Response" in " ".join(first)))
    return int("Open-Ended Response" in first and "Open-Ended Response" not in second)


def extra_header_rows(header: Cells, below: Sequence[Cells], origin: str) -> tuple[int, list[str]]:
    """How many there are, and a note of it."""
    below = [*below[:2], [], []]
    for tool, count in (
        ("Qualtrics", _qualtrics_rows(header, below)),
        ("SurveyMonkey", _survey_monkey_rows(header, below)),
    ):
        if count:
            return count, [f"{origin}: {counted(count, 'extra header row')} of {tool} skipped."]
    return 0, []


def without_extra_headers(table: Table) -> Table:
    """For an export that another program has turned into a frame or a typed file."""
    columns = [column[:2].to_pylist() for column in table.columns.values() if is_text(column)]
    below = [[cell or "" for cell in row] for row in zip(*columns, strict=True)]
    names = [name for name, column in table.columns.items() if is_text(column)]
    count, notes = extra_header_rows(names, below, table.origin)
    table.notes += notes
    return table.keeping(np.arange(table.size) >= count) if count else table
