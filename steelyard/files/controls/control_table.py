"""Control totals, from a table with one row a control or from an agency's own layout."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.cleaning.columns import Columns, condition
from steelyard.files.cleaning.expressions import columns_in
from steelyard.files.cleaning.values import (
    flags,
    is_blank,
    is_text,
    label_of,
    plain,
    to_codes,
)
from steelyard.files.controls.margin_sums import check_no_totals, check_one_period, summed
from steelyard.files.controls.periods import of_cycle, period_of
from steelyard.files.table import Table, Wanted, find_column, name_key
from steelyard.methods.calibration.controls import Control
from steelyard.schemas.cycles import filled_in
from steelyard.schemas.sources import ControlsSettings

TOTAL, OF, CYCLE = "total", "of", "cycle"
MAX_CONTROL_ROWS = 1_000_000
_REMARKS = re.compile(r"(note|comment|remark|source|description|footnote)s?$")
_REPLICATE = "replicate column\u00a0"
"""Marks the columns of replicates, once they have been found."""
_FLAGS = r"^(.*[\d:]) ?[A-Za-z]{1,4}$"


def wanted_in(settings: ControlsSettings, names: Sequence[str], cycle: str) -> Wanted:
    """`names` are the columns that the recipe's steps look for."""
    across = (
        [c for columns in settings.across.values() for c in columns]
        if isinstance(settings.across, dict)
        else []
    )
    total = filled_in(settings.total or TOTAL, cycle)
    return Wanted(
        [
            *([] if settings.across else [total]),
            CYCLE,
            *names,
            *settings.rename,
            *across,
            *_replicate_columns(settings, cycle),
        ],
        everything=True,
        also=period_of if settings.across == CYCLE else None,
    )


def _replicate_columns(settings: ControlsSettings, cycle: str) -> list[str]:
    names = settings.replicates.column_names() if settings.replicates else ()
    return [filled_in(name, cycle) for name in names]


def _position(table: Table, name: str, advice: str = "") -> int:
    position = find_column(name, table.header, table.origin)
    numbered = [f"column_{number + 1}" for number in range(len(table.header))]
    if position is None and name in numbered:
        return numbered.index(name)
    if position is None:
        hint = suggestion(name, table.header) or f" It has: {listing(table.header, limit=12)}."
        raise SteelyardError(f"{table.origin} has no column '{name}'.{hint}{advice}")
    return position


def _with_columns(table: Table, columns: Sequence[tuple[str, pa.Array]]) -> Table:
    header = [name for name, _ in columns]
    for name in header:
        find_column(name, header, table.origin)
    return replace(table, header=header, columns=dict(columns))


def _renamed(table: Table, settings: ControlsSettings, names: Sequence[str]) -> Table:
    """Columns take the recipe's spelling, so that its steps find them."""
    header = list(table.header)
    for old, new in settings.rename.items():
        header[_position(table, old)] = new
    for name in (*names, OF, CYCLE):
        if name not in header and (position := find_column(name, header, table.origin)) is not None:
            header[position] = header[position] if header[position] in names else name
    return _with_columns(
        table, [(new, table.columns[old]) for new, old in zip(header, table.header, strict=True)]
    )


def _as_text(column: pa.Array) -> pa.Array:
    return (
        column
        if is_text(column)
        else pa.array([v if v is None else label_of(v) for v in column.to_pylist()], pa.string())
    )


