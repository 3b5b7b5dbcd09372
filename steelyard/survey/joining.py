"""Joining a user's table to the units of a run, by their id."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from os import PathLike
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pyarrow as pa

from steelyard.errors import SteelyardError, counted, listing
from steelyard.files.cleaning.identifiers import as_ids, id_label
from steelyard.files.cleaning.matching import find_rows
from steelyard.files.cleaning.sample import Sample
from steelyard.files.cleaning.values import plain
from steelyard.files.formats.readers import read_file
from steelyard.files.formats.typed_tables import read_frame
from steelyard.files.table import Table, Wanted
from steelyard.methods.arrays import Index, Mask
from steelyard.schemas.cycles import filled_in
from steelyard.schemas.recipe import Recipe
from steelyard.survey.further_columns import FurtherColumns, has_column, in_unit_order, reading

_MOST_NAMED = 5


def _read(data: Any, recipe: Recipe, cycle: str, wanted: Wanted) -> Table:
    """A file that is named as the sample is has the sample's layout."""
    if not isinstance(data, str | PathLike):
        return read_frame(data, "data", wanted)
    files = (recipe.sample.file if recipe.sample else None) or ()
    names = [PureWindowsPath(filled_in(file, cycle)).name.replace("[", "[[]") for file in files]
    is_sample = any(fnmatchcase(Path(data).name, name) for name in names)
    settings = recipe.sample.for_cycle(cycle) if recipe.sample and is_sample else None
    return read_file(Path(data), "data", wanted, settings)


def _ids(table: Table, recipe: Recipe, making: FurtherColumns) -> list[pa.Array]:
    """An id that `derive` makes is made again if the table lacks it, but never from row numbers."""
    names, found = recipe.design.id, reading(table, recipe, making.sources)
    if absent := [name for name in names if not has_column(table, name)]:
        if making.lacking(table) or recipe.numbers_rows(absent):
            raise SteelyardError(
                f"{table.origin} has no column '{absent[0]}'. It is joined to the run by the id, "
                f"so it needs {listing(names)}."
            )
        found = making.read(table, making.sources)
    return [as_ids(table, name, plain(found.as_written(name))) for name in names]


def _named(sample: Sample, units: Index) -> str:
    labels = [id_label(sample.ids, int(unit)) for unit in units[:_MOST_NAMED]]
    return listing(labels, total=units.size)


def joined(
    data: Any, recipe: Recipe, cycle: str, sample: Sample, needed: Mask, names: Sequence[str]
) -> Table:
    """Those of `names` that `data` has, with a row for each unit. Rows of no unit are left out.

    Only the `needed` units must have a row.
    """
    making = FurtherColumns(recipe, Sample(recipe.design.id, {}), recipe.design.id)
    wanted = Wanted(list(dict.fromkeys([*recipe.design.id, *making.sources, *names])))
    table = _read(data, recipe, cycle, wanted)
    if not table.size:
        raise SteelyardError(f"{table.origin} has no rows of data.")
    units = find_rows(_ids(table, recipe, making), list(sample.ids.values()))
    counts = np.bincount(units[units >= 0], minlength=len(sample))
    if (repeated := np.flatnonzero(counts > 1)).size:
        raise SteelyardError(
            f"{table.origin} has several rows for {counted(repeated.size, 'unit')} of the run: "
            f"{_named(sample, repeated)}. Keep one row for each."
        )
    if (absent := np.flatnonzero(needed & (counts == 0))).size:
        raise SteelyardError(
            f"{table.origin} has no row for {counted(absent.size, 'respondent')} of the run: "
            f"{_named(sample, absent)}. Check the ids. A respondent who has no value needs a row "
            "with blanks."
        )
    if table.cell_errors:
        table.keeping(units >= 0).check_cells(table.header)
    rows = np.full(len(sample), -1)
    rows[units[units >= 0]] = np.flatnonzero(units >= 0)
    return in_unit_order(table, rows)
