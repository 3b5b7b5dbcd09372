"""The sample: the columns that the recipe uses, as clean codes and numbers."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from steelyard.errors import Problems, SteelyardError
from steelyard.files.cleaning.columns import Columns, condition
from steelyard.files.cleaning.expressions import columns_in
from steelyard.files.cleaning.identifiers import as_ids, as_part_of_ids, check_ids, id_label
from steelyard.files.cleaning.row_filter import WHERE, filtered
from steelyard.files.cleaning.values import (
    as_categories,
    parse_numbers,
    plain,
    to_codes,
    without_loss,
)
from steelyard.files.table import Table
from steelyard.methods.arrays import Vector
from steelyard.methods.engine.threads import available_threads
from steelyard.methods.sampling.codes import Categories
from steelyard.methods.sampling.units import Units
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.sources import SourceSettings

AS_NUMBER = ":number"
"""Ends the name of the numeric copy of a column that is read as codes too."""


@dataclass(eq=False)
class Sample(Units):
    id_columns: tuple[str, ...]
    columns: dict[str, pa.Array]
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    source: Table | None = None
    """Where the units came from, for messages. It holds no data."""
    missing: dict[str, list[str]] = field(default_factory=dict)
    """For each column of codes, those that mean no value if it is an outcome."""
    orders: dict[str, list[str]] = field(default_factory=dict)
    """For ordered categories, all of them from lowest to highest, even those that no unit has."""
    unread: set[str] = field(default_factory=set)
    """The columns that could not be read. Why has been reported."""
    _categories: dict[str, Categories] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[self.id_columns[0]])

    @property
    def ids(self) -> dict[str, pa.Array]:
        return {name: self.columns[name] for name in self.id_columns}

    @property
    def origin(self) -> str:
        return self.source.origin if self.source else "the sample"

    def describe(self, unit: int) -> str:
        row = f" (row {self.source.row_name(unit)})" if self.source else ""
        return f"{id_label(self.ids, int(unit)) or 'with no id'}{row}"

    def _lacking(self, name: str, method: str) -> SteelyardError:
        if name in self.unread:
            return SteelyardError()
        return SteelyardError(
            f"Column '{name}' was not loaded: the model of whatever reads it must name it in "
            f"`{method}`. This is a fault of the program, not of the data."
        )

    def column(self, name: str) -> pa.Array:
        if name not in self.columns:
            raise self._lacking(name, "category_columns")
        return self.columns[name]

    def categories(self, column: str) -> Categories:
        if column not in self._categories:
            labels, missing = self.value_labels.get(column, {}), self.missing.get(column, ())
            order = self.orders.get(column, ())
            self._categories[column] = as_categories(self.column(column), labels, missing, order)
        return self._categories[column]

    def numbers(self, column: str) -> Vector:
        values = self.columns.get(column + AS_NUMBER, self.columns.get(column))
        if values is None or not pa.types.is_floating(values.type):
            raise self._lacking(column, "number_columns")
        return np.asarray(values.to_numpy(zero_copy_only=False))


def _operands(recipe: Recipe) -> list[str]:
    names, problems = [], Problems()
    for _, expression, user in recipe.derived():
        with problems.collect():
            names += columns_in(expression, user)
    if recipe.sample and recipe.sample.where:
        with problems.collect():
            names += columns_in(recipe.sample.where, WHERE)
    problems.refuse()
    return names


def columns_to_load(recipe: Recipe) -> list[str]:
    names = [*recipe.category_columns(), *recipe.number_columns(), *recipe.expectation_columns()]
    return list(dict.fromkeys([*names, *_operands(recipe)]))


def clean_sample(table: Table, recipe: Recipe, problems: Problems) -> tuple[Sample, list[str]]:
    """The sample, and what was assumed in reading it.

    Columns that cannot be read go into `problems`, so that the rest can still be checked.
    """
    if not table.size:
        raise SteelyardError(f"{table.origin} has no rows of data.")
    numeric = [*recipe.number_columns(), *_operands(recipe)]
    found, id_columns = Columns(table, recipe.sample or SourceSettings(), numeric), recipe.design.id
    ready: dict[str, pa.Array] = {}
    if recipe.sample and recipe.sample.where:
        found, ready = filtered(found, recipe, recipe.sample.where)
        table = found.table
    for name, expression, user in recipe.derived():
        if name in ready:
            found.derived[name] = ready[name]
            continue
        with problems.collect():
            found.derive(name, expression, user)
            if name not in recipe.derive:
                condition(found.codes(name), user)
    coded = recipe.category_columns()
    on_text = [expectation for expectation in recipe.checks.expectations if expectation.reads_text]

    def read(name: str, role: str) -> pa.Array:
        if role == "numbers":
            return pa.array(found.numbers(name), from_pandas=True)
        if (name,) == id_columns:
            return as_ids(table, name, plain(found.as_written(name)))
        if name in id_columns:
            return as_part_of_ids(table, name, plain(found.codes(name)))
        if role == "either" and not parse_numbers(values := found.values(name))[1].any():
            return without_loss(values, any(name in e.tested() for e in on_text))
        return to_codes(found.codes(name), found.order(name))

    work = {name: (name, "either") for name in recipe.expectation_columns()}
    work |= {name: (name, "codes") for name in coded}
    for name in recipe.number_columns():
        key = name + AS_NUMBER if name in coded else name
        work[key] = (name, "numbers")
    sample = Sample(id_columns, {}, source=replace(table, columns={}))
    with ThreadPoolExecutor(available_threads()) as pool:
        for key, future in {key: pool.submit(read, *task) for key, task in work.items()}.items():
            with problems.collect():
                sample.columns[key] = future.result()
    sample.unread = {name for key, (name, _) in work.items() if key not in sample.columns}
    for name in (n for n in [*coded, *recipe.expectation_columns()] if n in sample.columns):
        sample.value_labels[name], sample.missing[name] = found.labels(name), found.no_outcome(name)
        is_codes = name not in id_columns and pa.types.is_dictionary(sample.columns[name].type)
        if is_codes and (order := found.order(name)):
            sample.orders[name] = order
    with problems.collect():
        _check_names(sample.columns)
    if not set(id_columns) <= set(sample.columns):
        problems.refuse()
    with problems.collect():
        check_ids(table, sample.ids)
    return sample, table.notes + found.notation_notes + sorted(set(found.notes))


def _check_names(names: Iterable[str]) -> None:
    """The store's column names ignore case."""
    seen = {"_unit": "_unit, which the store uses"}
    for name in names:
        if (rival := seen.setdefault(name.casefold(), name)) != name:
            raise SteelyardError(
                f"The recipe uses the column names {name} and {rival}, which differ in case at "
                "most. Use one spelling, or rename a column."
            )
