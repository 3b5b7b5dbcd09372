"""The sample's `where`: dropping rows, and saying what that does to the design."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import Problems, SteelyardError, counted
from steelyard.files.cleaning.columns import Columns, condition
from steelyard.files.cleaning.expressions import columns_in, looks_across_rows
from steelyard.files.cleaning.values import plain
from steelyard.files.table import name_key
from steelyard.methods.arrays import Index, Mask, combine
from steelyard.schemas.recipe import Recipe

WHERE = "`where` of the sample"


def _derived_first(recipe: Recipe, columns: Sequence[str]) -> list[tuple[str, str, str]]:
    """What must be derived in all rows: these columns, any that look across rows, and their parts.

    The others wait for the rows that are kept, so what a dropped row holds cannot stop them.
    """
    needed, first = set(map(name_key, columns)), []
    for name, expression, user in reversed(recipe.derived()):
        if name in recipe.derive and (name_key(name) in needed or looks_across_rows(expression)):
            first.append((name, expression, user))
            needed |= set(map(name_key, columns_in(expression, user)))
    return first[::-1]


def filtered(found: Columns, recipe: Recipe, where: str) -> tuple[Columns, dict[str, pa.Array]]:
    """The rows that meet the condition, and the columns that had to be derived before it."""
    problems, first = Problems(), _derived_first(recipe, columns_in(where, WHERE))
    texts = [where, *(expression for _, expression, _ in first)]
    found.table.check_cells(name for text in texts for name in columns_in(text, WHERE))
    for column in first:
        with problems.collect():
            found.derive(*column)
    with problems.collect():
        met = found.evaluate(where, WHERE)
        kept = condition(met, WHERE)
    problems.refuse()
    # Missing codes are counted again, in the rows that are kept.
    notes = [note for note in found.notes if not note.startswith(f"{found.table.origin}:")]
    if not kept.any():
        advice = " ".join(["Check the condition against the file's codes.", *notes])
        raise SteelyardError(f"{WHERE}, {where}, keeps no row of {found.table.origin}. {advice}")
    ready = {name: c.filter(kept) for name, c in found.derived.items() if c is not None}
    remaining = found.keeping(kept)
    remaining.table.check_cells(remaining.table.header)
    remaining.notes = [*notes, _note(found, recipe, kept, met.null_count)]
    return remaining, ready


def _combinations(found: Columns, columns: Sequence[str]) -> tuple[Index, Mask]:
    """Each row's combination of codes, and whether it has them all."""
    encoded = [plain(found.codes(column)).dictionary_encode().indices for column in columns]
    codes = [pc.fill_null(indices, -1).to_numpy() + 1 for indices in encoded]
    return combine(codes, found.table.size), np.all(codes, axis=0)


def _lost_psus(found: Columns, recipe: Recipe, kept: Mask) -> tuple[int, int, int] | None:
    """How many PSUs there were, how many are gone, and how many of those from strata that stay."""
    design = recipe.design
    columns = design.psu_columns() if design.psu else design.strata
    try:
        for name, expression, user in _derived_first(recipe, columns):
            if name not in found.derived:
                found.derive(name, expression, user)
        strata = _combinations(found, design.strata)[0]
        rows = np.arange(kept.size), np.ones(kept.size, dtype=bool)
        psus, named = _combinations(found, columns) if design.psu else rows
    except SteelyardError:
        return None  # If the rows that are kept have the fault too, they report it.
    gone = named & ~np.isin(psus, psus[kept])
    thinning = gone & np.isin(strata, strata[kept])
    before, lost, thinned = (np.unique(psus[among]).size for among in (named, gone, thinning))
    return before, lost, thinned


def _note(found: Columns, recipe: Recipe, kept: Mask, blank: int) -> str:
    design = recipe.design
    note = f"{WHERE} dropped {(~kept).sum():,} of {counted(kept.size, 'row')}"
    if blank:
        note += f" ({blank:,} because a blank left it undecided)"
    if (psus := _lost_psus(found, recipe, kept)) is None:
        note, thinned = f"{note}. The PSUs of those rows could not be counted.", True
    else:
        note, thinned = f"{note}, and {psus[1]:,} of {counted(psus[0], 'PSU')}.", psus[2] > 0
    supplied = recipe.replicates and recipe.replicates.method == "supplied"
    effects = []
    if not (design.weight or design.probability) and (
        thinned or (design.later_stages and not kept.all())
    ):
        effects.append("base weights spread `frame_size` over the rows that are left")
    if thinned and not (supplied and recipe.variance_names() == ("replicate",)):
        effects.append("standard errors take the PSUs that are left for all that were drawn")
    if not effects:
        return note
    return (
        f"{note} The {', and the '.join(effects)}. If the dropped rows were sampled too, that is "
        "wrong: keep them, and give the estimates a `where` of their own."
    )
