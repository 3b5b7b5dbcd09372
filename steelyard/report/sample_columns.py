"""The sample's columns that an export puts beside the weights."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.atomic_writes import file_hash
from steelyard.files.cleaning.matching import find_rows
from steelyard.files.cleaning.sample import Sample, columns_to_load
from steelyard.files.cleaning.values import is_text, parse_numbers, plain, without_loss
from steelyard.files.formats.writers import numeric_if_exact
from steelyard.files.recipe_file import Survey
from steelyard.files.stacking import read_stacked
from steelyard.files.table import Table, Wanted, name_key
from steelyard.schemas.sources import SourceSettings
from steelyard.store.restoring import stored_inputs
from steelyard.store.stored_run import StoredWeighting
from steelyard.survey.further_columns import FurtherColumns, in_unit_order


def _check_names(run: StoredWeighting, names: Sequence[str]) -> None:
    taken = {name_key(name) for name in (*run.recipe.design.id, *run.recipe.stages(), "weight")}
    for name in names:
        if name_key(name) in taken:
            raise SteelyardError(
                f"The table of weights already has a column '{name}'. Leave it out of `--with`."
            )
        taken.add(name_key(name))


def _by_hash(paths: Sequence[Path]) -> dict[str, Path]:
    found = {}
    for path in paths:
        with suppress(OSError):
            found[file_hash(path)] = path
    return found


def _sample_files(run: StoredWeighting, home: Path, lacking: Sequence[str]) -> list[Path]:
    """Where the run read them, or where its recipe would find them from `home`."""
    with run.store.open(run.name) as file:
        inputs = file.rows("FROM inputs WHERE role = 'sample'")
    paths = [Path(row["file"]) for row in inputs]
    with suppress(SteelyardError):
        paths += Survey(run.recipe, home).sample_paths(run.cycle)
    found = _by_hash(list(dict.fromkeys(paths)))
    if changed := [row["file"] for row in inputs if row["sha256"] not in found]:
        raise SteelyardError(
            f"Run {run.name} did not store {listing(lacking)}, and its sample file {changed[0]} is "
            "missing or has changed since. Restore that file, or export without the column and "
            "merge it by the id."
        )
    return [found[row["sha256"]] for row in inputs]


def _places(table: Table) -> list[pa.Array]:
    """Each row's number, and its file where there are several."""
    places = [pa.array(table.row_numbers())]
    if table.part_of is not None:
        places.append(pa.array([part.origin for part in table.parts]).take(table.part_of))
    return places


def _from_files(run: StoredWeighting, further: FurtherColumns, home: Path) -> Table:
    """By row, as an id may be derived, or be repeated in rows that `where` dropped."""
    recipe, source = run.recipe, further.sample.source
    wanted = Wanted([*columns_to_load(recipe), *further.sources])
    paths = _sample_files(run, home, further.lacking())
    table = read_stacked(paths, wanted, (recipe.sample or SourceSettings()).for_cycle(run.cycle))
    for name in further.lacking(table):
        hint = suggestion(name, [*table.header, *recipe.derive])
        fault = table.faults.get(name_key(name))
        raise SteelyardError(fault or f"{table.origin} has no column '{name}'.{hint}")
    assert source
    rows = find_rows(_places(source), _places(table))
    if (rows < 0).any() or (np.diff(rows) <= 0).any():
        raise SteelyardError(
            f"The rows of {table.origin} are no longer read as they were for run {run.name}. "
            "Export without `--with`, and merge by the id."
        )
    if table.cell_errors:
        table.keeping(np.isin(np.arange(table.size), rows)).check_cells(further.sources)
    return in_unit_order(table, rows)


def _as_outcome(column: pa.Array) -> pa.Array:
    """Text that is all numbers becomes numbers, unless it would lose leading zeros or digits."""
    column = numeric_if_exact(column)
    if is_text(column) and not parse_numbers(column)[1].any():
        return without_loss(column, keep_spelling=False)
    return column


def sample_columns(run: StoredWeighting, names: Sequence[str], home: Path) -> dict[str, pa.Array]:
    """Missing codes become blanks, except in a column that the run reads as codes."""
    if not names:
        return {}
    _check_names(run, names)
    with run.store.open(run.name) as file:
        sample: Sample = stored_inputs(file, run.recipe).sample
    further = FurtherColumns(run.recipe, sample, names)
    table = _from_files(run, further, home) if further.lacking() else None
    found = further.read(table, [*further.sources, *run.recipe.number_columns()])
    coded = set(map(name_key, run.recipe.category_columns()))
    return {
        name: numeric_if_exact(plain(found.codes(name)))
        if name_key(name) in coded
        else _as_outcome(plain(found.values(name)))
        for name in names
    }
