"""Evaluating an expression on the columns that it reads, and saying why where that fails."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError, listing
from steelyard.files.cleaning.bands import Band
from steelyard.files.cleaning.binding import POSITION, Query, queries
from steelyard.files.cleaning.column_types import from_enum, typed, with_order
from steelyard.files.cleaning.expression_limits import Limits
from steelyard.files.cleaning.expressions import looks_across_rows, too_intricate
from steelyard.files.cleaning.operands import Operand
from steelyard.files.cleaning.syntax import constant, nodes
from steelyard.files.cleaning.uses import Uses
from steelyard.files.cleaning.values import flags, is_ordered, is_text, plain
from steelyard.files.sql import FLOOR_DIVIDE, QueryFailed
from steelyard.files.table import Table
from steelyard.methods.arrays import Index, Mask, Vector, combine

_ROWS_AT_ONCE = 2_000_000
_VALUE = re.compile(r"""(?:string|format:|range:|value) (?:'(.*)' to|"(.*?)"|(-?[\d.e+]+) can)""")


@dataclass(eq=False)
class Evaluation:
    expression: str
    operands: Mapping[str, Operand]
    """The columns that `columns_in` named."""
    table: Table
    limits: Limits
    user: str

    def result(self) -> tuple[pa.Array, list[str]]:
        """The expression's value in each row, and notes on it."""
        try:
            return self._first_that_runs()
        except RecursionError:
            raise too_intricate(self.user) from None

    def _first_that_runs(self) -> tuple[pa.Array, list[str]]:
        uses, reasons = Uses(self.expression, self.operands, self.user), []
        for query in queries(uses):
            try:
                found = self._settled(query) if query.banded else self._run(query)
            except QueryFailed as error:
                reasons.append(str(error))
                continue
            values = from_enum(found)
            if pa.types.is_timestamp(found.type) and pa.types.is_date(values.type):
                values = found
            if not is_ordered(values) and is_text(values := plain(values)):
                values = with_order(values, uses.order)
            return values, uses.notes
        raise SteelyardError(f"{self.user} cannot be evaluated: {self._explained(reasons[0])}")

    def _run(
        self, query: Query, rows: Index | None = None, numbers: Mapping[str, Vector] | None = None
    ) -> pa.Array:
        data = {name: c if rows is None else c.take(rows) for name, c in query.data.items()}
        data |= {name: _whole_if_all_are(values) for name, values in (numbers or {}).items()}
        size = self.table.size if rows is None else rows.size
        result = self.limits.run(query, pa.table({POSITION: np.arange(size), **data}), self.user)
        if len(result) != size:
            raise QueryFailed("it does not give one value for each row")
        return result

    def _settled(self, query: Query) -> pa.Array:
        """With each band at its bound, if no other value in it would give another result."""
        for column in query.banded.values():
            if column.has_many_words:
                raise self._unsettled(column, int(np.argmax(column.word_of_row >= 0)))
        across = looks_across_rows(self.expression)
        literals = (constant(node, "INTEGER", "NUMERIC") for node in nodes(query.root))
        constants = list(dict.fromkeys(float(text) for text in literals if text))
        trials = {
            name: np.array([(band or Band()).trials(constants, across) for band in column.bands])
            for name, column in query.banded.items()
        }
        rows = np.arange(self.table.size)
        result = self._run(query, None, _trial(query, trials, [], rows, np.zeros_like(rows)))
        names = list(query.banded)
        for moved in [[name] for name in names] + ([names] if len(names) > 1 else []):
            self._check_trials(query, trials, moved, result, across)
        return result

    def _check_trials(
        self,
        query: Query,
        trials: Mapping[str, Vector],
        moved: list[str],
        result: pa.Array,
        across: bool,
    ) -> None:
        column = query.banded[moved[0]]
        rows = np.arange(self.table.size) if across else _distinct_rows(query, column)
        tried = np.vstack([trials[name] for name in moved])
        steps = np.unique(tried, axis=1, return_index=True)[1]
        at_once = 1 if across else max(_ROWS_AT_ONCE // rows.size, 1)
        for batch in np.split(steps, range(at_once, steps.size, at_once)):
            at, step = np.tile(rows, batch.size), np.repeat(batch, rows.size)
            try:
                found = self._run(query, at, _trial(query, trials, moved, at, step))
                differs = _differ(found, result.take(at))
            except QueryFailed:
                differs = np.ones(at.size, dtype=bool)
            if differs.any():
                worded = column.word_of_row[at] >= 0
                blamed = at[differs & worded] if (differs & worded).any() else at[worded]
                raise self._unsettled(column, int(blamed.min()))

    def _unsettled(self, column: Operand, row: int) -> SteelyardError:
        word, name = column.words[column.word_of_row[row]], column.name
        where = f"'{word}' in '{name}' ({self.table.place(row)})"
        if (band := column.bands[column.word_of_row[row]]) is None:
            return SteelyardError(
                f"{self.user} cannot be evaluated: {where} is not a number. List it under "
                f"`missing`, or test for it first, as in {name} <> '{word}' AND the rest."
            )
        bound = band.trials([], True)[0]
        return SteelyardError(
            f"{self.user} depends on which value {where} stands for. Say which, as in CASE WHEN "
            f"{name} = '{word}' THEN {bound:.12g} ELSE {name} END."
        )

    def _explained(self, reason: str) -> str:
        if POSITION in reason:
            return "it gives one value for all rows; write a sum as sum(x) OVER ()."
        reason = re.sub(r" when casting from source column .*|#\d+", "", reason).rstrip(".!")
        reason = reason.replace(FLOOR_DIVIDE, "//")
        if (found := _VALUE.search(reason)) and (value := "".join(found.groups(""))):
            for matches in (pc.equal, pc.match_substring):
                for column in (c for c in self.operands.values() if c.kind != "other"):
                    if (rows := flags(matches(column.cut, value))).any():
                        row = int(rows.argmax())
                        return (
                            f"{reason}. Column '{column.name}' has '{column.cut[row]}' in "
                            f"{self.table.place(row)}. Correct it, or list it under `missing`."
                        )
        read = [f"'{name}' ({c.description})" for name, c in self.operands.items()]
        return f"{reason}." + (f" It reads {listing(read)}." if read else "")


def _trial(
    query: Query, trials: Mapping[str, Vector], moved: list[str], rows: Index, step: Index
) -> dict[str, Vector]:
    """The banded columns in some rows, with the bands of those `moved` off their bounds."""
    numbers = {}
    for name, column in query.banded.items():
        words = column.word_of_row[rows]
        values = trials[name][words, step if name in moved else 0]
        numbers[name] = np.where(words >= 0, values, column.plain_numbers[rows])
    return numbers


def _whole_if_all_are(values: Vector) -> pa.Array:
    return Operand("", pa.array(values, from_pandas=True)).numbers


def _distinct_rows(query: Query, column: Operand) -> Index:
    """The first row of each combination of values that has one of the column's words."""
    rows = np.flatnonzero(column.word_of_row >= 0)
    read = [*query.data.values(), *(other.column for other in query.banded.values())]
    if any(pa.types.is_nested(values.type) for values in read):
        return rows
    encoded = [v.take(rows).dictionary_encode() for v in read if not pa.types.is_null(v.type)]
    codes = [pc.fill_null(values.indices, -1).to_numpy() + 1 for values in encoded]
    return rows[np.unique(combine(codes, rows.size), return_index=True)[1]]


def _differ(one: pa.Array, other: pa.Array) -> Mask:
    if pa.types.is_nested(one.type):
        return np.array([a != b for a, b in zip(one.to_pylist(), other.to_pylist(), strict=True)])
    one, other = plain(typed(one)), plain(typed(other))
    if one.type != other.type:
        one, other = Operand("", one).cut, Operand("", other).cut
    return flags(pc.not_equal(one, other)) | (flags(one.is_null()) != flags(other.is_null()))
