"""Labels that are written once, above the blank cells that they cover."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from steelyard.files.cleaning.values import is_blank, parse_numbers, plain, to_codes
from steelyard.files.controls.total_columns import OF
from steelyard.files.table import Table
from steelyard.methods.arrays import Index, Mask, Vector, combine
from steelyard.methods.sampling.codes import names_a_total

_ROUNDING, _MANY, _NEARLY_ALL = 0.002, 0.2, 0.8


def _last_at_or_above(marked: Mask) -> Index:
    """For each row, the nearest marked one; -1 above the first."""
    return np.maximum.accumulate(np.where(marked, np.arange(marked.size), -1))


def filled_down(table: Table, names: Sequence[str]) -> Table:
    """A label stops at the next one, and at a new label in a filled column to its left."""
    columns, starts = dict(table.columns), np.zeros(table.size, dtype=bool)
    for name in (name for name in table.header if name in names):
        # An error value is a label that could not be worked out, so the one above stops there.
        starts = starts | ~is_blank(columns[name]) | table.has_error(name)
        source = _last_at_or_above(starts)
        columns[name] = columns[name].take(pa.array(source, mask=source < 0))
    return replace(table, columns=columns)


def without_lone_labels(table: Table, names: Sequence[str]) -> Table:
    """A row that holds nothing but the label has done its work once that is filled down."""
    others = [name for name in table.header if name not in names]
    used = [~is_blank(table.columns[name]) | table.has_error(name) for name in others]
    return table.keeping(np.any(used, axis=0)) if used else table


def _codes(column: pa.Array) -> Index:
    return np.asarray(to_codes(column).indices.fill_null(-1))


def _heads_are_totals(table: Table, others: Sequence[str], heads: Index, totals: Vector) -> bool:
    """A labelled row may be the total of the blank ones below it, and then speaks for them all."""
    for name in others:
        labels = table.columns[name].take(heads).to_pylist()
        if all(isinstance(label, str) and names_a_total(label) for label in labels):
            return True
    first = totals[heads]
    rest = np.add.reduceat(totals, heads) - first
    return bool(np.all(np.abs(first - rest) <= _ROUNDING * np.abs(first)))


def _would_repeat_rows(table: Table, name: str, others: Iterable[Index]) -> bool:
    """Filled down, the rows of another margin would be the twins of labelled rows."""
    labelled = ~is_blank(table.columns[name])
    codes = [_codes(filled_down(table, [name]).columns[name]), *others]
    keys = combine([column + 1 for column in codes], table.size)
    return bool(np.isin(keys[~labelled], keys[labelled]).mean() >= _MANY)


def _is_written_once(table: Table, name: str, stub: Sequence[str], totals: Vector) -> bool:
    """Blanks also mark the rows of other margins, but those do not alternate with the labels."""
    labelled = ~is_blank(table.columns[name])
    heads = np.flatnonzero(labelled)
    followed = heads[np.diff(heads, append=table.size) > 1]
    if not followed.size:
        return False
    blanks = table.size - heads[0] - heads.size
    if 2 * followed.size <= heads.size and (followed.size < 2 or blanks <= heads.size):
        return False
    if 2 * np.sum(np.diff(_codes(table.columns[name].take(heads))) == 0) >= heads.size:
        return False
    others = {other: _codes(table.columns[other]) for other in stub if other != name}
    head = _last_at_or_above(labelled)
    below = np.flatnonzero(~labelled & (head >= 0))
    if any(np.mean((c[head[below]] < 0) & (c[below] >= 0)) > _MANY for c in others.values()):
        return False
    inner = [others[other] for other in stub[stub.index(name) + 1 :]]
    goes_on = [c[followed + 1] != c[followed] for c in inner if np.mean(c >= 0) >= _NEARLY_ALL]
    if not goes_on or 2 * np.any(goes_on, axis=0).sum() <= followed.size:
        return False
    if _would_repeat_rows(table, name, others.values()):
        return False
    return not _heads_are_totals(table, list(others), heads, totals)


def written_once(table: Table, total: str) -> list[str]:
    """The columns of labels, left of the totals, that seem to be written so."""
    stub = [name for name in table.header[: table.header.index(total)] if name != OF]
    if not (gapped := [name for name in stub if is_blank(table.columns[name]).any()]):
        return []
    columns = {name: plain(table.columns[name]) for name in [*stub, total]}
    rows = replace(table, columns=columns).keeping(~is_blank(columns[total]))
    totals = parse_numbers(rows.columns[total])[0]
    return [name for name in gapped if _is_written_once(rows, name, stub, totals)]
