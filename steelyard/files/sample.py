"""The sample: the columns that the recipe uses, as clean codes and numbers."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import Problems, SteelyardError, listing, suggestion
from steelyard.files.expressions import columns_in, evaluate
from steelyard.files.table import Table, find_column
from steelyard.files.values import (
    as_categories,
    flags,
    is_text,
    label_of,
    parse_numbers,
    plain,
    to_codes,
    to_numbers,
)
from steelyard.methods.arrays import Vector
from steelyard.methods.codes import Categories
from steelyard.methods.units import Units
from steelyard.schemas.recipe import Recipe

AS_NUMBER = ":number"
"""Ends the name of the numeric copy of a column that is read as codes too."""
MAX_UNITS = 20_000_000


@dataclass(eq=False)
class Sample(Units):
    id_column: str
    columns: dict[str, pa.Array]
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    source: Table | None = None
    """Where the units came from, for messages. It holds no data."""
    _categories: dict[str, Categories] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def ids(self) -> pa.Array:
        return self.columns[self.id_column]

    @property
    def origin(self) -> str:
        return self.source.origin if self.source else "the sample"

    def describe(self, unit: int) -> str:
        row = f" (row {self.source.row(unit)})" if self.source else ""
        return f"{self.ids[int(unit)].as_py()}{row}"

    def _column(self, name: str) -> pa.Array:
        if name not in self.columns:
            raise SteelyardError  # Reading the column failed, and that has been reported.
        return self.columns[name]

    def categories(self, column: str) -> Categories:
        if column not in self._categories:
            labels = self.value_labels.get(column, {})
            self._categories[column] = as_categories(self._column(column), labels)
        return self._categories[column]

    def numbers(self, column: str) -> Vector:
        values = self._column(column + AS_NUMBER * (column + AS_NUMBER in self.columns))
        if not pa.types.is_floating(values.type):
            raise SteelyardError
        return np.asarray(values.to_numpy(zero_copy_only=False))


def columns_to_load(recipe: Recipe) -> list[str]:
    names = [*recipe.category_columns(), *recipe.number_columns(), *recipe.expectation_columns()]
    problems = Problems()
    for _, expression, user in recipe.derived():
        with problems.collect():
            names += columns_in(expression, user)
    problems.refuse()
    return list(dict.fromkeys(names))


class _Columns:
    """The file's columns, and over them the derived ones."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.derived: dict[str, pa.Array | None] = {}

    def get(self, name: str) -> pa.Array:
        table, derived = self.table, list(self.derived)
        if (position := find_column(name, derived, "`derive`")) is not None:
            if (column := self.derived[derived[position]]) is None:
                raise SteelyardError
            return column
        if (position := find_column(name, table.header, table.origin)) is None:
            known = [*table.header, *derived]
            hint = suggestion(name, known) or f" It has: {listing(known, limit=12)}."
            raise SteelyardError(f"{table.origin} has no column '{name}'.{hint}")
        return plain(table.columns[table.header[position]])

    def derive(self, name: str, expression: str, user: str) -> None:
        result = None
        try:
            columns = {column: self.get(column) for column in columns_in(expression, user)}
            result = evaluate(expression, columns, self.table.size, user)
        finally:
            self.derived[name] = result


def clean_sample(table: Table, recipe: Recipe, problems: Problems) -> Sample:
    """Columns that cannot be read go into `problems`, so that the rest can still be checked."""
    if not 0 < table.size <= MAX_UNITS:
        raise SteelyardError(
            f"{table.origin} has {table.size:,} rows of data; it needs from 1 to {MAX_UNITS:,}."
        )
    found, id_column = _Columns(table), recipe.design.id
    for name, expression, user in recipe.derived():
        with problems.collect():
            found.derive(name, expression, user)
            if name not in recipe.derive and not pa.types.is_boolean(found.get(name).type):
                raise SteelyardError(
                    f"{user} must be true or false for each unit, as age >= 15 is."
                )
    columns: dict[str, pa.Array] = {}
    coded = recipe.category_columns()
    for name in coded:
        with problems.collect():
            column = found.get(name)
            columns[name] = _ids(table, name, column) if name == id_column else to_codes(column)
    for name in recipe.number_columns():
        with problems.collect():
            values = to_numbers(table, name, found.get(name))
            columns[name + AS_NUMBER * (name in coded)] = pa.array(values, from_pandas=True)
    for name in [name for name in recipe.expectation_columns() if name not in columns]:
        with problems.collect():
            values, wrong = parse_numbers(column := found.get(name))
            columns[name] = to_codes(column) if wrong.any() else pa.array(values, from_pandas=True)
    with problems.collect():
        _check_names(columns)
    if id_column not in columns:
        problems.refuse()
    with problems.collect():
        _check_ids(table, id_column, columns[id_column])
    source = Table(table.origin, table.header, {}, table.size, table.first_row, table.rows)
    return Sample(id_column, columns, {}, source)


def _check_names(names: Iterable[str]) -> None:
    """The store's column names ignore case."""
    seen = {"_unit": "_unit, which the store uses"}
    for name in names:
        if (rival := seen.setdefault(name.casefold(), name)) != name:
            raise SteelyardError(
                f"The recipe uses the column names {name} and {rival}, which differ in case at "
                "most. Use one spelling, or rename a column."
            )


def _ids(table: Table, name: str, column: pa.Array) -> pa.Array:
    if is_text(column):
        return column
    if pa.types.is_signed_integer(column.type):
        return column.cast(pa.int64())
    if pa.types.is_floating(column.type):
        exact = 2 ** (24 if column.type == pa.float32() else 53)
        if (pc.max(pc.abs(column)).as_py() or 0) >= exact:
            raise SteelyardError(
                f"The ids in column '{name}' of {table.origin} are stored as floating-point "
                "numbers too long to keep all their digits. Save the column as text."
            )
    return pa.array([None if v is None else label_of(v) for v in column.to_pylist()], pa.string())


def _check_ids(table: Table, name: str, ids: pa.Array) -> None:
    problems = Problems()
    if ids.null_count:
        rows = [table.row(p) for p in np.flatnonzero(flags(ids.is_null()))[:5]]
        problems.add(
            f"The id column '{name}' of {table.origin} is blank in row "
            f"{listing(rows, total=ids.null_count)}. Give every unit an id."
        )
    counts = ids.drop_null().value_counts()
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    if len(repeated):
        places = {value: np.flatnonzero(flags(pc.equal(ids, value))) for value in repeated[:5]}
        entries = [
            f"{v} (rows {listing(list(map(table.row, p.tolist())))})" for v, p in places.items()
        ]
        problems.add(
            f"The id column '{name}' of {table.origin} repeats {listing(entries, len(repeated))}. "
            "Remove the duplicates, or build a unique id with `derive`."
        )
    problems.refuse()
