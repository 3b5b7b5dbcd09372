"""Users' DuckDB expressions: what one may hold, and which columns it reads."""

import re
from functools import cache

import duckdb

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.syntax import (
    Node,
    arguments,
    column_references,
    function_of,
    nodes,
    parse,
)
from steelyard.files.sql import sandbox

_MOST_TOKENS = 200_000
# DuckDB marks these as repeatable, or does not list them. A plan has its constants worked out.
_UNMARKED = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
_UNMARKED |= {"json_serialize_plan", "reservoir_quantile", "version"}


@cache
def _unrepeatable() -> frozenset[str]:
    """Functions that read the clock, random numbers or the database, and macros that use those."""
    query = (
        "SELECT lower(function_name), NOT bool_or(stability = 'CONSISTENT'), "
        "lower(string_agg(macro_definition, ' ')) FROM duckdb_functions() GROUP BY ALL"
    )
    with sandbox().cursor() as cursor:
        functions = cursor.execute(query).fetchall()
    names = {name for name, unstable, _ in functions if unstable} - {"error"} | _UNMARKED
    macros = {name: set(re.findall(r"\w+", text)) for name, _, text in functions if text}
    while more := {name for name, words in macros.items() if words & {*names, "select"}} - names:
        names |= more
    return frozenset(names)


def _tokens_once_parsed(expression: str) -> int:
    """The parser copies the x of `CASE x WHEN` for each WHEN, and those copies multiply."""
    text, count = expression.encode(), 0
    open_cases: list[tuple[int, int | None]] = []
    for start, kind in duckdb.tokenize(expression):
        count += 1
        found = re.match(rb"\w+", text[start : start + 5]) if kind.name == "keyword" else None
        word = found[0].lower() if found else b""
        if word == b"case":
            open_cases.append((count, None))
        elif word == b"when" and open_cases:
            began, copied = open_cases.pop()
            open_cases.append((began, count - began - 1 if copied is None else copied))
            count += copied or 0
        elif word == b"end" and open_cases:
            open_cases.pop()
    return count


def too_intricate(user: str) -> SteelyardError:
    return SteelyardError(
        f"{user} is too long, or nested too deeply. Derive its parts as columns of their own."
    )


def _parsed(expression: str, user: str) -> Node:
    try:
        if _tokens_once_parsed(expression) > _MOST_TOKENS:
            raise too_intricate(user)
        tree = parse(expression)
    except RecursionError:
        raise too_intricate(user) from None
    except (duckdb.Error, UnicodeError):
        raise SteelyardError(f"{user} is not a valid expression.") from None
    if tree["error"]:
        raise SteelyardError(f"{user} is not a valid expression: {tree['error_message']}.")
    return tree


def columns_in(expression: str, user: str) -> list[str]:
    """The columns that an expression reads. Refuses anything but one expression on the row."""
    tree = _parsed(expression, user)
    parts = list(nodes(tree))
    selects = [node for node in parts if "select_list" in node]
    if (
        len(selects) != 1
        or len(selects[0]["select_list"]) != 1
        or selects[0]["from_table"]["type"] != "EMPTY"
        or any(node.get("class") in ("SUBQUERY", "STAR", "POSITIONAL_REFERENCE") for node in parts)
    ):
        raise SteelyardError(
            f"{user} must be one expression on the file's columns. It cannot hold a query, or "
            "read or write files."
        )
    names = [node["column_names"][0] for node in column_references(tree)]
    keywords = [name for name in names if name.lower().startswith(("current_", "localtime"))]
    for name in [*keywords, *map(function_of, parts)]:
        if name.lower() in _unrepeatable():
            raise SteelyardError(f"{user} uses {name}, so a rerun could give other weights.")
    if any(function_of(node) == "age" and len(arguments(node)) < 2 for node in parts):
        raise SteelyardError(
            f"{user} uses age at today's date, so a rerun could give other weights."
        )
    return list(dict.fromkeys(names))


def looks_across_rows(expression: str) -> bool:
    return any(node.get("class") == "WINDOW" for node in nodes(parse(expression)))
