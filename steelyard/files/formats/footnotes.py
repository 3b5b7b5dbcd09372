"""Telling the notes below a table from its last rows."""

import re
from collections.abc import Sequence

from steelyard.files.formats.cell_texts import Cells, filled, is_number

_NOTE_START = re.compile(r"[*#©†]|\(\w\) |\w+(?: \w+){0,2} ?:(?: |$|//)|\W+$|_+$")
_FOOTER_START = re.compile(
    r"©|_{3,}$|(data )?(sources?|(foot)?notes?|fontes?|fuentes?|notas?|quellen?|bron|källa|kilde"
    r"|fußnoten?|anmerkung(en)?|legenda?|légende|symbol legend|special values?)( ?\d?\s?:|$)",
    re.IGNORECASE,
)


def _is_note(row: Cells, width: int, set_apart: bool) -> bool:
    """A row that might be data cut short is no note, so that it is refused and not dropped."""
    texts = filled(row)
    if not row[0].strip() or len(texts) >= max(width, 2):
        return False
    if _NOTE_START.match(texts[0]):
        return 2 * len(texts) <= width + 1 or len(row) != width
    return len(texts) == 1 and len(texts[0].split()) >= (2 if set_apart or len(row) < width else 4)


def _is_numbered_note(row: Cells) -> bool:
    mark, *texts = filled(row)
    return (
        len(mark) <= 3
        and bool(texts)
        and len(texts[0].split()) >= 4
        and all(" " in t for t in texts)
    )


def _end_of_notes(rows: Sequence[Cells], width: int) -> int:
    """Numbered footnotes could be data, so they count only below a blank row or another note."""
    end = len(rows)
    for at in reversed(range(len(rows))):
        texts = filled(rows[at])
        if not texts or _is_note(rows[at], width, at > 0 and not filled(rows[at - 1])):
            end = at
        elif len(texts) == width or not _is_numbered_note(rows[at]):
            break
    return end


def _start_of_footer(rows: Sequence[Cells], width: int) -> int:
    """Below `Source:` or the like, all is notes, provided that nothing there could be data."""
    start, has_full_row = len(rows), False
    for at in reversed(range(len(rows))):
        texts = filled(rows[at])
        if any(map(is_number, rows[at][1:])):
            return start
        if len(texts) > 2 and not _is_numbered_note(rows[at]):
            break
        if texts and len(texts) < width and _FOOTER_START.match(rows[at][0].strip()):
            start = at
        has_full_row |= len(texts) >= width
    # In a table of words, a row that fills the width could be data.
    return len(rows) if has_full_row else start


def _end_of_one_column(rows: Sequence[Cells]) -> int:
    """Any words could be an answer. A note says that it is one, or stands below numbers."""
    texts = [" ".join(filled(row)) for row in rows]
    values = [text for text in texts if text]
    among_numbers = 2 * sum(map(is_number, values)) > len(values)
    end = len(rows)
    for at, text in reversed(list(enumerate(texts))):
        declared = _FOOTER_START.match(text) and not text.isalpha()
        if text and not declared and not (among_numbers and len(text.split()) >= 4):
            break
        end = at
    return end


def find_end(rows: Sequence[Cells], width: int) -> int:
    """How many of a file's last rows come before its footnotes and trailing blank rows."""
    if width == 1:
        return _end_of_one_column(rows)
    end = min(_end_of_notes(rows, width), _start_of_footer(rows, width))
    return _end_of_notes(rows[:end], width)
