"""Finding the column, or the columns together, that tell the units apart."""

from collections.abc import Sequence

from steelyard.survey.template import vocabulary
from steelyard.survey.template.profiles import Profile, count_cells

_MANY_CODES = 20


def is_called_id(column: Profile) -> bool:
    if column.is_called(vocabulary.ID, vocabulary.HOUSEHOLD):
        return True
    return (
        column.is_called(vocabulary.ID_ENDING)
        and not column.fractional
        and (column.unique or column.distinct > _MANY_CODES)
    )


def _looks_like_id(column: Profile, is_first: bool) -> bool:
    """Amounts can all differ too, but they are not in order, and not codes of one length."""
    if column.fractional:
        return False
    if column.numbers is None:
        return not any(" " in code for code in column.codes)
    one_length = len(set(map(len, column.codes))) == 1
    return column.ascending or (is_first and (one_length or column.distinct > 10 * _MANY_CODES))


def _several(columns: Sequence[Profile], design: Sequence[Profile]) -> list[Profile]:
    """Such as a household and a line. Parts that are not needed go, the least likely first."""
    parts = [c for c in columns if c.is_called(vocabulary.LINE) or is_called_id(c)]
    parts = [column for column in parts if column.complete and not column.fractional]
    if not parts:
        return []
    periods = [c for c in columns if c.is_called(vocabulary.PERIOD) and c.complete]
    kept, size = list(dict.fromkeys([*parts, *design, *periods])), parts[0].table.size
    if count_cells(kept) < size:
        return []
    for column in reversed(kept.copy()):
        rest = [other for other in kept if other is not column]
        if rest and count_cells(rest) == size:
            kept = rest
    # From the widest to the narrowest, so that all but the last name a cluster.
    return sorted(kept, key=lambda c: (c.is_called(vocabulary.LINE), c in parts, columns.index(c)))


def find_id(columns: Sequence[Profile], design: Sequence[Profile]) -> list[Profile]:
    """`design` holds the strata and PSUs, within which units may be numbered afresh."""
    for term in (vocabulary.ID, vocabulary.HOUSEHOLD, vocabulary.ID_ENDING, vocabulary.LINE):
        for column in columns:
            if column.is_called(term) and column.unique and not column.fractional:
                return [column]
    if several := _several(columns, design):
        return several
    return [c for c in columns if c.unique and _looks_like_id(c, c is columns[0])][:1]