def _totals(table: Table, settings: ControlsSettings, cycle: str) -> Table:
    """One column of totals. Other periods' columns go, and categories across them become rows."""
    header, dropped, label = table.header, [], None
    if isinstance(settings.across, dict):
        ((label, codes),) = settings.across.items()
        chosen = [header[_position(table, code)] for code in codes]
    elif settings.across:
        dropped = [name for name in header if period_of(name)] or header
        chosen, notes = of_cycle(dropped, cycle, settings.dates, table.origin)
        table.notes += notes
        if len(chosen) > 1:
            raise SteelyardError(
                f"{table.origin} has several columns for {cycle}: {listing(chosen)}. "
                "Give one as `total`."
            )
    else:
        advice = " Name the column of totals with `total`, or use `across`."
        chosen = [header[_position(table, filled_in(settings.total or TOTAL, cycle), advice)]]
    replicates = [header[_position(table, name)] for name in _replicate_columns(settings, cycle)]
    dropped = [*dropped, *replicates]
    rest = [name for name in header if name not in (*chosen, *dropped) and name_key(name) != TOTAL]
    parts = [plain(table.columns[name]) for name in chosen]
    if len({part.type for part in parts}) > 1:
        parts = [
            _as_text(part) if any(map(is_text, parts)) else part.cast(pa.float64())
            for part in parts
        ]
    totals, rows = pa.concat_arrays(parts), np.tile(np.arange(table.size), len(chosen))
    if settings.flags and is_text(totals):
        totals = pc.utf8_trim_whitespace(pc.replace_substring_regex(totals, _FLAGS, r"\1"))
    columns = [(name, table.columns[name].take(rows)) for name in rest]
    columns += [(f"{_REPLICATE}{name}", plain(table.columns[name])) for name in replicates]
    if label:
        columns.append((label, pa.array(np.repeat(codes, table.size))))
    table = replace(table, size=rows.size, rows=table.row_numbers()[rows])
    return _with_columns(table, [*columns, (TOTAL, totals)])


def _in_cycle(table: Table, settings: ControlsSettings, cycle: str) -> Table:
    """A row with a blank `cycle` holds for every cycle."""
    if CYCLE not in table.header:
        if settings.dates and settings.across != CYCLE:
            raise SteelyardError(f"`dates` does not apply: {table.origin} has no `cycle` column.")
        return table
    cycles = to_codes(table.columns[CYCLE])
    texts = cycles.dictionary.to_pylist()
    chosen, notes = of_cycle(texts, cycle, settings.dates, table.origin) if texts else ([], [])
    table.notes += notes
    if len(chosen) > 1 and settings.sum_by:
        raise SteelyardError(
            f"{table.origin} has several dates in {cycle}: {listing(chosen)}. "
            "Choose one with `where`."
        )
    kept = np.isin(pc.fill_null(cycles.indices, -1).to_numpy(), [-1, *map(texts.index, chosen)])
    return table.keeping(kept)


def _replicates_in(table: Table) -> list[str]:
    return [name for name in table.header if name.startswith(_REPLICATE)]


def _without_percent_signs(table: Table) -> tuple[Table, set[int]]:
    """The table, and the numbers of the rows whose totals were typed as percentages."""
    if not is_text(totals := table.columns[TOTAL]):
        return table, set()
    typed = flags(pc.match_substring_regex(totals, r"\d\s*%$"))
    columns = table.columns | {TOTAL: pc.replace_substring_regex(totals, r"(\d)\s*%$", r"\1")}
    return replace(table, columns=columns), set(table.row_numbers()[typed].tolist())


def _without_unit_rows(table: Table) -> Table:
    """A row that has no category, and words for a total, only says what is counted."""
    blank = np.ones(table.size, dtype=bool)
    for name in set(table.header) - {TOTAL, *_replicates_in(table)}:
        blank &= is_blank(table.columns[name])
    totals = table.columns[TOTAL]
    wordy = ~flags(pc.match_substring_regex(totals, r"\d")) if is_text(totals) else is_blank(totals)
    return table.keeping(~(blank & wordy))


def _labels(column: pa.Array) -> list[str | None]:
    return to_codes(column).to_pylist()


