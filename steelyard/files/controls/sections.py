"""Tables one below another, which must not be added together or taken for one."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from steelyard.errors import SteelyardError, listing
from steelyard.files.cleaning.values import flags, is_blank, is_text
from steelyard.files.formats.cell_texts import is_word
from steelyard.files.formats.repeated_headers import holds_own_name, is_unnamed
from steelyard.files.table import Table
from steelyard.methods.arrays import Index, Mask
from steelyard.methods.calibration.controls import Control

_ROUNDING, _ROUNDING_OF_TWO = 0.002, 1e-4
_OR_PARTS = "If they are parts of one population for `sum_by` to add, give `no_totals: true`."


@dataclass
class Sections:
    """The runs of rows with totals, between blank rows, titles and headers."""

    origin: str
    firsts: Index
    lasts: Index
    """The numbers of each run's first and last rows."""
    headers: Mask
    """The table's rows that repeat the heading of its totals."""
    other_headers: Index
    """The numbers of those that head a different table, as their first words show."""

    def of(self, rows: Sequence[int]) -> list[int]:
        return (np.searchsorted(self.firsts, rows, side="right") - 1).tolist()

    def advice(self, sections: Sequence[int] | None = None) -> str:
        sections = range(self.firsts.size) if sections is None else sections
        ends = [(self.firsts[section], self.lasts[section]) for section in sections]
        longer = [pair for pair in ends if pair[0] < pair[1]] or ends
        choices = listing([f"`rows: [{first}, {last}]`" for first, last in longer], limit=4)
        return f"{self.origin} holds several tables, one below another. Choose one: {choices}."


def find_sections(table: Table, totals: Sequence[int]) -> Sections:
    """`totals` are the positions of the columns of totals, in the table as it was read."""
    rows, columns = table.row_numbers(), [table.columns[table.header[p]] for p in totals]
    no_total = np.ones(table.size, dtype=bool)
    for column in columns:
        words = is_text(column) and flags(pc.match_substring_regex(column, r"^\P{N}*\pL{3}"))
        no_total &= is_blank(column) | words
    headers = holds_own_name(columns[0], table.header[totals[0]])
    same = np.ones((1, table.size), dtype=bool)
    if headers.any():
        named = [name for name in table.header if not is_unnamed(name)]
        same = np.array([holds_own_name(table.columns[name], name) for name in named], ndmin=2)
    if not is_word(table.header[totals[0]]):
        # A total may happen to equal the year above it.
        set_apart = (np.diff(rows, prepend=rows[:1]) > 1) | np.r_[False, no_total][:-1]
        headers = headers & ((same.sum(axis=0) > 1) | (set_apart & (len(same) <= 2)))
    data = rows[~(no_total | headers)]
    firsts, lasts = data[np.diff(data, prepend=-1) > 1], data[np.diff(data, append=-1) != 1]
    return Sections(table.origin, firsts, lasts, headers, rows[headers & ~same.all(axis=0)])


def _labelling(
    controls: Sequence[Control], columns: Sequence[str], used: Sequence[str]
) -> list[str]:
    """Not those of other figures, which differ from table to table and would hide a repeat."""
    labelling = []
    for name in columns:
        cells = {(c.place, c.categories.get(name, "")) for c in controls}
        codes = {code for _, code in cells}
        is_figures = 2 * len(codes) > len(cells) and 2 * sum(map(is_word, codes)) < len(codes)
        if name in used or name == columns[0] or not is_figures:
            labelling.append(name)
    return labelling


def _repeated(by_section: Mapping[int, list[tuple[object, ...]]]) -> bool:
    """Whether most of a section's rows have the labels of earlier sections' rows."""
    if any(len(set(keys)) < len(keys) for keys in by_section.values()):
        return False
    seen: set[tuple[object, ...]] = set()
    for keys in by_section.values():
        if 2 * len(seen.intersection(keys)) > min(len(keys), len(seen)):
            return True
        seen.update(keys)
    return False


def check_one_table(
    sections: Sections,
    controls: Sequence[Control],
    rows: Sequence[int],
    columns: Sequence[str],
    used: Sequence[str],
    covering: Mapping[int, tuple[object, ...]],
) -> None:
    """`rows` are the controls' numbers, and `covering` has the labels written once above a row."""
    places = sections.of(rows)
    spanned = sorted(s for s in set(places) if s >= 0 and sections.firsts[s] < sections.lasts[s])
    if len(spanned) < 2:
        return
    labelling = _labelling(controls, columns, used)
    keys: dict[int, list[tuple[object, ...]]] = {section: [] for section in spanned}
    for control, row, section in zip(controls, rows, places, strict=True):
        if section in keys and not np.isnan(control.total):
            labels = map(control.categories.get, labelling)
            keys[section].append((control.of, *labels, *covering.get(row, ())))
    if _repeated(keys):
        raise SteelyardError(f"{sections.advice(spanned)} {_OR_PARTS}")


def check_not_added(
    sections: Sections, controls: Sequence[Control], rows: Sequence[int], by: Sequence[str]
) -> None:
    """Tables that divide one population in different ways share no labels, but have one sum."""
    places = sections.of(rows)
    if len(spanned := sorted(set(places))) < 2:
        return
    sums: dict[object, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for control, section in zip(controls, places, strict=True):
        sums[control.of, *map(control.categories.get, by)][section] += control.total
    if any(len(parts) < len(spanned) for parts in sums.values()):
        return
    table = np.array([list(parts.values()) for parts in sums.values()])
    tolerance = _ROUNDING if len(spanned) > 2 else _ROUNDING_OF_TWO
    are_long = (sections.firsts[spanned] < sections.lasts[spanned]).all()
    are_equal = are_long and (np.ptp(table, axis=1) <= tolerance * table.max(axis=1)).all()
    between = (min(rows) < sections.other_headers) & (sections.other_headers < max(rows))
    if are_equal or between.any():
        raise SteelyardError(f"{sections.advice(spanned)} {_OR_PARTS}")
