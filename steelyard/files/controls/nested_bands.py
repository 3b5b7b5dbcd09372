"""Bands that lie within others, as `80+` does in `65+`, and must not be added to them."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.bands import Band, band_of
from steelyard.methods.calibration.controls import Control


def _bands(labels: Collection[str]) -> dict[str, Band]:
    """Empty without an open end among them, since codes such as 1-2 and 1-3 are no bands."""
    found = {label: band for label in labels if not label.isdigit() and (band := band_of(label))}
    return found if any(math.isinf(band.high - band.low) for band in found.values()) else {}


def _nested(labels: Collection[str], bands: Mapping[str, Band]) -> tuple[str, str] | None:
    """A band, and a label within it. A lone number there may be a code, such as 999."""
    own = [label for label in labels if label in bands]
    own.sort(key=lambda label: (bands[label].low, -bands[label].high))
    for outer, inner in pairwise(own):
        if bands[inner].high <= bands[outer].high:
            return outer, inner
    for outer in own:
        low, high = bands[outer].low, bands[outer].high
        for pair in ((low, low + 1), (high, high - 1)) if high - low > 1 else ():
            if all(f"{value:g}" in labels for value in pair):
                return outer, f"{pair[1]:g}"
    return None


def _holds_figures(rows: Sequence[Control], column: str) -> bool:
    """Another year's counts differ in each row, and would set every row apart."""
    codes = {row.categories.get(column, "") for row in rows}
    is_numbers = 2 * sum(not any(map(str.isalpha, code)) for code in codes) > len(codes)
    return is_numbers and 4 * len(codes) > 3 * len({row.place for row in rows})


def check_no_nested_bands(rows: Sequence[Control], columns: Sequence[str]) -> None:
    """`columns` are those that are summed over. Each part of a table may have its own bands."""
    for column in columns:
        if not (bands := _bands({row.categories.get(column, "") for row in rows})):
            continue
        names = {name for row in rows for name in row.categories} - {column}
        others = [name for name in names if not _holds_figures(rows, name)]
        parts: dict[object, dict[str, Control]] = defaultdict(dict)
        for row in rows:
            if row.total:
                key = (row.of, *map(row.categories.get, others))
                parts[key].setdefault(row.categories.get(column, ""), row)
        for part in parts.values():
            if pair := _nested(part, bands):
                raise SteelyardError(
                    f"{part[pair[0]].place}: '{pair[0]}' in column '{column}' includes "
                    f"'{pair[1]}', so it looks like a total of rows that `sum_by` would count "
                    "twice. Leave one out with `where` or, if they do not overlap, add "
                    "`no_totals: true`."
                )
