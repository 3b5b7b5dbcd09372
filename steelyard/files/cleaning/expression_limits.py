"""Keeping expressions within limits of size, memory and time.

DuckDB cannot be stopped inside a function. So an expression runs in this process only where its
syntax shows that it stays small, as nearly all do. Any other runs in a process that is watched.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.binding import Query
from steelyard.files.cleaning.sql_functions import (
    ARITHMETIC,
    EXTREMES,
    FROM_OTHER_ROWS,
    JOINING,
    TEXT_TYPES,
    date_functions,
)
from steelyard.files.cleaning.syntax import (
    Node,
    arguments,
    cast_type,
    children,
    constant,
    function_of,
    nodes,
)
from steelyard.files.cleaning.values import is_text
from steelyard.files.sql import FLOOR_DIVIDE, run_query
from steelyard.files.table import Table
from steelyard.files.watched_query import Exceeded, run_watched

COLUMN_BYTES, BYTES_A_ROW, COLUMNS_IN_ALL = 16_000_000, 256, 8
MEMORY = 500_000_000
SECONDS, SECONDS_A_MILLION = 5.0, 30.0
_MOST_PARTS, _MOST_AT_ONCE, _MOST_WORK = 50_000, 4e8, 2e10
_ROWS_AT_ONCE = 2_048
"""DuckDB's batch."""
_SCALAR = 40
"""Characters enough for any number or date."""

_SCALAR_TYPES = {
    *("boolean", "bool", "tinyint", "smallint", "integer", "int", "bigint", "hugeint", "ubigint"),
    *("float", "real", "double", "decimal", "numeric", "date", "time", "timestamp", "datetime"),
    *("timestamptz", "interval", "enum", *TEXT_TYPES),
}
_GIVE_SCALARS = {
    *ARITHMETIC,
    *(FLOOR_DIVIDE, "len", "length", "starts_with", "ends_with", "contains", "strpos", "instr"),
    *("position", "regexp_matches", "regexp_full_match", "strptime", "try_strptime", "hash", "md5"),
    *("isnan", "log2", "sin", "cos", "pi", "make_date", "make_timestamp", "to_days", "to_months"),
    *("to_years", "to_hours", "row_number", "rank", "dense_rank", "ntile", "percent_rank", "count"),
    *("cume_dist", "count_star", "count_if", "bool_or", "bool_and", "stddev", "typeof"),
}
_GIVE_A_PART = {
    *EXTREMES,
    *FROM_OTHER_ROWS,
    *("substr", "substring", "left", "right", "trim", "ltrim", "rtrim", "lower", "upper", "if"),
    *("nullif", "split_part", "regexp_extract", "reverse", "strip_accents"),
}
_COUNTED = {"repeat", "lpad", "rpad"}
_SERIES = {"range", "generate_series"}
_PATTERNS = {"~~", "!~~", "~~*", "!~~*"}
_COPIES = {FLOOR_DIVIDE: 7, "nullif": 2, "split_part": 3}
"""How often a macro repeats an argument."""


def _longest(column: pa.Array) -> float:
    if is_text(column):
        return float(pc.max(pc.binary_length(column)).as_py() or 0)
    return math.inf if pa.types.is_nested(column.type) else _SCALAR


def _count(node: Node) -> float:
    """The second argument, if it is written as a number."""
    given = arguments(node)
    text = constant(given[1], "INTEGER") if len(given) > 1 else None
    return max(float(text), 0) if text else math.inf


def _length_of_call(node: Node, parts: list[float]) -> float:
    function, given, first = function_of(node), arguments(node), parts[0] if parts else 0
    if node.get("schema") or any(argument["name"] for argument in node.get("arguments", ())):
        return math.inf  # The arguments may not be in their usual places.
    if function in JOINING:
        return sum(parts) + (first * len(parts) if function == "concat_ws" else 0)
    if function in _COUNTED:
        return _count(node) * (first + 1 if function == "repeat" else 1)
    if function in ("replace", "regexp_replace") and len(parts) > 2:
        return (first + 1) * (parts[2] + 1)
    if function in _PATTERNS:
        # Matching goes back over the text once for each %.
        pattern = constant(given[-1], "STRING")
        return math.inf if pattern is None else (first + 1) ** min(pattern.count("%"), 20)
    if function in ("printf", "format"):
        pattern = constant(given[0], "STRING") if given else None
        unbounded = pattern is None or re.search(r"\*|\d{3}|\{[^}]*\{", pattern)
        return math.inf if unbounded else first * (max(parts) + 100)
    if function == "strftime":
        return 10 * sum(parts)
    if function in _GIVE_A_PART:
        return max(parts, default=0)
    known = function in _GIVE_SCALARS or (function in date_functions() and function not in _SERIES)
    return _SCALAR if known else math.inf


