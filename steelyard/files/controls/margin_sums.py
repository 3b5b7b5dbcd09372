"""Summing an agency's rows into margins, without counting a total beside its parts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from steelyard.errors import SteelyardError, figure, listing
from steelyard.files.controls.periods import period_of
from steelyard.methods.arrays import Vector
from steelyard.methods.calibration.controls import Control
from steelyard.methods.sampling.codes import names_a_total

_ROUNDING = 0.002
_CHANCE = 1e-3


def _total_among(sums: Vector) -> int | None:
    """The position of a value that is the sum of all the others, or of a run of them."""
    largest, size = int(sums.argmax()), sums.size
    gap = abs(2 * sums[largest] - sums.sum())
    tolerance = _ROUNDING if size > 3 else 1e-5
    if size > 2 and sums[largest] > 0 and gap <= tolerance * sums[largest]:
        return largest
    # A subtotal is believed only among numbers so long that they would not match by chance.
    unit = max(int(np.gcd.reduce(np.round(sums).astype(np.int64))), 1)
    if size < 4 or 8 * size * unit > _CHANCE * np.median(sums):
        return None
    running, places = np.cumulative_sum(sums, include_initial=True), np.arange(size)
    before, through = running[:-1], running[1:]
    # A run of two or more may follow the value, come before it, or repeat all that came before.
    for sought, follows in ((through + sums, True), (before - sums, False), (2 * through, True)):
        far_end = np.searchsorted(running, sought - unit).clip(max=size)
        length = far_end - (places + 1) if follows else places - far_end
        hits = (length >= 2) & (np.abs(running[far_end] - sought) <= unit)
        if hits.any():
            return int(hits.argmax())
    return None


def check_no_totals(rows: Sequence[Control], columns: Sequence[str]) -> None:
    """`columns` are those that are summed over."""
    for column in columns:
        sums: dict[tuple[str | None, str], float] = defaultdict(float)
        places: dict[tuple[str | None, str], str] = {}
        for row in rows:
            key = (row.of, row.categories.get(column, ""))
            sums[key] += row.total
            places.setdefault(key, row.place)
        for of in {of for of, _ in sums}:
            keys = [key for key in sums if key[0] == of]
            named = [key for key in keys if names_a_total(key[1]) and len(keys) > 1]
            position = _total_among(np.array([sums[key] for key in keys]))
            for key in named or ([] if position is None else [keys[position]]):
                raise SteelyardError(
                    f"{places[key]}: '{key[1]}' in column '{column}', {figure(sums[key])} in all, "
                    "looks like a total of other rows, which `sum_by` would count twice. Leave "
                    "totals out with `where` or, if there are none, add `no_totals: true`."
                )


def check_one_period(rows: Sequence[Control], columns: Sequence[str]) -> None:
    """The populations of several years or months must not be added together."""
    for column in columns:
        codes = sorted({row.categories[column] for row in rows if column in row.categories})
        if len(codes) > 1 and all(map(period_of, codes)):
            raise SteelyardError(
                f"{rows[0].place}: column '{column}' holds several periods, {listing(codes)}, "
                "which `sum_by` would add together. `rename` it to cycle or, if they are not "
                "periods, add `no_totals: true`."
            )


def summed(rows: Sequence[Control], margins: Sequence[Sequence[str]]) -> list[Control]:
    seen: dict[object, Control] = {}
    sums: dict[object, Control] = {}
    for row in rows:
        if np.isnan(row.total):
            raise SteelyardError(f"{row.place} has no total to sum. Leave it out with `where`.")
        if (twin := seen.setdefault((row.of, *row.categories.items()), row)) is not row:
            raise SteelyardError(
                f"{twin.place} and {row.place} have the same categories. Keep one."
            )
        for by in margins:
            if blank := [column for column in by if column not in row.categories]:
                raise SteelyardError(
                    f"{row.place} has no '{blank[0]}' to be summed by. Leave it out with `where`."
                )
            categories = {column: row.categories[column] for column in by}
            if known := sums.get(key := (row.of, *categories.items())):
                sums[key] = known.with_values(known.values + row.values)
            else:
                sums[key] = replace(row, categories=categories)
    return sorted(sums.values(), key=lambda control: list(control.categories))
