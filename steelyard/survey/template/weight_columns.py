"""Finding the base weight, or the selection probabilities."""

from collections.abc import Sequence

import numpy as np

from steelyard.survey.template import vocabulary
from steelyard.survey.template.profiles import Profile
from steelyard.survey.template.vocabulary import words

_PLAIN = ("weight", "wt", "wgt", "peso", "poids", "gewicht")
_HEAVIEST = 700
_MISSING_CODES = 3


def _is_a_mass(column: Profile, beside_height: bool) -> bool:
    if column.is_called(vocabulary.BODY_WEIGHT):
        return True
    unqualified = words(column.name) in _PLAIN and len(words(column.label).split()) < 2
    numbers = column.known_numbers
    in_range = bool(np.median(numbers) > 2 and numbers.max() < _HEAVIEST)
    return beside_height and unqualified and in_range


def _could_weight(column: Profile) -> bool:
    numbers = column.known_numbers
    # A few negative values are codes for no weight.
    if not (numbers > 0).any() or np.unique(numbers[numbers < 0]).size > _MISSING_CODES:
        return False
    # Answers to questions about weight are small whole codes, often with labels.
    labelled = len(column.table.value_labels.get(column.name, ())) >= max(column.distinct, 2)
    return not (labelled or column.codes == ["0", "1"])


def _rank(column: Profile) -> tuple[bool, bool, bool, int]:
    return (
        column.is_called(vocabulary.WEIGHT),
        column.is_called(vocabulary.BASE_WEIGHT),
        column.is_called(vocabulary.MAIN_WEIGHT),
        int(np.count_nonzero(column.known_numbers > 0)),
    )


def find_weights(columns: Sequence[Profile]) -> list[Profile]:
    """The likeliest first: a base weight, then a final one, then the one that most units have."""
    beside_height = any(column.is_called(vocabulary.HEIGHT) for column in columns)
    found = [
        column
        for column in columns
        if column.is_called(vocabulary.WEIGHT, vocabulary.WEIGHT_SYMBOL)
        and _could_weight(column)
        and not _is_a_mass(column, beside_height)
    ]
    # A letter or two says little, so the values must look like weights as well.
    found = [
        column
        for column in found
        if column.is_called(vocabulary.WEIGHT)
        or (column.complete and (column.fractional or words(column.name) == "w"))
    ]
    return sorted(found, key=_rank, reverse=True)


def find_probabilities(columns: Sequence[Profile]) -> list[Profile]:
    """If one is the product of the others, that one alone."""
    found = [
        column
        for column in columns
        if column.is_called(vocabulary.PROBABILITY)
        and column.known_numbers.size == column.table.size
        and ((column.known_numbers > 0) & (column.known_numbers <= 1)).all()
    ]
    for column in found if len(found) > 2 else ():
        product = np.prod([other.known_numbers for other in found if other is not column], axis=0)
        if np.allclose(column.known_numbers, product, rtol=1e-3, atol=0):
            return [column]
    return found
