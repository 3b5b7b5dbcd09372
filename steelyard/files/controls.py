"""Control totals from a table with one row a control."""

import numpy as np

from steelyard.errors import MissingInput, SteelyardError, listing, suggestion
from steelyard.files.table import Table, find_column
from steelyard.files.values import label_of, plain, to_numbers
from steelyard.methods.controls import Control

TOTAL, OF, CYCLE = "total", "of", "cycle"


def read_controls(table: Table, cycle: str) -> list[Control]:
    """The cycle's rows. A row with a blank `cycle` holds for every cycle."""
    if find_column(TOTAL, table.header, table.origin) is None:
        raise SteelyardError(
            f"{table.origin} has no column '{TOTAL}'. It has: {listing(table.header, limit=12)}."
            + suggestion(TOTAL, table.header)
        )
    columns = {name: plain(column) for name, column in table.columns.items()}
    totals = to_numbers(table, TOTAL, columns.pop(TOTAL))
    texts = {
        name: [None if value is None else label_of(value) for value in column.to_pylist()]
        for name, column in columns.items()
    }
    blank = [None] * table.size
    cycles, summed = texts.pop(CYCLE, blank), texts.pop(OF, blank)
    if any(cycles) and cycle not in cycles:
        held = sorted({name for name in cycles if name})
        raise MissingInput(f"{table.origin} has no rows for cycle {cycle}, only {listing(held)}.")
    controls = []
    for row in range(table.size):
        categories = {name: code for name, codes in texts.items() if (code := codes[row])}
        if cycles[row] in (None, cycle) and (categories or not np.isnan(totals[row])):
            controls.append(Control(categories, summed[row], float(totals[row]), table.place(row)))
    return controls
