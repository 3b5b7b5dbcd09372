"""DuckDB's functions, grouped by what they do with their arguments."""

from functools import cache

from steelyard.files.cleaning.syntax import (
    Node,
    arguments,
    function_of,
)
from steelyard.files.sql import sandbox

JOINING = {"||", "concat", "concat_ws"}
ON_TEXT = {
    *("substr", "substring", "left", "right", "len", "length", "lpad", "rpad", "replace", "trim"),
    *("~~", "!~~", "~~*", "starts_with", "ends_with", "contains", "split_part", "lower", "upper"),
    *("regexp_matches", "regexp_full_match", "regexp_extract", "regexp_replace", "strptime"),
    *("!~~*", "ltrim", "rtrim", "try_strptime"),
}
ARITHMETIC = {
    *("+", "-", "*", "/", "//", "%", "**", "^", "abs", "ceil", "ceiling", "floor", "round"),
    *("trunc", "sign", "sqrt", "exp", "ln", "log", "log10", "pow", "power", "mod", "sum", "avg"),
}
EXTREMES = {"least", "greatest", "min", "max"}
FROM_OTHER_ROWS = {"lag", "lead", "first_value", "last_value", "nth_value", "any_value"}
FROM_OTHER_ROWS |= {"first", "last", "arg_min", "arg_max", "min_by", "max_by", "mode"}
TEXT_TYPES = {"varchar", "text", "string"}
ZONED_TYPES = {"timestamptz", "timestamp with time zone"}


@cache
def date_functions() -> frozenset[str]:
    query = (
        "SELECT DISTINCT function_name FROM duckdb_functions() WHERE function_type = 'scalar' "
        "AND list_has_any(parameter_types, ['DATE', 'TIMESTAMP'])"
    )
    with sandbox().cursor() as cursor:
        names = {name for (name,) in cursor.execute(query).fetchall()}
    return frozenset(names | {"date_add", "days_in_month"})


def branches(node: Node) -> list[Node]:
    """The parts whose value may be the node's own."""
    function, given = function_of(node), arguments(node)
    if node["class"] == "CASE":
        return [*(check["then_expr"] for check in node["case_checks"]), node["else_expr"]]
    if node["type"] == "OPERATOR_COALESCE":
        return list(node["children"])
    if function == "if":
        return given[1:]
    if function in FROM_OTHER_ROWS or function == "nullif":
        return given[:1]
    return given if function in EXTREMES else []


def leaves(*sides: Node) -> list[Node]:
    """The sides, each replaced by its branches as far as it has any."""
    return [end for side in sides for end in leaves(*branches(side)) or [side]]
