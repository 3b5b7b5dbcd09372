"""Choosing margins to calibrate to, and a first thing to estimate."""

from collections.abc import Sequence

from steelyard.survey.template import vocabulary
from steelyard.survey.template.id_columns import is_called_id
from steelyard.survey.template.profiles import Profile, count_cells
from steelyard.survey.template.vocabulary import words

_MOST_CODES, _FEW_CODES = 60, 20
_LEAST_IN_CATEGORY = 5
_SEXES = ({"female", "male"}, {"f", "m"}, {"men", "women"}, {"man", "woman"})
_DESIGN_TERMS = (
    vocabulary.WEIGHT,
    vocabulary.WEIGHT_SYMBOL,
    vocabulary.REPLICATE,
    vocabulary.PROBABILITY,
    vocabulary.FRAME_SIZE,
    vocabulary.STRATUM,
    vocabulary.PSU,
    vocabulary.LINE,
    vocabulary.NUMBERING,
    vocabulary.STATUS,
)


def _is_sex(column: Profile) -> bool:
    return column.distinct <= 4 and (
        column.is_called(vocabulary.SEX) or set(map(words, column.meanings.values())) in _SEXES
    )


def find_margins(columns: Sequence[Profile]) -> list[Profile]:
    """Sex, age group and area, whose totals a population is likely to have."""
    coded = [
        column
        for column in columns
        if 1 < column.distinct <= min(_MOST_CODES, column.table.size / _LEAST_IN_CATEGORY)
        and column.complete
        and not column.fractional
    ]
    sexes = [column for column in coded if _is_sex(column)]
    ages = [column for column in coded if _is_age_group(column)]
    areas = [column for column in coded if column.is_called(vocabulary.AREA)]
    return list(dict.fromkeys([*sexes[:1], *ages[:1], *areas[:1]]))


def _is_age_group(column: Profile) -> bool:
    is_grouped = column.distinct <= _FEW_CODES // 2 or column.numbers is None
    return is_grouped and column.is_called(vocabulary.AGE)


def _describes_design(column: Profile, design: Sequence[Sequence[Profile]]) -> bool:
    if column.is_called(*_DESIGN_TERMS) or is_called_id(column):
        return True
    if column.fractional:
        return False
    is_serial = column.numbers is not None and column.ascending and column.distinct > _FEW_CODES
    return is_serial or any(
        count_cells(crossing) == column.distinct < column.table.size
        and column.is_constant_within(crossing)
        for crossing in design
    )


def find_estimate(
    columns: Sequence[Profile], design: Sequence[Sequence[Profile]]
) -> tuple[str, Profile] | None:
    """The mean of an amount, or else the proportions of a category.

    `design` holds the crossings that make the strata and the PSUs, which a column may repeat.
    """
    varied = [c for c in columns if c.distinct > 1 and not c.is_called(vocabulary.PERIOD)]
    numeric = [column for column in varied if column.numbers is not None]
    amounts = [c for c in numeric if c.fractional or c.distinct > _MOST_CODES]
    counts = [c for c in numeric if c.name not in c.table.value_labels and c.distinct > 6]
    categories = [c for c in varied if c.distinct <= _FEW_CODES and not c.unique]
    for statistic, among in (("mean", amounts), ("mean", counts), ("proportion", categories)):
        for column in among:
            if not _describes_design(column, design):
                return statistic, column
    return None
