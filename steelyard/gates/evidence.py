"""What a recheck may rely on: a run's inputs, its stored weights, and its record of merges."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from steelyard.files.cleaning.sample import AS_NUMBER
from steelyard.files.cleaning.values import as_categories
from steelyard.files.sql import quoted
from steelyard.files.table import whole
from steelyard.methods.arrays import Index, Mask, Vector
from steelyard.methods.calibration.controls import Control
from steelyard.methods.sampling.codes import Categories
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.sample_design import STATUSES
from steelyard.store.database import Database
from steelyard.store.restoring import stored_controls, stored_orders, stored_weights


class Evidence:
    """Reads each thing from the run's tables when it is first asked for, and keeps it."""

    def __init__(self, run: Database, recipe: Recipe) -> None:
        self.run, self.recipe = run, recipe
        self._categories: dict[str, Categories] = {}
        self._weights: dict[str, Vector] = {}

    @cached_property
    def status(self) -> Index:
        """Each unit's outcome, the one that it first dropped out on, as a position in STATUSES."""
        sql = "SELECT list_position($names, status) - 1 FROM units ORDER BY unit"
        return self.run.table(sql, names=list(STATUSES))[0].to_numpy()

    @cached_property
    def controls(self) -> list[Control]:
        return stored_controls(self.run)

    def categories(self, column: str) -> Categories:
        if column not in self._categories:
            values = self.run.table(f"SELECT {quoted(column)} FROM sample ORDER BY _unit")[0]
            labels = self.run.execute(
                "SELECT code, label FROM value_labels WHERE name = $name", name=column
            )
            named, order = dict(labels.fetchall()), stored_orders(self.run).get(column, ())
            self._categories[column] = as_categories(whole(values), named, (), order)
        return self._categories[column]

    def numbers(self, column: str) -> Vector:
        """NaN where the column is blank."""
        stored = column + AS_NUMBER if column in self.recipe.category_columns() else column
        values = self.run.table(f"SELECT {quoted(stored)} FROM sample ORDER BY _unit")[0]
        return np.asarray(values.to_numpy())

    def weights(self, stage: str) -> Vector:
        if stage not in self._weights:
            self._weights[stage] = stored_weights(self.run, stage)
        return self._weights[stage]

    def merges(self, stage: str) -> list[tuple[str, str]]:
        sql = "SELECT class, merged_with FROM merges WHERE stage = $stage"
        return self.run.execute(sql, stage=stage).fetchall()

    def line_labels(self, stage: str) -> list[str]:
        sql = "SELECT label FROM ledger_lines WHERE stage = $stage ORDER BY line"
        return self.run.column(sql, stage=stage)


@dataclass(frozen=True, eq=False)
class Passage:
    """The units on their way through one step."""

    evidence: Evidence
    stage: str
    receivers: Mask
    """The units that the step is to adjust."""
    donors: Mask
    """The units that it is to set to 0. All others are to keep their weight."""
    incoming: Vector
    outgoing: Vector

    @property
    def involved(self) -> Mask:
        return self.receivers | self.donors
