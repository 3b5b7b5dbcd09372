"""Which of a table's columns hold the cycle's totals."""

from dataclasses import dataclass, field

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.cleaning.values import is_blank
from steelyard.files.controls.periods import of_cycle, period_of
from steelyard.files.formats.repeated_headers import is_unnamed
from steelyard.files.table import Table, find_column, name_key
from steelyard.schemas.cycles import filled_in
from steelyard.schemas.sources import ControlsSettings

TOTAL, OF, CYCLE = "total", "of", "cycle"
RANGE = ".."


@dataclass
class TotalColumns:
    chosen: list[str]
    dropped: list[str] = field(default_factory=list)
    """Those of other periods."""
    label: str | None = None
    """The new column, where categories lie across."""
    codes: list[str] = field(default_factory=list)


def _found(table: Table, name: str) -> int | None:
    position = find_column(name, table.header, table.origin)
    numbered = [f"column_{number + 1}" for number in range(len(table.header))]
    return numbered.index(name) if position is None and name in numbered else position


def position_of(table: Table, name: str, advice: str = "") -> int:
    if (position := _found(table, name)) is not None:
        return position
    if fault := table.faults.get(name_key(name)):
        raise SteelyardError(fault)
    hint = suggestion(name, table.header) or f" It has: {listing(table.header, limit=12)}."
    raise SteelyardError(f"{table.origin} has no column '{name}'.{hint}{advice}")


def ends_of(entry: str) -> list[str]:
    """The two columns of a range `first..last`; nothing for an entry that is no range."""
    ends = [end.strip() for end in entry.partition(RANGE)[::2]]
    return ends if all(ends) else []


def _coded(table: Table, entry: str) -> list[tuple[str, str]]:
    """The columns that an entry of `across` stands for, each with its code."""
    if _found(table, entry) is not None or not ends_of(entry):
        return [(table.header[position_of(table, entry)], entry)]
    first, last = (position_of(table, end) for end in ends_of(entry))
    if last < first:
        raise SteelyardError(
            f"`across` has the range '{entry}', but in {table.origin} its last column comes before "
            "its first. Turn it round."
        )
    names = table.header[first : last + 1]
    return [(n, n) for n in names if not (is_unnamed(n) and is_blank(table.columns[n]).all())]


def _categories_across(table: Table, label: str, entries: tuple[str, ...]) -> TotalColumns:
    pairs = [pair for entry in entries for pair in _coded(table, entry)]
    chosen = [name for name, _ in pairs]
    if twice := [name for name in chosen if chosen.count(name) > 1]:
        raise SteelyardError(f"`across` takes '{twice[0]}' of {table.origin} twice. Name it once.")
    if not chosen:
        raise SteelyardError(f"The columns of {table.origin} under `across` are empty.")
    return TotalColumns(chosen, label=label, codes=[code for _, code in pairs])


def _periods(table: Table) -> list[str]:
    """`2026 Married`, beside `2026 Single` under one heading, is no month."""
    years = {name[:5] for name in table.header if name[4:5] == " " and not period_of(name)}
    headings = [heading for heading in table.faults if period_of(heading)]
    return [name for name in table.header if period_of(name) and name[:5] not in years] + headings


def total_columns(table: Table, settings: ControlsSettings, cycle: str) -> TotalColumns:
    if isinstance(settings.across, dict):
        return _categories_across(table, *next(iter(settings.across.items())))
    if not settings.across:
        advice = " Name the column of totals with `total`, or use `across`."
        position = position_of(table, filled_in(settings.total or TOTAL, cycle), advice)
        return TotalColumns([table.header[position]])
    periods = _periods(table) or table.header
    chosen, notes = of_cycle(periods, cycle, settings.dates, table.origin)
    table.notes += notes
    if len(chosen) > 1:
        raise SteelyardError(
            f"{table.origin} has several columns for {cycle}: {listing(chosen)}. "
            "Give one as `total`."
        )
    return TotalColumns([table.header[position_of(table, chosen[0])]], periods)
