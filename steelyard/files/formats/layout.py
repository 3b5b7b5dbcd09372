"""Finding the table among the titles and footnotes that people put around it."""

import re
from collections.abc import Sequence

from steelyard.errors import SteelyardError, counted
from steelyard.files.table import Wanted

Cells = Sequence[str]

HEAD_ROWS = 200
_NOTE_START = re.compile(r"[*#©†]|\(\w\) |\w+(?: \w+){0,2} ?:(?: |$|//)|\W+$|_+$")


def find_header(rows: Sequence[Cells], wanted: Wanted, given: int | None, origin: str) -> int:
    """The first row that names the most wanted columns; failing that, the first of the widest."""
    if given is not None:
        if given > len(rows):
            raise SteelyardError(f"{origin} has no row {given} near its top for `header_row`.")
        return given - 1
    scores = [wanted.score(row) for row in rows]
    if not any(scores):
        scores = [sum(bool(cell.strip()) for cell in row) for row in rows]
        scores = [2 * score > max(scores) for score in scores]
    if not any(scores):
        raise SteelyardError(f"{origin} is empty.")
    return scores.index(max(scores))


def column_names(cells: Cells) -> list[str]:
    return [cell.strip() or f"column_{number}" for number, cell in enumerate(cells, 1)]


def _is_note(row: Cells, width: int, set_apart: bool) -> bool:
    """A row that might be data cut short is no note, so that it is refused and not dropped."""
    filled = [cell.strip() for cell in row if cell.strip()]
    if not row[0].strip() or len(filled) >= max(width, 2):
        return False
    if _NOTE_START.match(filled[0]):
        return 2 * len(filled) <= width + 1 or len(row) != width
    return len(filled) == 1 and len(filled[0].split()) >= (
        2 if set_apart or len(row) < width else 4
    )


def _is_numbered_note(row: Cells) -> bool:
    mark, *texts = [cell.strip() for cell in row if cell.strip()]
    return (
        len(mark) <= 3
        and bool(texts)
        and len(texts[0].split()) >= 4
        and all(" " in t for t in texts)
    )


def find_end(rows: Sequence[Cells], width: int) -> int:
    """How many of a file's last rows come before its footnotes and trailing blank rows.

    Numbered footnotes could be data, so they count only below a blank row or another note.
    """
    blank = [not any(cell.strip() for cell in row) for row in rows]
    end = len(rows)
    for at in reversed(range(len(rows))):
        if blank[at] or _is_note(rows[at], width, at > 0 and blank[at - 1]):
            end = at
        elif len([cell for cell in rows[at] if cell.strip()]) == width or not _is_numbered_note(
            rows[at]
        ):
            break
    return end


def skipped(origin: str, above: Sequence[Cells], below: Sequence[Cells]) -> list[str]:
    notes = []
    for rows, what, where in ((above, "title row", "above"), (below, "footnote row", "below")):
        if count := sum(any(cell.strip() for cell in row) for row in rows):
            notes.append(f"{origin}: {counted(count, what)} {where} the table skipped.")
    return notes
