"""Following the units of a panel from the cycle before into this one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError, counted, listing
from steelyard.files.cleaning.columns import Columns
from steelyard.files.cleaning.expressions import columns_in
from steelyard.files.cleaning.matching import find_rows, repeated_rows
from steelyard.files.cleaning.sample import Sample
from steelyard.files.cleaning.values import in_natural_order, plain
from steelyard.files.table import Table, find_column
from steelyard.methods.arrays import Index, representatives
from steelyard.methods.engine.chain import Chain
from steelyard.methods.panel.handover import linked_code, linked_number
from steelyard.methods.replicates.bootstrap import DEFAULT_COUNT
from steelyard.methods.replicates.carried_draws import EarlierDraws
from steelyard.methods.sampling.design import Design
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.sources import SourceSettings
from steelyard.survey.weighting import Weighting

_LEAST_IN_PLACE = 0.5


def _sample_of(chain: Chain) -> Sample:
    assert isinstance(chain.units, Sample)
    return chain.units


def _taken(column: pa.Array, rows: Index) -> pa.Array:
    return column.take(pa.array(rows, mask=rows < 0))


def _keys(recipe: Recipe, table: Table) -> Columns:
    """The table with the derived columns that the link and the wave need, and no others."""
    assert recipe.panel
    needed = {*recipe.link_columns(), *filter(None, [recipe.panel.wave])}
    derived: list[tuple[str, str, str]] = []
    for name, expression, user in reversed(recipe.derived()):
        if name.casefold() in map(str.casefold, needed):
            derived.insert(0, (name, expression, user))
            needed.update(columns_in(expression, user))
    found = Columns(table, recipe.sample or SourceSettings(), [])
    for column in derived:
        found.derive(*column)
    return found


def _links(recipe: Recipe, column: Callable[[str], pa.Array], before: Sample) -> Index:
    """Each row's position in the cycle before; -1 if its wave enters, or it is not found."""
    assert recipe.panel
    names = recipe.link_columns()
    rows = find_rows(list(map(column, names)), list(map(before.column, names)))
    if wave := recipe.panel.wave:
        entering = [before.categories(wave).code_for(code) for code in recipe.panel.entering]
        rows[find_rows([column(wave)], [pa.array(entering)]) >= 0] = -1
    return rows


def with_carried(recipe: Recipe, table: Table, previous: Weighting | None) -> Table:
    """The table with a column previous_NAME for each that `carry` names.

    It is blank for a unit that enters, or that was not in the sample of the cycle before.
    """
    assert recipe.panel
    names = recipe.panel.carried_columns()
    if taken := [
        name for name in names if find_column(name, table.header, table.origin) is not None
    ]:
        raise SteelyardError(
            f"{table.origin} already has a column '{taken[0]}', which `carry` would make. "
            "Rename it."
        )
    table = replace(table, header=[*table.header, *names])
    if previous is None or not names:
        blanks = dict.fromkeys(names, pa.nulls(table.size, pa.string()))
        return replace(table, columns=table.columns | blanks)
    before = _sample_of(previous.chain)
    rows = _links(recipe, _keys(recipe, table).codes, before)
    columns = {new: _typed(_taken(before.columns[old], rows)) for new, old in names.items()}
    return replace(
        table,
        columns=table.columns | columns,
        value_labels=table.value_labels
        | {n: before.value_labels.get(o, {}) for n, o in names.items()},
        user_missing=table.user_missing | {n: before.missing.get(o, []) for n, o in names.items()},
    )


def _typed(codes: pa.Array) -> pa.Array:
    """A condition is kept as the codes `true` and `false`, and becomes a condition again."""
    text = plain(codes)
    labels = set(text.unique().drop_null().to_pylist())
    return pc.equal(text, "true") if labels and labels <= {"true", "false"} else text


