"""Rows that repeat the header, as where files were joined or tables stand one below another."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError, counted
from steelyard.files.cleaning.values import flags, is_blank, is_text, parse_numbers, plain
from steelyard.files.formats.cell_texts import is_number
from steelyard.files.table import Table
from steelyard.methods.arrays import Mask


def is_unnamed(name: str) -> bool:
    return re.fullmatch(r"column_\d+", name) is not None


def holds_own_name(column: pa.Array, name: str) -> Mask:
    if is_text(column):
        return flags(pc.is_in(column, pa.array([name, f"{name} ", f" {name}", f"\ufeff{name}"])))
    is_numeric = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    if is_numeric and re.fullmatch(r"[0-9]{1,9}", name):
        return flags(pc.equal(column.cast(pa.float64(), safe=False), float(name)))
    return np.zeros(len(column), dtype=bool)


def _repeats(table: Table) -> Mask | None:
    """An answer may equal its column's name, as a ticked box does. Those columns prove nothing."""
    named = {name: column for name, column in table.columns.items() if not is_unnamed(name)}
    words = [name for name in named if not is_number(name)]
    found = np.full(table.size, bool(words))
    for name in named:
        if not found.any():
            return None
        found &= holds_own_name(named[name], name)
    for name in words if found.any() else ():
        others = plain(named[name].filter(~found)).drop_null()
        if len(others) and not parse_numbers(others)[1].any():
            return found
        if len(words) > 1 and len(others.unique()) > 1:
            return found
    return None


def without_repeated_headers(table: Table) -> Table:
    """A sample goes on below a header that follows at once. After a gap, it is another table."""
    if (found := _repeats(table)) is None:
        return table
    counts = np.sum([~is_blank(column) for column in table.columns.values()], axis=0)
    places = np.flatnonzero(found)
    for place in places[places > 0].tolist():
        if counts[place - 1] == 0 or (counts[place - 1] == 1 and counts[:place].max() > 1):
            full = int(np.flatnonzero(counts[:place] == counts[:place].max())[-1])
            last = (
                full + int(np.argmax(counts[full + 1 : place] <= 1)) if full + 1 < place else full
            )
            raise SteelyardError(
                f"{table.place(place)} is the header of a second table. Choose one table with "
                f"`rows`, such as `rows: [{table.row(0)}, {table.row(last)}]` for the first."
            )
    table.notes.append(f"{table.origin}: {counted(places.size, 'repeat')} of the header skipped.")
    return table.keeping(~found)
