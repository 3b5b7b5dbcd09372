"""Finding the strata, the PSUs and the size of the frame."""

from collections.abc import Sequence

import numpy as np

from steelyard.methods.arrays import Index
from steelyard.survey.template import vocabulary
from steelyard.survey.template.profiles import Profile, cells, count_cells
from steelyard.survey.template.vocabulary import Term

_LEAST_HOUSEHOLDS, _HOUSEHOLD_SIZES = 30, (1.2, 10)
_LEAST_STRATUM = 5


def called(term: Term, columns: Sequence[Profile]) -> list[Profile]:
    """Columns of codes that go by the term, those made for variance estimation first."""
    other_roles = (vocabulary.FRAME_SIZE, vocabulary.PROBABILITY)
    found = [
        column
        for column in columns
        if column.is_called(term)
        and not any(role.fits(column.name) for role in other_roles)
        and column.distinct > 1
        and not column.fractional
    ]
    return sorted(
        found,
        key=lambda c: (c.complete, term.fits(c.name), c.is_called(vocabulary.FOR_VARIANCE)),
        reverse=True,
    )


def strata_by_weight(columns: Sequence[Profile], weight: Profile) -> list[Profile]:
    """A column with one category for each value of the weight."""
    if not 1 < weight.distinct <= weight.table.size / _LEAST_STRATUM:
        return []
    alike = (
        column
        for column in columns
        if column.distinct == weight.distinct
        and column.complete
        and not column.fractional
        and not column.is_called(vocabulary.FRAME_SIZE, vocabulary.WEIGHT)
        and weight.is_constant_within([column])
    )
    return [column] if (column := next(alike, None)) else []


def households(
    columns: Sequence[Profile], ids: Sequence[Profile], weight: Profile | None
) -> list[Profile]:
    """The id less its last part; a household's id; or short runs of rows that share a weight."""
    wider = [column for column in ids[:-1] if not column.is_called(vocabulary.PERIOD)]
    if wider and count_cells(wider) > 1:
        return wider
    repeated = [c for c in columns if c.complete and 1 < c.distinct < c.table.size]
    least, most = _HOUSEHOLD_SIZES
    for column in repeated:
        if column.is_called(vocabulary.HOUSEHOLD) and column.table.size <= most * column.distinct:
            return [column]
    if weight is None or weight.distinct == 1:
        return []
    for column in repeated:
        if (
            column.distinct >= _LEAST_HOUSEHOLDS
            and least <= column.table.size / column.distinct <= most
            and column.runs == column.distinct
            and not column.fractional
            and weight.is_constant_within([column])
        ):
            return [column]
    return []


def psus_in_stratum(strata: Sequence[Profile], psu: Sequence[Profile], size: int) -> Index:
    """For each row, the number of PSUs in its stratum."""
    stratum = cells(strata, size)
    units = cells([*strata, *psu], size) if psu else np.arange(size)
    first_rows = np.unique(units, return_index=True)[1]
    return np.bincount(stratum[first_rows])[stratum]


def is_frame_size(column: Profile, weight: Profile, sampled: Index) -> bool:
    """The weight is N / n."""
    sizes, weights = column.known_numbers, weight.known_numbers
    if not sizes.size == weights.size == sampled.size or (sizes < sampled).any():
        return False
    return bool(np.allclose(sizes / sampled, weights, rtol=1e-3))
