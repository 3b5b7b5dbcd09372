"""From an agency's layout to one column of totals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import flags, is_blank, is_text, label_of, plain
from steelyard.files.controls.total_columns import CYCLE, OF, TOTAL, TotalColumns, position_of
from steelyard.files.table import Table, find_column, name_key
from steelyard.schemas.cycles import filled_in
from steelyard.schemas.sources import ControlsSettings

_REPLICATE = "replicate column\u00a0"
"""Marks the columns of replicates, once they have been found."""
_FLAGS = r"^(.*[\d:]) ?[A-Za-z]{1,4}$"
_DASHES = ["-", "–", "—", "−"]


def replicate_columns(settings: ControlsSettings, cycle: str) -> list[str]:
    names = settings.replicates.column_names() if settings.replicates else ()
    return [filled_in(name, cycle) for name in names]


def replicates_in(table: Table) -> list[str]:
    return [name for name in table.header if name.startswith(_REPLICATE)]


def _with_columns(table: Table, columns: Sequence[tuple[str, pa.Array]]) -> Table:
    header = [name for name, _ in columns]
    for name in header:
        find_column(name, header, table.origin)
    taken = set(map(name_key, header))
    faults = {key: fault for key, fault in table.faults.items() if key not in taken}
    return replace(table, header=header, columns=dict(columns), faults=faults)


def renamed(table: Table, settings: ControlsSettings, names: Sequence[str]) -> Table:
    """Columns take the recipe's spelling, so that its steps find them."""
    header = list(table.header)
    for old, new in settings.rename.items():
        header[position_of(table, old)] = new
    for name in (*names, OF, CYCLE):
        if name not in header and (position := find_column(name, header, table.origin)) is not None:
            header[position] = header[position] if header[position] in names else name
    pairs = list(zip(header, table.header, strict=True))
    errors = {new: table.cell_errors[old] for new, old in pairs if old in table.cell_errors}
    table = replace(table, cell_errors=errors)
    return _with_columns(table, [(new, table.columns[old]) for new, old in pairs])


def _as_text(column: pa.Array) -> pa.Array:
    return (
        column
        if is_text(column)
        else pa.array([v if v is None else label_of(v) for v in column.to_pylist()], pa.string())
    )


def _with_zeros(column: pa.Array, signs: Sequence[str]) -> pa.Array:
    """Any dash stands for the others."""
    if not (signs and is_text(column)):
        return column
    signs = [*signs, *_DASHES] if set(signs) & set(_DASHES) else signs
    return pc.if_else(pc.is_in(column, pa.array(signs, pa.string())), "0", column)


def check_dashes(table: Table, settings: ControlsSettings) -> None:
    """Some agencies mean 0 by a dash, and others that there is no figure."""
    missing = settings.missing
    missing = missing.get(TOTAL, ()) if isinstance(missing, dict) else missing
    dashes = pa.array([dash for dash in _DASHES if dash not in missing], pa.string())
    totals = table.columns[TOTAL]
    if is_text(totals) and (found := flags(pc.is_in(totals, dashes))).any():
        place = int(found.argmax())
        raise SteelyardError(
            f"{table.place(place)} has '{totals[place]}' for its total. If that stands for 0, "
            "give `zero: '-'`. If there is no figure, leave the row out with `where`."
        )


def _tiled_errors(table: Table, chosen: Sequence[str]) -> dict[str, pa.Array]:
    """An error in a column of totals belongs only to the rows that are made of that column."""
    none = pa.nulls(table.size, pa.string())
    return {
        name: pa.concat_arrays(
            [errors if name not in chosen or name == c else none for c in chosen]
        )
        for name, errors in table.cell_errors.items()
    }


def with_one_total(
    table: Table, found: TotalColumns, settings: ControlsSettings, cycle: str
) -> Table:
    """Other periods' columns go, and categories across the columns become rows."""
    header, chosen = table.header, found.chosen
    replicates = [header[position_of(table, name)] for name in replicate_columns(settings, cycle)]
    dropped = [*found.dropped, *replicates]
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
    totals = _with_zeros(totals, settings.zero)
    columns = [(name, table.columns[name].take(rows)) for name in rest]
    columns += [
        (f"{_REPLICATE}{name}", _with_zeros(plain(table.columns[name]), settings.zero))
        for name in replicates
    ]
    if found.label:
        columns.append((found.label, pa.array(np.repeat(found.codes, table.size), pa.string())))
    errors = _tiled_errors(table, chosen)
    table = replace(table, size=rows.size, rows=table.row_numbers()[rows], cell_errors=errors)
    return _with_columns(table, [*columns, (TOTAL, totals)])


def without_percent_signs(table: Table) -> tuple[Table, set[int]]:
    """The table, and the numbers of the rows whose totals were typed as percentages."""
    if not is_text(totals := table.columns[TOTAL]):
        return table, set()
    typed = flags(pc.match_substring_regex(totals, r"\d\s*%$"))
    columns = table.columns | {TOTAL: pc.replace_substring_regex(totals, r"(\d)\s*%$", r"\1")}
    return replace(table, columns=columns), set(table.row_numbers()[typed].tolist())


def without_unit_rows(table: Table) -> Table:
    """A row that has no category, and words for a total, only says what is counted."""
    blank = np.ones(table.size, dtype=bool)
    for name in set(table.header) - {TOTAL, *replicates_in(table)}:
        blank &= is_blank(table.columns[name])
    for name in table.cell_errors:
        blank &= ~table.has_error(name)
    totals = table.columns[TOTAL]
    wordy = ~flags(pc.match_substring_regex(totals, r"\d")) if is_text(totals) else is_blank(totals)
    return table.keeping(~(blank & wordy))
