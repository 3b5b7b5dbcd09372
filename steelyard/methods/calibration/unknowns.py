"""Calibrating when a margin has a category for 'unknown' (Kim, section 3.4)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Mask
from steelyard.methods.calibration.controls import Control, values_of
from steelyard.methods.sampling.codes import folded
from steelyard.methods.sampling.units import Units


def unknown_units(units: Units, columns: Sequence[str], label: str) -> Mask:
    found = np.zeros(len(units), dtype=bool)
    for categories in map(units.categories, columns):
        if (position := categories.find([label])[0]) is not None:
            found |= categories.codes == position
    return found


def has_unknown(control: Control, label: str) -> bool:
    return folded(label) in map(folded, control.categories.values())


def with_one_name(rows: Sequence[Control], units: Units, label: str) -> list[Control]:
    """The rows, with the unknown category called `label` where they use its code or value label."""

    def name(column: str, code: str) -> str:
        categories = units.categories(column)
        if not categories.value_labels:
            return code
        same = folded(categories.code_for(code)) == folded(categories.code_for(label))
        return label if same else code

    renamed = [
        replace(r, categories={c: name(c, v) for c, v in r.categories.items()}) for r in rows
    ]
    seen: dict[object, Control] = {}
    for row in (row for row in renamed if has_unknown(row, label)):
        first = seen.setdefault(frozenset(row.categories.items()), row)
        if first is not row:
            raise SteelyardError(
                f"Control {row.label} is given twice ({first.place} and {row.place}). Keep one."
            )
    return renamed


def spread(rows: Sequence[Control], label: str, user: str) -> list[Control]:
    """Share each unknown's total, in proportion, among the rows that agree on what is known."""
    known = [row for row in rows if not has_unknown(row, label)]
    if not known:
        raise SteelyardError(f"{user}: control {rows[0].label} has no known category to go to.")
    totals = values_of([*known, *rows])[: len(known)]
    added = np.zeros_like(totals)
    for row in (row for row in rows if has_unknown(row, label) and row.total != 0):
        fixed = {c: folded(v) for c, v in row.categories.items() if folded(v) != folded(label)}
        takers = [all(folded(k.categories[c]) == v for c, v in fixed.items()) for k in known]
        shares = np.where(np.array(takers)[:, None], np.nan_to_num(totals), 0)
        if not (
            shares.sum(axis=0).min() > 0 and shares[:, 0].min() >= 0 and (row.total > 0 or row.of)
        ):
            raise SteelyardError(
                f"{user}: control {row.label} ({row.place}) cannot be shared out. It needs a "
                "total, and known categories with totals above 0 to go to."
            )
        added += row.values * shares / shares.sum(axis=0)
    return [row.with_values(t) for row, t in zip(known, totals + added, strict=True)]
