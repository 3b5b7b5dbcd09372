"""Columns that are wanted after the weighting: held by the run, derived, or from another table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.columns import Columns
from steelyard.files.cleaning.expressions import columns_in, looks_across_rows
from steelyard.files.cleaning.sample import AS_NUMBER, Sample
from steelyard.files.cleaning.values import flags, is_text, parse_numbers, plain
from steelyard.files.table import Part, Table, find_column, name_key
from steelyard.methods.arrays import Index
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.sources import SourceSettings

_THE_RUN = "the run"


def has_column(table: Table, name: str) -> bool:
    return find_column(name, table.header, table.origin) is not None


def in_unit_order(table: Table, rows: Index) -> Table:
    """The table's `rows`, one for each unit. A unit with -1 has blanks."""
    taken = pa.array(rows, mask=rows < 0)
    columns = {name: column.take(taken) for name, column in table.columns.items()}
    part_of = None if table.part_of is None else table.part_of[rows]
    numbers = table.row_numbers()[rows]
    return replace(table, columns=columns, size=rows.size, rows=numbers, part_of=part_of)


def reading(table: Table, recipe: Recipe, numeric: Sequence[str]) -> Columns:
    """With the recipe's decimal mark and missing codes."""
    own = recipe.sample or SourceSettings()
    missing = own.missing
    if isinstance(missing, dict):
        missing = {name: codes for name, codes in missing.items() if has_column(table, name)}
    return Columns(table, SourceSettings(decimal=own.decimal, missing=missing), numeric)


class FurtherColumns:
    """What it takes to have `names` for the units of a sample that has been weighted."""

    def __init__(self, recipe: Recipe, sample: Sample, names: Sequence[str]) -> None:
        self.recipe, self.sample = recipe, sample
        self._held = {name_key(name): name for name in sample.columns}
        self._derived: list[tuple[str, str, str]] = []
        wanted = {name_key(name): name for name in names}
        for name, expression, user in reversed(recipe.derived()):
            if wanted.pop(name_key(name), None):
                self._derived.insert(0, (name, expression, user))
                if not self.held(name):
                    self._check_rows(name, expression, user)
                    wanted |= {name_key(n): n for n in columns_in(expression, user)}
        self.sources = list(wanted.values())
        """The columns of the sample's file that they come from."""

    def held(self, name: str) -> str | None:
        """The run's own name for the column, if it has it."""
        return self._held.get(name_key(name))

    def held_as_read(self, name: str) -> str | None:
        """The same, unless `derive` has put another column in its place."""
        return None if name_key(name) in map(name_key, self.recipe.derive) else self.held(name)

    def lacking(self, table: Table | None = None) -> list[str]:
        absent = (name for name in self.sources if not self.held_as_read(name))
        return [name for name in absent if table is None or not has_column(table, name)]

    def _check_rows(self, name: str, expression: str, user: str) -> None:
        is_filtered = self.recipe.sample and self.recipe.sample.where
        if name in self.recipe.derive and is_filtered and looks_across_rows(expression):
            raise SteelyardError(
                f"{user} looks across rows, and the run lacks those that `where` dropped. "
                "Compute it yourself under another name, or use it in the recipe and run again."
            )

    def _stored(self, name: str) -> pa.Array:
        """Typed as it was before it was stored, as far as that is known."""
        column = plain(self.sample.columns[name])
        if is_text(column) and name + AS_NUMBER in self.sample.columns:
            numbers = self.sample.columns[name + AS_NUMBER]
            written = parse_numbers(column)[0]
            if (written != parse_numbers(numbers)[0])[flags(numbers.is_valid())].any():
                column = numbers
        if is_text(column):
            is_condition = set(column.unique().drop_null().to_pylist()) <= {"true", "false"}
            return pc.equal(column, "true") if is_condition else column
        values = parse_numbers(column)[0]
        known = values[~np.isnan(values)]
        is_whole = (known % 1 == 0).all() and (np.abs(known) < 2**53).all()
        return column.cast(pa.int64()) if is_whole else column

    def _with_held(self, table: Table) -> Table:
        held = {n: own for n in self.sources if (own := self.held_as_read(n))}
        held = {name: own for name, own in held.items() if not has_column(table, name)}
        labels, missing = self.sample.value_labels, self.sample.missing
        # A file's decimal mark must not be applied to what the run has already read.
        parts = table.parts or [Part(table.origin, table.delimiter)]
        return replace(
            table,
            header=[*table.header, *held],
            columns=table.columns | {name: self._stored(own) for name, own in held.items()},
            value_labels=table.value_labels | {n: labels.get(own, {}) for n, own in held.items()},
            user_missing=table.user_missing | {n: missing.get(own, []) for n, own in held.items()},
            parts=[replace(part, typed=part.typed | set(held)) for part in parts],
            part_of=np.zeros(table.size, dtype=int) if table.part_of is None else table.part_of,
        )

    def read(self, table: Table | None, numeric: Sequence[str]) -> Columns:
        """`table` has a row for each unit, in their order, and is preferred to the run's copy."""
        table = table or Table(_THE_RUN, [], {}, len(self.sample))
        found = reading(self._with_held(table), self.recipe, numeric)
        for name, expression, user in self._derived:
            if own := self.held(name):
                found.derived[name] = self._stored(own)
            else:
                found.derive(name, expression, user)
        return found
