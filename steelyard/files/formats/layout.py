"""Finding the table among the titles and extra headers that people put above it."""

from collections.abc import Sequence
from dataclasses import dataclass

from steelyard.errors import SteelyardError, counted, listing
from steelyard.files.formats.cell_texts import Cells, filled, is_number
from steelyard.files.formats.headings import Merges, read_headings
from steelyard.files.formats.survey_exports import extra_header_rows
from steelyard.files.formats.text_shapes import is_data
from steelyard.files.table import Wanted
from steelyard.schemas.sources import SourceSettings

HEAD_ROWS = 200


@dataclass
class Layout:
    """Rows count from 0."""

    names: list[str]
    filled: int
    """The columns up to the last that has a heading."""
    start: int
    """The first row of data."""
    stop: int | None
    """The row after the last, if the recipe gives it."""
    faults: dict[str, str]
    notes: list[str]


def head_size(settings: SourceSettings) -> int:
    """How many of a file's first rows it takes to lay it out."""
    first = settings.rows[0] if settings.rows else 0
    return HEAD_ROWS + max(settings.header_row or 0, first) + (settings.skip_rows or 0)


def _nearest_header(rows: Sequence[Cells], scores: Sequence[int], first: int, last: int) -> int:
    """That of the table in `rows`, which may or may not take in its titles and header."""
    best = [at for at, score in enumerate(scores[:last]) if score == max(scores[:last])]
    above, within = [at for at in best if at < first], [at for at in best if at >= first]
    if within:
        width = len(filled(rows[within[0]]))
        titles = [filled(row) for row in rows[first : within[0]]]
        if not above or not any(len(row) >= width and any(map(is_number, row)) for row in titles):
            return within[0]
    return above[-1]


def _widest(rows: Sequence[Cells]) -> list[int]:
    """1 for the first row of each run of wide ones."""
    widths = [len(filled(row)) for row in rows]
    widest = max(widths, default=0)
    wide = [2 * width > widest for width in widths]
    return [int(now and not before) for before, now in zip([False, *wide], wide, strict=False)]


def find_header(
    rows: Sequence[Cells], wanted: Wanted, settings: SourceSettings, origin: str
) -> int:
    """The first row that names the most wanted columns; failing that, the first of the widest."""
    for key, number in (("header_row", settings.header_row), ("rows", min(settings.rows or [0]))):
        if number and number > len(rows):
            raise SteelyardError(f"{origin} has no row {number} near its top for `{key}`.")
    if settings.header_row:
        return settings.header_row - 1
    scores = [wanted.score(row) for row in rows]
    if not any(scores) or settings.header_row == 0:
        scores = _widest(rows)
    if not any(scores):
        raise SteelyardError(f"{origin} is empty.")
    top = scores.index(max(scores))
    if settings.rows:
        top = _nearest_header(rows, scores, settings.rows[0] - 1, settings.rows[1])
    if top and not wanted.score(rows[top]) and is_data(rows[top], rows[top + 1 : top + 6]):
        # A header with many blank cells is narrower than its data.
        return top - 1 if filled(rows[top - 1][1:]) and settings.header_row is None else top
    return top


def _without_header(rows: Sequence[Cells], settings: SourceSettings, origin: str) -> Layout:
    start = max(settings.rows[0] - 1 if settings.rows else 0, settings.skip_rows or 0)
    if (row := next(filter(filled, rows[start:]), None)) is None:
        raise SteelyardError(f"{origin} has no data from row {start + 1} on.")
    names = [f"column_{number}" for number in range(1, len(row) + 1)]
    return Layout(names, _reach(row), start, settings.rows[1] if settings.rows else None, {}, [])


def _reach(row: Cells) -> int:
    return max((number for number, cell in enumerate(row, 1) if cell.strip()), default=1)


def lay_out(
    rows: Sequence[Cells], wanted: Wanted, settings: SourceSettings, origin: str, merges: Merges
) -> Layout:
    """`rows` are the file's first, as many as `head_size` says."""
    top = find_header(rows, wanted, settings, origin)
    if settings.header_row == 0:
        return _without_header(rows, settings, origin)
    header, below = rows[top], rows[top + 1 : top + HEAD_ROWS]
    if not filled(header):
        raise SteelyardError(f"Row {top + 1} of {origin}, its `header_row`, is empty.")
    if not settings.header_row and not wanted.score(header) and is_data(header, below[:5]):
        raise SteelyardError(
            f"{origin} has no header: it begins with values ({listing(filled(header))}) where its "
            "columns' names should be. Add a first row that names them, or give `header_row: 0` "
            "and call them column_1, column_2 and so on. If these are names, give their row as "
            "`header_row`."
        )
    first, stop = settings.rows or (0, None)
    if stop is not None and stop <= top + 1:
        raise SteelyardError(f"`rows` of {origin} end at {stop}, but its header is row {top + 1}.")
    extra, notes = extra_header_rows(header, below, origin)
    most = 1 if extra else len(below) + 1
    if settings.skip_rows is not None:
        extra, notes, most = settings.skip_rows, [], min(most, settings.skip_rows + 1)
    headings = read_headings(rows, top, most, merges, wanted, origin)
    start = max(top + max(headings.depth, 1 + extra), first - 1)
    if settings.skip_rows and start > len(rows):
        raise SteelyardError(f"{origin} has no row {start + 1} near its top for `skip_rows`.")
    if headings.depth > 1:
        notes.append(f"{origin}: rows {top + 1} to {top + headings.depth} were read as headings.")
    if not settings.rows:
        notes = [*skipped(origin, rows[:top], "title row", "above"), *notes]
    notes += headings.notes
    return Layout(headings.names, _reach(header), start, stop, headings.faults, notes)


def skipped(origin: str, rows: Sequence[Cells], what: str, where: str) -> list[str]:
    count = sum(bool(filled(row)) for row in rows)
    return [f"{origin}: {counted(count, what)} {where} the table skipped."] if count else []
