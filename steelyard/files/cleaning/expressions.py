"""Users' DuckDB expressions, evaluated row by row with no access to anything else."""

import json
import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import is_text, parse_numbers, plain
from steelyard.files.sql import Connection, connect
from steelyard.files.table import whole
from steelyard.methods.sampling.codes import folded

Labels = Mapping[str, Mapping[str, str]]
"""For each column, its codes' value labels."""

_POSITION = "#position"
_JOINING = {"||", "concat", "concat_ws"}
_ON_TEXT = {
    *("substr", "substring", "left", "right", "len", "length", "lpad", "rpad", "replace", "trim"),
    *("~~", "!~~", "~~*", "starts_with", "ends_with", "contains", "split_part", "lower", "upper"),
    *("regexp_matches", "regexp_full_match", "regexp_extract", "regexp_replace", "strptime"),
}


def _select(expression: str) -> str:
    return f"SELECT (\n{expression}\n)"


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    children = tree.values() if isinstance(tree, dict) else tree
    for child in children:
        if isinstance(child, dict | list):
            yield from _nodes(child)


@cache
def _sandbox() -> Connection:
    return connect(sandboxed=True)


@cache
def _unrepeatable() -> frozenset[str]:
    query = (
        "SELECT function_name FROM duckdb_functions() GROUP BY ALL "
        "HAVING NOT bool_or(stability = 'CONSISTENT')"
    )
    names = {name for (name,) in _sandbox().cursor().execute(query).fetchall()}
    return frozenset(names - {"error"} | {"current_date", "current_timestamp"})


def _parse(expression: str) -> Any:
    found = _sandbox().cursor().execute("SELECT json_serialize_sql(?)", [_select(expression)])
    return json.loads(found.fetchall()[0][0])


def _arguments(node: dict[str, Any]) -> list[dict[str, Any]]:
    return [child["expression"] for child in node["arguments"]]


def columns_in(expression: str, user: str) -> list[str]:
    """The columns that an expression reads. Refuses anything but one expression on the row."""
    tree = _parse(expression)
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
    if any(node.get("function_name") == "age" and len(_arguments(node)) == 1 for node in nodes):
        raise SteelyardError(
            f"{user} uses age at today's date, so a rerun could give other weights."
        )
    return list(dict.fromkeys(names))


def looks_across_rows(expression: str) -> bool:
    return any(node.get("class") == "WINDOW" for node in _nodes(_parse(expression)))


def _typed(column: pa.Array) -> pa.Array:
    """Text that is all numbers, as numbers, unless that would lose digits."""
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64())
    if pa.types.is_integer(column.type) and column.type != pa.uint64():
        return column.cast(pa.int64())
    if not is_text(column):
        return column
    values, wrong = parse_numbers(column)
    known = values[~np.isnan(values)]
    if wrong.any() or not known.size or np.abs(known).max() >= 2**53:
        return column
    numbers = pa.array(values, from_pandas=True)
    return numbers.cast(pa.int64()) if (known == np.round(known)).all() else numbers


def _read_as_text(tree: Any) -> list[dict[str, Any]]:
    """The parts that are joined, cut or copied, where a code such as 007 must keep its zeros."""
    found = []
    for node in _nodes(tree):
        found += node.get("select_list", [])
        if node.get("function_name") in _JOINING:
            found += _arguments(node)
        elif node.get("function_name") in _ON_TEXT:
            found += _arguments(node)[:1]
        elif node.get("type_expr", {}).get("type_name", "").lower() in (
            "varchar",
            "text",
            "string",
        ):
            found.append(node["child"])
    return found


def _comparisons(tree: Any) -> Iterator[tuple[str, dict[str, Any], bool]]:
    """Each column that is compared with text: its name, the literal, and whether by order."""
    for node in _nodes(tree):
        kind, sides = str(node.get("type")), []
        if node.get("class") == "COMPARISON":
            sides = [node["left"], node["right"]]
        elif node.get("class") == "BETWEEN":
            sides = [node["input"], node["lower"], node["upper"]]
        elif kind in ("COMPARE_IN", "COMPARE_NOT_IN"):
            sides = node["children"]
        for column in (side for side in sides if side["class"] == "COLUMN_REF"):
            for literal in (side["literal"] for side in sides if side["class"] == "CONSTANT"):
                if literal["kind"] == "STRING":
                    yield column["column_names"][0], literal, "THAN" in kind or "BETWEEN" in kind


def compared_texts(expression: str) -> list[tuple[str, str, bool]]:
    return [(name, it["text"], by_order) for name, it, by_order in _comparisons(_parse(expression))]


def _labels_to_codes(tree: Any, labels: Labels) -> None:
    """Lets a labelled column be compared with its labels, as in sex = 'Female'."""
    for name, literal, _ in _comparisons(tree):
        codes = {folded(label): code for code, label in labels[name].items()}
        if literal["text"] not in codes.values():
            literal["text"] = codes.get(folded(literal["text"]), literal["text"])


def _bind(
    expression: str, columns: Mapping[str, pa.Array], labels: Labels, numbers: bool
) -> tuple[str, Any]:
    """The query, and the data that it reads. Each use of a column gets the form that it needs."""
    tree, data = _parse(expression), {}
    _labels_to_codes(tree, labels)
    as_text = set(map(id, _read_as_text(tree)))
    for node in [node for node in _nodes(tree) if node.get("class") == "COLUMN_REF"]:
        name, typed = node["column_names"][0], numbers and id(node) not in as_text
        alias = f"{name}#{list(columns).index(name)}"
        if typed:
            alias += "#"
        if alias not in data:
            raw = columns[name]
            data[alias] = raw if is_text(raw) and not typed else _typed(raw)
        node["column_names"][0] = alias
    found = _sandbox().cursor().execute("SELECT json_deserialize_sql(?)", [json.dumps(tree)])
    return f'{found.fetchall()[0][0]} FROM data ORDER BY "{_POSITION}"', data


def evaluate(
    expression: str, columns: Mapping[str, pa.Array], labels: Labels, size: int, user: str
) -> pa.Array:
    """The expression's value in each row, given the columns that `columns_in` named."""
    reasons = []
    for numbers in (True, False):
        query, data = _bind(expression, columns, labels, numbers)
        with _sandbox().cursor() as cursor:
            cursor.register("data", pa.table({_POSITION: np.arange(size), **data}))
            try:
                result = whole(cursor.sql(query).to_arrow_table().column(0))
            except duckdb.Error as error:
                reason = str(error).splitlines()[0].split("Error: ", 1)[-1].rstrip(".")
                if _POSITION in reason:
                    reason = "it gives one value for all rows; write a sum as sum(x) OVER ()"
                reasons.append(re.sub(r"#\d+#?", "", reason))
                continue
        if len(result) == size:
            return plain(result.cast(pa.float64()) if pa.types.is_decimal(result.type) else result)
        reasons.append("it does not give one value for each row")
    raise SteelyardError(f"{user} cannot be evaluated: {reasons[0]}.")