def _check_unique(recipe: Recipe, sample: Sample) -> None:
    names = recipe.link_columns()
    if names != recipe.design.id and (twice := repeated_rows(_columns(sample, names))).any():
        raise SteelyardError(
            f"`link` ({listing(names)}) is the same for several units of {sample.origin}: "
            f"{sample.name(twice)}. Add the columns that tell them apart."
        )


def _columns(sample: Sample, names: tuple[str, ...]) -> list[pa.Array]:
    return [sample.column(name) for name in names]


def link_units(recipe: Recipe, sample: Sample, previous: Weighting | None) -> list[str]:
    """Give the sample what a regression composite needs of each unit's past. Returns notes."""
    assert recipe.panel
    _check_unique(recipe, sample)
    if previous is None:
        return []
    chain, before = previous.chain, _sample_of(previous.chain)
    rows = _links(recipe, sample.column, before)
    _check_psus_stay(recipe, sample, previous, rows)
    for total in recipe.linked_totals():
        answers = np.where(chain.status.respondent, before.numbers(total.of), 0)
        values = pa.array(np.where(chain.weights != 0, answers, np.nan), from_pandas=True)
        sample.columns[linked_number(total.of)] = _taken(values, rows)
        for column in total.by:
            found = before.categories(column)
            keys = pa.array([found.key(code) for code in range(len(found.labels))], pa.string())
            sample.columns[linked_code(column)] = in_natural_order(
                _taken(_taken(keys, found.codes), rows)
            )
    if not recipe.panel.carry:
        return []
    found_before = int((rows >= 0).sum())
    if not found_before:
        raise SteelyardError(
            f"No unit of {sample.origin} was found in {previous.cycle}, so `carry` has nothing to "
            "bring. See that `link` names the same unit in both."
        )
    units = counted(len(sample), "unit")
    return [f"`carry` found {found_before:,} of {units} in {previous.cycle}; the rest are blank."]


def _same_psus(recipe: Recipe, sample: Sample, previous: Weighting) -> Index:
    """For each unit, the PSU of the cycle before that has the codes of its own; -1 if none has."""
    names, earlier = recipe.design.psu_columns(), previous.recipe.design.psu_columns()
    if len(names) != len(earlier):
        return np.full(len(sample), -1)
    rows = find_rows(_columns(sample, names), _columns(_sample_of(previous.chain), earlier))
    return np.r_[previous.chain.design.psu, -1][rows]


def _check_psus_stay(recipe: Recipe, sample: Sample, previous: Weighting, rows: Index) -> None:
    """Serial numbers link strangers, and PSUs that are numbered afresh take strangers' draws."""
    if not (recipe.design.psu and (linked := rows >= 0).any()):
        return
    then = previous.chain.design.psu[rows[linked]]
    staying = int((_same_psus(recipe, sample, previous)[linked] == then).sum())
    if staying < _LEAST_IN_PLACE * linked.sum():
        raise SteelyardError(
            f"Only {staying:,} of the {counted(int(linked.sum()), 'unit')} found in "
            f"{previous.cycle} had the same stratum and PSU there. See that `link` names the same "
            "unit in every cycle, and `psu` the same PSU."
        )


def earlier_draws(
    recipe: Recipe, cycle: str, sample: Sample, design: Design, previous: Weighting
) -> EarlierDraws | None:
    """None unless both cycles have the bootstrap, with as many replicates."""
    chain, settings = previous.chain, recipe.replicates
    times = chain.replicates.times
    if times is None or not settings or settings.method != "bootstrap":
        return None
    if len(times) != (settings.count or DEFAULT_COUNT):
        return None
    if recipe.design.psu or not recipe.follows_units():
        psus = _same_psus(recipe, sample, previous)
    else:
        psus = np.r_[chain.design.psu, -1][_links(recipe, sample.column, _sample_of(chain))]
    continued = psus[representatives(design.psu)]
    return EarlierDraws(cycle, chain.replicates.lineage, chain.design.strata, times, continued)
