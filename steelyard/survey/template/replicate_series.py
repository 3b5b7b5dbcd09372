"""Recognising numbered columns as supplied replicates, and the weight that they replicate."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from steelyard.methods.arrays import Vector
from steelyard.survey.template import vocabulary
from steelyard.survey.template.profiles import Profile

# Fewer than this could be the weights of a panel's waves; or, with no telling name, of months.
_LEAST_WEIGHTS, _LEAST_UNNAMED = 8, 16
_RATING_SCALE = 12
_YEAR_DIGITS = 4
_SUMS_DIFFER, _ROWS_DIFFER = 0.25, 0.25


@dataclass(frozen=True)
class Series:
    columns: list[Profile]
    pattern: str | None
    """Such as rep{n:03}. None if no pattern gives the names from 1 onwards."""
    weight: Profile | None
    """The column around which they vary."""
    factors: bool


def _numbered(columns: Sequence[Profile]) -> list[dict[int, Profile]]:
    """Sets of columns whose names differ in one number only."""
    sets: dict[tuple[str, str], dict[int, Profile]] = defaultdict(dict)
    for column in columns:
        name = column.name.casefold()
        for digits in re.finditer(r"[0-9]+", name):
            # The weight's own name may end in digits, as V1028 does in V1028001.
            widths = (2, 3) if len(digits[0]) > _YEAR_DIGITS else (len(digits[0]),)
            for width in widths:
                start, end = digits.end() - width, digits.end()
                sets[name[:start], name[end:]][int(name[start:end])] = column
    # Number 0 is the full sample's weight.
    return [{n: found[n] for n in sorted(found) if n} for found in sets.values()]


def _pattern(columns: Sequence[Profile]) -> str | None:
    first, wanted = columns[0].name, [column.name.casefold() for column in columns]
    for one in re.finditer(r"0{0,8}1", first):
        before, after, width = first[: one.start()], first[one.end() :], len(one[0])
        made = [f"{before}{n:0{width}}{after}".casefold() for n in range(1, len(columns) + 1)]
        if made == wanted:
            return before + ("{n}" if width == 1 else f"{{n:0{width}}}") + after
    return None


def _distance(means: Vector, weights: Vector) -> float:
    """How far the units' means over the replicates lie from their weights, relatively."""
    weights = np.nan_to_num(weights)
    total = np.abs(weights).sum()
    return float(np.abs(means - weights).sum() / total) if total else np.inf


def _is_called_weight(column: Profile) -> bool:
    return column.is_called(vocabulary.WEIGHT, vocabulary.WEIGHT_SYMBOL)


def _nearest(means: Vector, columns: Sequence[Profile], limit: float) -> Profile | None:
    """A column that is not called a weight must be nearer to count."""
    distances = {c: _distance(means, c.numbers) for c in columns if c.numbers is not None}
    near = [
        column
        for column, distance in distances.items()
        if distance < (limit if _is_called_weight(column) else min(limit, _ROWS_DIFFER))
    ]
    return min(near, key=lambda c: (distances[c], not _is_called_weight(c)), default=None)


def _as_series(members: list[Profile], others: list[Profile]) -> Series | None:
    first, count = members[0], len(members)
    called_replicate = first.is_called(vocabulary.REPLICATE)
    called_weight = _is_called_weight(first)
    named = called_replicate or (called_weight and count >= _LEAST_WEIGHTS)
    if not named and (count < _LEAST_UNNAMED or first.distinct <= _RATING_SCALE):
        return None
    if not called_replicate and first.is_called(vocabulary.BODY_WEIGHT):
        return None
    numbers = [column.numbers for column in members if column.numbers is not None]
    if len(numbers) < count:
        return None
    sums = np.array([np.nansum(values) for values in numbers])
    if sums.min() <= 0:
        return None
    means = np.zeros(first.table.size)
    for values in numbers:
        means += np.nan_to_num(values) / count
    # The mean of a few replicates can lie far from the weight.
    limit = max(_ROWS_DIFFER, 1.5 / np.sqrt(count)) if named else _ROWS_DIFFER / 2
    weight = _nearest(means, others, limit)
    factors = named and _distance(means, np.ones(means.size)) < limit
    if factors and weight and weight.distinct > 1 and _is_called_weight(weight):
        # Weights with a mean of 1 lie near 1 too.
        to_weight = _distance(means, np.asarray(weight.numbers))
        factors = _distance(means, np.ones(means.size)) < to_weight
    if factors:
        weight = None
    sums_agree = sums.std() < _SUMS_DIFFER * sums.mean()
    many = count >= _LEAST_WEIGHTS
    if called_replicate and (called_weight or many):
        plausible = bool(weight or factors or called_weight or first.distinct > _RATING_SCALE)
    elif called_weight:
        plausible = sums_agree and bool(weight or factors or count >= _LEAST_UNNAMED)
    else:
        plausible = sums_agree and bool(factors or (weight and (many or _is_called_weight(weight))))
    return Series(members, _pattern(members), weight, factors) if plausible else None


def find_series(columns: Sequence[Profile]) -> list[Series]:
    """Every set of replicates, those whose weight is in the file first."""
    found: list[Series] = []
    free = list(columns)
    for numbered in sorted(_numbered(columns), key=len, reverse=True):
        members = list(numbered.values())
        if len(members) < 2 or not set(members) <= set(free):
            continue
        # Years, and the numbers of questions, do not run from 1 with at most a few gaps.
        if max(numbered) > 1.1 * len(members) + 1:
            continue
        others = [column for column in free if column not in members]
        if series := _as_series(members, others):
            found.append(series)
            free = others
    return sorted(found, key=lambda series: series.weight is None)
