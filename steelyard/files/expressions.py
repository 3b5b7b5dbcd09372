"""Users' DuckDB expressions, evaluated row by row with no access to anything else."""

import json
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError
from steelyard.files.duck import Connection, connect
from steelyard.files.table import whole
from steelyard.files.values import is_text, parse_numbers, plain

_POSITION = "#position"


def _select(expression: str) -> str:
    return f"SELECT (\n{expression}\n)"


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for child in tree.values() if isinstance(tree, dict) else tree:
        if isinstance(child, dict | list):
            yield from _nodes(child)


@cache
def _sandbox() -> Connection:
    return connect(sandboxed=True)


@cache
def _unrepeatable() -> frozenset[str]:
    query = "SELECT function_name FROM duckdb_functions() WHERE stability <> 'CONSISTENT'"
    names = {name for (name,) in _sandbox().cursor().execute(query).fetchall()}
    return frozenset(names - {"error"} | {"current_date", "current_timestamp"})


def columns_in(expression: str, user: str) -> list[str]:
    """The columns that an expression reads. Refuses anything but one expression on the row."""
    found = _sandbox().cursor().execute("SELECT json_serialize_sql(?)", [_select(expression)])
    tree = json.loads(found.fetchall()[0][0])
    if tree["error"]:
        raise SteelyardError(f"{user} is not a valid expression: {tree['error_message']}.")
    nodes = list(_nodes(tree))
    selects = [node for node in nodes if "select_list" in node]
    if (
        len(selects) != 1
        or len(selects[0]["select_list"]) != 1
        or selects[0]["from_table"]["type"] != "EMPTY"
        or any(node.get("class") in ("SUBQUERY", "STAR") for node in nodes)
    ):
        raise SteelyardError(
            f"{user} must be one expression on the file's columns. It cannot hold a query, or "
            "read or write files."
        )
    names = [node["column_names"][0] for node in nodes if node.get("class") == "COLUMN_REF"]
    for name in [*names, *(node.get("function_name", "") for node in nodes)]:
        if name.lower() in _unrepeatable() and (name not in names or name.startswith("current_")):
            raise SteelyardError(f"{user} uses {name}, so a rerun could give other weights.")
    return list(dict.fromkeys(names))


def _typed(column: pa.Array, keep_padding: bool) -> pa.Array:
    """Text that is all numbers, as numbers; but codes such as 007 may stay text."""
    if not is_text(column):
        return column
    values, wrong = parse_numbers(column)
    padded = pc.any(pc.match_substring_regex(column, r"^0\d|^\d{16,}$")).as_py()
    if wrong.any() or (padded and keep_padding) or np.isnan(values).all():
        return column
    numbers = pa.array(values, from_pandas=True)
    known = values[~np.isnan(values)]
    whole_numbers = (known == np.round(known)).all() and np.abs(known).max() < 2**53
    return numbers.cast(pa.int64()) if whole_numbers else numbers


def evaluate(expression: str, columns: Mapping[str, pa.Array], size: int, user: str) -> pa.Array:
    """The expression's value in each row, given the columns that `columns_in` named."""
    query = f'{_select(expression)} FROM data ORDER BY "{_POSITION}"'
    for keep_padding in (True, False):
        data = {name.casefold(): _typed(column, keep_padding) for name, column in columns.items()}
        with _sandbox().cursor() as cursor:
            cursor.register("data", pa.table({_POSITION: np.arange(size), **data}))
            try:
                result = whole(cursor.execute(query).to_arrow_table().column(0))
            except duckdb.Error as error:
                reason = str(error).splitlines()[0].split("Error: ", 1)[-1].rstrip(".")
                if _POSITION in reason:
                    reason = "it gives one value for all rows; write a sum as sum(x) OVER ()"
                continue
        if len(result) == size:
            return plain(result.cast(pa.float64()) if pa.types.is_decimal(result.type) else result)
        reason = "it does not give one value for each row"
    raise SteelyardError(f"{user} cannot be evaluated: {reason}.")
