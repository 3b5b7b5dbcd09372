"""A table's columns as codes or as numbers, with derived columns laid over them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.expressions import columns_in, evaluate
from steelyard.files.notation import settle
from steelyard.files.table import Table, find_column
from steelyard.files.values import is_text, label_of, parse_numbers, plain, to_numbers
from steelyard.methods.arrays import Mask, Vector
from steelyard.methods.codes import folded
from steelyard.schemas.sources import SourceSettings


def _without_codes(column: pa.Array, codes: Sequence[str], labels: dict[str, str]) -> pa.Array:
    if not codes:
        return column
    keys = {folded(code) for code in codes}
    keys |= {folded(code) for code, label in labels.items() if folded(label) in keys}
    found = [v for v in column.unique().drop_null().to_pylist() if folded(label_of(v)) in keys]
    return pc.if_else(pc.is_in(column, pa.array(found, column.type)), None, column)


class Columns:
    """`numeric` names the columns that may be numbers, which settle how the file writes those."""

    def __init__(self, table: Table, settings: SourceSettings, numeric: Sequence[str]) -> None:
        self.table = table
        self.derived: dict[str, pa.Array | None] = {}
        by_column = settings.missing if isinstance(settings.missing, dict) else {}
        self._everywhere = () if isinstance(settings.missing, dict) else settings.missing
        self._own = {self._name(name): codes for name, codes in by_column.items()}
        found = {
            table.header[p]
            for n in numeric
            if (p := find_column(n, table.header, table.origin)) is not None
        }
        self.notation = settle(
            table, {name: table.columns[name] for name in sorted(found)}, settings
        )

    def _name(self, name: str) -> str:
        table = self.table
        if (position := find_column(name, table.header, table.origin)) is None:
            known = [*table.header, *(name for name in self.derived if "#" not in name)]
            hint = suggestion(name, known) or f" It has: {listing(known, limit=12)}."
            raise SteelyardError(f"{table.origin} has no column '{name}'.{hint}")
        return table.header[position]

    def _derived(self, name: str) -> pa.Array | None:
        names = list(self.derived)
        position = find_column(name, names, "`derive`")
        if position is None or (names[position] != name and name in self.table.header):
            return None
        if (column := self.derived[names[position]]) is None:
            raise SteelyardError  # Deriving it failed, and that has been reported.
        return column

    def labels(self, name: str) -> dict[str, str]:
        return (
            self.table.value_labels.get(self._name(name), {}) if self._derived(name) is None else {}
        )

    def no_outcome(self, name: str) -> list[str]:
        """The codes that are missing in an outcome, and stay codes in a class or a status."""
        if self._derived(name) is not None:
            return []
        return [*self._everywhere, *self.table.user_missing.get(self._name(name), [])]

    def codes(self, name: str) -> pa.Array:
        if (column := self._derived(name)) is not None:
            return column
        column, own = self.table.columns[self._name(name)], self._own.get(self._name(name))
        return _without_codes(plain(column), own, self.labels(name)) if own else column

    def values(self, name: str) -> pa.Array:
        """With missing codes removed and, if it is all numbers, those spelt plainly."""
        if (column := self._derived(name)) is not None:
            return column
        column, key, missing = self.codes(name), self._name(name), self.no_outcome(name)
        if missing or key not in self.notation.plain_columns:
            column = _without_codes(plain(column), missing, self.labels(name))
        return self.notation.standard(key, column)

    def numbers(self, name: str) -> Vector:
        return to_numbers(self.table, name, self.values(name))

    def _operand(self, name: str) -> pa.Array:
        values = self.values(name)
        if is_text(values) and self._derived(name) is None and parse_numbers(values)[1].any():
            return _without_codes(plain(self.codes(name)), self.no_outcome(name), self.labels(name))
        return values

    def evaluate(self, expression: str, user: str) -> pa.Array:
        names = columns_in(expression, user)
        columns, labels = (
            {name: read(name) for name in names} for read in (self._operand, self.labels)
        )
        return evaluate(expression, columns, labels, self.table.size, user)

    def derive(self, name: str, expression: str, user: str) -> None:
        result = None
        try:
            result = self.evaluate(expression, user)
        finally:
            self.derived[name] = result


def condition(column: pa.Array, user: str) -> Mask:
    if not pa.types.is_boolean(column.type):
        raise SteelyardError(f"{user} must be true or false for each row, as age >= 15 is.")
    return np.asarray(pc.fill_null(column, False).to_numpy(zero_copy_only=False))