def _length(node: Node, parts: list[float], columns: Mapping[str, float]) -> float:
    """The most characters that a node can give in one row, or infinity if that is not known."""
    kind = node["class"]
    if kind == "COLUMN_REF":
        return columns.get(node["column_names"][0], math.inf)
    if kind == "CONSTANT":
        return len(node["literal"]["text"])
    if kind in ("COMPARISON", "BETWEEN", "CONJUNCTION", "TYPE"):
        return len("false")
    if kind in ("CASE", "OPERATOR", "COLLATE"):
        return max(len("false"), *parts)
    if kind == "CAST" and cast_type(node) in _SCALAR_TYPES:
        return max(_SCALAR, *parts)
    return _length_of_call(node, parts) if kind in ("FUNCTION", "WINDOW") else math.inf


class _Cost(NamedTuple):
    """The most that one row can take."""

    length: float
    """Characters in the result."""
    work: float
    """Characters in all the parts together."""
    parts: float


def _cost(root: Node, columns: Mapping[str, float]) -> _Cost:
    found: dict[int, _Cost] = {}
    for node in reversed([node for node in nodes(root) if "class" in node]):
        inner = [found[id(child)] for child in children(node)]
        lengths = [found[id(child)].length for child in arguments(node) or children(node)]
        length, copies = _length(node, lengths, columns), _COPIES.get(function_of(node), 1)
        work, parts = sum(cost.work for cost in inner), sum(cost.parts for cost in inner)
        found[id(node)] = _Cost(length, length + copies * work, 1 + copies * parts)
    return found[id(root)]


def _asked_for(node: Node) -> float:
    """The length of a text or a list, where it is written as a number."""
    if function_of(node) in _SERIES:
        ends = [constant(argument, "INTEGER") for argument in arguments(node)]
        is_plain = 0 < len(ends) < 3 and all(ends)
        start, stop = [0, *ends][-2:] if is_plain else (0, 0)
        return float(stop or 0) - float(start or 0)
    is_counted = function_of(node) in (*_COUNTED, "list_resize", "array_resize")
    return _count(node) if is_counted and _count(node) < math.inf else 0


def _text_bytes(column: pa.Array) -> int:
    return int(column.nbytes) if is_text(column) or pa.types.is_nested(column.type) else 0


@dataclass(frozen=True)
class Limits:
    """They grow with the file, and never with what was derived from it."""

    rows: int
    column_bytes: int

    @classmethod
    def of(cls, table: Table) -> "Limits":
        own = sum(map(_text_bytes, table.columns.values()))
        return cls(table.size, COLUMN_BYTES + BYTES_A_ROW * table.size + 2 * own)

    def _too_large(self, user: str) -> SteelyardError:
        return SteelyardError(
            f"{user} makes more than {self.column_bytes / 1e6:,.0f} MB of text or lists, the limit "
            "on a column's size for this file. Check the lengths and counts in it."
        )

    def run(self, query: Query, data: pa.Table, user: str) -> pa.Array:
        if max(map(_asked_for, nodes(query.root))) > self.column_bytes:
            raise self._too_large(user)
        rows = max(data.num_rows, 1)
        cost = _cost(query.root, {name: _longest(data[name]) for name in data.column_names})
        if (
            cost.parts <= _MOST_PARTS
            and cost.work * min(rows, _ROWS_AT_ONCE) <= _MOST_AT_ONCE
            and cost.work * rows <= _MOST_WORK
            and cost.length * rows <= 4 * max(self.column_bytes, BYTES_A_ROW * rows)
        ):
            return run_query(query.sql, data)
        memory = MEMORY + 4 * (self.column_bytes + data.nbytes)
        seconds = SECONDS + SECONDS_A_MILLION * rows / 1e6
        try:
            return run_watched(query.sql, data, memory, seconds)
        except Exceeded as error:
            raise SteelyardError(
                f"{user} needs more than {error}, the limit for an expression on this file. Check "
                "the lengths and counts in it, or make the column before the file is read."
            ) from None

    def check_size(self, column: pa.Array, earlier: list[pa.Array], user: str) -> None:
        if _text_bytes(column) > self.column_bytes:
            raise self._too_large(user)
        if sum(map(_text_bytes, [column, *earlier])) > (most := COLUMNS_IN_ALL * self.column_bytes):
            raise SteelyardError(
                f"{user} takes the derived columns past {most / 1e6:,.0f} MB of text, the limit "
                "on their size for this file. Derive fewer or shorter ones."
            )
