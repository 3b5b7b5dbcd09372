"""Giving each of a sample's columns its likeliest part in the recipe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from steelyard.files.cleaning.notation import settle
from steelyard.files.table import Table
from steelyard.schemas.sources import SourceSettings
from steelyard.survey.template import vocabulary
from steelyard.survey.template.analysis_columns import find_estimate, find_margins
from steelyard.survey.template.id_columns import find_id, is_called_id
from steelyard.survey.template.outcome_codes import find_status
from steelyard.survey.template.profiles import Profile
from steelyard.survey.template.replicate_series import Series, find_series
from steelyard.survey.template.sampling_columns import (
    called,
    households,
    is_frame_size,
    psus_in_stratum,
    strata_by_weight,
)
from steelyard.survey.template.weight_columns import find_probabilities, find_weights

_LONGEST_CONTROLS = 2_000


@dataclass
class Guess:
    columns: list[Profile] = field(default_factory=list)
    """Empty if nothing was found."""
    rivals: list[Profile] = field(default_factory=list)
    """Other columns that could be meant."""
    reason: str = ""
    """Given where no name or label spoke for it."""


@dataclass
class Guesses:
    """With no columns, this stands for a fixed-width file."""

    columns: list[Profile] = field(default_factory=list)
    id: Guess = field(default_factory=Guess)
    weight: Guess = field(default_factory=Guess)
    probabilities: list[Profile] = field(default_factory=list)
    strata: Guess = field(default_factory=Guess)
    psu: Guess = field(default_factory=Guess)
    frame_size: Guess = field(default_factory=Guess)
    has_lonely_psu: bool = False
    status: Profile | None = None
    series: list[Series] = field(default_factory=list)
    """The first is proposed."""
    margins: list[Profile] = field(default_factory=list)
    estimate: tuple[str, Profile] | None = None
    decimal_in_doubt: bool = False
    may_be_controls: bool = False


def _without(columns: Sequence[Profile], *taken: Sequence[Profile]) -> list[Profile]:
    excluded = {column for part in taken for column in part}
    return [column for column in columns if column not in excluded]


def _first_complete(candidates: list[Profile]) -> Guess:
    chosen = [column for column in candidates if column.complete][:1]
    return Guess(chosen, _without(candidates, chosen))


def _weight(columns: Sequence[Profile], series: Sequence[Series]) -> Guess:
    weights = find_weights(columns)
    if series and (replicated := series[0].weight):
        return Guess([replicated], _without(weights, [replicated]), "the replicates vary around it")
    return Guess(weights[:1], weights[1:])


def _guess_design(found: Guesses, free: list[Profile], size: int) -> None:
    weight = next(iter(found.weight.columns or found.probabilities), None)
    psus = called(vocabulary.PSU, free)
    strata = [
        column
        for column in called(vocabulary.STRATUM, free)
        if 2 * column.distinct <= size
        and (column not in psus or not vocabulary.PSU.fits(column.name))
    ]
    found.strata = _first_complete(strata)
    found.psu = _first_complete(_without(psus, found.strata.columns))
    found.id = Guess(find_id(free, [*found.strata.columns, *found.psu.columns]))
    if not found.psu.columns:
        homes = _without(households(free, found.id.columns, weight), found.strata.columns)
        shared = [c for c in free if is_called_id(c) and 1 < c.distinct < size]
        rivals = _without([*found.psu.rivals, *shared], homes, found.id.columns, strata)
        found.psu = Guess(homes, list(dict.fromkeys(rivals)), "it groups rows, as a household does")
    if weight and not strata:
        alike = strata_by_weight(_without(free, found.psu.columns), weight)
        found.strata = Guess(alike, reason="each category has a weight of its own")
    sampled = psus_in_stratum(found.strata.columns, found.psu.columns, size)
    sizes = [c for c in free if c.is_called(vocabulary.FRAME_SIZE) and c.numbers is not None]
    fitting = [
        column
        for column in sizes
        if any(is_frame_size(column, weight, sampled) for weight in found.weight.columns)
        and column.is_constant_within(found.strata.columns)
    ]
    found.frame_size = Guess(fitting[:1], _without(sizes, fitting[:1]), "the weight is N / n")
    lonely = sampled == 1
    if fitting:
        lonely &= fitting[0].known_numbers > 1
    found.has_lonely_psu = bool(lonely.any())


def _may_be_controls(found: Guesses, size: int) -> bool:
    """Short, with no id, and with categories but for one column of amounts that all differ."""
    if found.id.columns or size > _LONGEST_CONTROLS or len(found.columns) < 2:
        return False
    *categories, last = found.columns
    return (
        last.unique
        and last.numbers is not None
        and all(2 * column.distinct <= size and not column.fractional for column in categories)
        and (bool(found.weight.columns) or last.is_called(vocabulary.TOTAL))
    )


def guess(table: Table, labels: Mapping[str, str]) -> Guesses:
    found = Guesses([Profile(table, name, labels.get(name, "")) for name in table.columns])
    found.series = find_series(found.columns)
    free = _without(found.columns, *(series.columns for series in found.series))
    found.weight = _weight(free, found.series)
    probabilities = find_probabilities(free)
    if not found.weight.columns:
        found.probabilities = probabilities
    replicated = [series.weight for series in found.series if series.weight]
    free = _without(free, found.weight.columns, found.weight.rivals, replicated, probabilities)
    _guess_design(found, free, table.size)
    free = _without(free, found.id.columns, found.psu.columns)
    found.status = find_status(_without(free, found.strata.columns))
    free = [column for column in free if column is not found.status]
    # Supplied replicates come with weights that their producer has calibrated.
    found.margins = [] if found.series else find_margins(free)
    strata, psu = found.strata.columns, found.psu.columns
    free = _without(free, strata, found.margins)
    found.estimate = find_estimate(free, [strata, [*strata, *psu]])
    numeric = [*found.weight.columns, *found.probabilities]
    if found.estimate and found.estimate[0] == "mean":
        numeric.append(found.estimate[1])
    notation = settle(table, {column.name: column.values for column in numeric}, SourceSettings())
    found.decimal_in_doubt = notation.doubt is not None
    found.may_be_controls = _may_be_controls(found, table.size)
    return found