def read_controls(
    table: Table, settings: ControlsSettings, names: Sequence[str], cycle: str
) -> tuple[list[Control], list[str]]:
    """The cycle's controls, and what was assumed in reading them."""
    table = replace(table, notes=list(table.notes))
    table = _without_unit_rows(_totals(_renamed(table, settings, names), settings, cycle))
    table, percentages = _without_percent_signs(table)
    where, user = settings.where, f"`where` for {table.origin}"
    users = {name: f"`derive` column '{name}' for {table.origin}" for name in settings.derive}
    operands = [c for name, text in settings.derive.items() for c in columns_in(text, users[name])]
    conditional = columns_in(where, user) if where else []
    # All the rows have a say in how numbers are written, those of other cycles too.
    found = Columns(table, settings, [TOTAL, *_replicates_in(table), *operands, *conditional])
    if where and not set(map(name_key, conditional)) & set(map(name_key, settings.derive)):
        found.table, where = table.keeping(condition(found.evaluate(where, user), user)), None
    table = found.table = _in_cycle(found.table, settings, cycle)
    if table.size > MAX_CONTROL_ROWS:
        raise SteelyardError(
            f"{table.origin} has over {MAX_CONTROL_ROWS:,} rows for one cycle, the limit."
        )
    for name, expression in settings.derive.items():
        found.derive(name, expression, users[name])
    if where:
        kept = condition(found.evaluate(where, user), user)
        table = found.table = table.keeping(kept)
        found.derived = {name: found.codes(name).filter(kept) for name in found.derived}
    return _rows(
        found, settings, names, percentages
    ), table.notes + found.notation_notes + found.notes


def _without_remarks(
    rows: list[Control], unused: list[str], names: Sequence[str], table: Table
) -> list[Control]:
    """A column that the recipe does not know marks another margin, unless it only describes rows.

    Its name may say so. Or all the recipe's rows fill it in, and still differ without it.
    """
    own = [row for row in rows if row.categories.keys() & set(names)]
    remarks = [
        name
        for name in unused
        if _REMARKS.match(name_key(name)) or (own and all(name in row.categories for row in own))
    ]
    bare = [
        replace(r, categories={k: v for k, v in r.categories.items() if k not in remarks})
        for r in rows
    ]
    bare = [row for row in bare if row.categories or not np.isnan(row.total)]
    if not remarks or len({(row.of, *row.categories.items()) for row in bare}) < len(bare):
        return rows
    table.notes.append(f"{table.origin}: {listing(remarks)} describes the rows, and was ignored.")
    return bare


def _replicate_totals(found: Columns) -> list[tuple[float, ...]]:
    """Each row's replicates. A row that leaves them all blank is known exactly."""
    table, names = found.table, _replicates_in(found.table)
    if not names:
        return [()] * table.size
    values = np.column_stack([found.numbers(name) for name in names])
    known = np.asarray(np.isnan(values).all(axis=1))
    values[known] = found.numbers(TOTAL)[known, None]
    if (blank := np.argwhere(np.isnan(values) & ~known[:, None])).size:
        row, column = blank[0]
        raise SteelyardError(
            f"{table.place(row)} is blank in {names[column]}. Fill it in, or leave all the row's "
            "replicates blank if its total is known exactly."
        )
    return list(map(tuple, values.tolist()))


def _rows(
    found: Columns, settings: ControlsSettings, names: Sequence[str], percentages: set[int]
) -> list[Control]:
    table, totals, replicates = found.table, found.numbers(TOTAL), _replicate_totals(found)
    spelt = {name_key(name): name for name in names}
    # A column that differs from a derived one in case alone is replaced by it.
    own = [name for name in table.header if name_key(name) not in map(name_key, found.derived)]
    columns = {
        name: _labels(found.codes(name))
        for name in [*own, *found.derived]
        if name not in (TOTAL, CYCLE, *_replicates_in(table))
    }
    summed_columns = columns.pop(OF, [None] * table.size)
    rows = []
    for row, of in enumerate(summed_columns):
        categories = {name: code for name, codes in columns.items() if (code := codes[row])}
        of = of if of is None or of in names else spelt.get(name_key(of), of)
        if categories or not np.isnan(totals[row]):
            control = Control(categories, of, float(totals[row]), table.place(row))
            is_percent = table.row(row) in percentages
            rows.append(replace(control, replicates=replicates[row], is_percent=is_percent))
    if not settings.sum_by:
        return _without_remarks(rows, [name for name in columns if name not in names], names, table)
    known = replace(table, header=list(columns))
    margins = [[known.header[_position(known, name)] for name in by] for by in settings.sum_by]
    controls = summed(rows, margins)
    if not settings.no_totals:
        over = [name for name in own if name in columns and not all(name in by for by in margins)]
        grouped = {name_key(c) for text in settings.derive.values() for c in columns_in(text, "")}
        check_one_period(rows, [name for name in over if name_key(name) not in grouped])
        check_no_totals(rows, over)
    return controls
