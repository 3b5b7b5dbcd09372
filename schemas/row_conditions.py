"""An expectation's `row_condition`, in any of Great Expectations' spellings, as a DuckDB condition.

Great Expectations would compare a column of codes with a number, find no row, and pass. As a
DuckDB condition it follows the rules of `where`, and can run no code.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

_TOKEN = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|([&|~])""")
_WORDS = {"&": " and ", "|": " or ", "~": " not "}
_SIGNS: dict[type, str] = {
    **{ast.Eq: "=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.In: "IN"},
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.And: "AND", ast.Or: "OR"},
}
_OPPOSITES: dict[type, ast.cmpop] = {ast.NotEq: ast.Eq(), ast.NotIn: ast.In()}
_METHODS = {
    **dict.fromkeys(["isna", "isnull", "is_null"], "({} IS NULL)"),
    **dict.fromkeys(["notna", "notnull", "notNull", "is_not_null"], "({} IS NOT NULL)"),
    **dict.fromkeys(["isin", "is_in"], "coalesce({} IN {}, false)"),
    "between": "coalesce({} BETWEEN {} AND {}, false)",
    "startswith": "coalesce(starts_with({}, {}), false)",
    "endswith": "coalesce(ends_with({}, {}), false)",
    "contains": "coalesce(regexp_matches({}, {}), false)",
}


def _as_python(match: re.Match[str]) -> str:
    text, column, sign = match.groups()
    return text or (_WORDS[sign] if sign else f"col({column!r})")


def _spelt_out(condition: Mapping[str, Any]) -> str:
    """The form with `type`, `column`, `operator` and `parameter`, as text."""

    def column(key: str) -> str:
        given = condition[key]
        return f"col({str(given['name'] if isinstance(given, Mapping) else given)!r})"

    kind = condition["type"]
    if kind in ("and", "or"):
        return f" {kind} ".join(f"({_spelt_out(part)})" for part in condition["conditions"])
    if kind == "nullity":
        is_null = {"true": True, "false": False}[str(condition["is_null"]).lower()]
        return column("column") + (".isna()" if is_null else ".notna()")
    if kind == "pass_through":
        return str(condition["pass_through_filter"])
    operator = condition["operator"].lower().replace("_", " ")
    if kind == "column_comparison":
        one, other = column("column"), column("other_column")
        return f"{one} {operator} {other} and {one}.notna() and {other}.notna()"
    return f"{column('column')} {operator} {condition['parameter']!r}"


class RowCondition:
    """Raises ValueError for what it cannot read. As in pandas, a blank meets only != and not in."""

    def __init__(self, given: object) -> None:
        self.columns: list[str] = []
        try:
            text = _spelt_out(given) if isinstance(given, Mapping) else str(given)
            tree = ast.parse(_TOKEN.sub(_as_python, text).strip(), mode="eval")
            self.sql = self._truth(tree.body)
        except (SyntaxError, LookupError, TypeError, AttributeError, RecursionError):
            raise ValueError(given) from None

    def _truth(self, node: ast.expr) -> str:
        return f"coalesce(CAST({self._sql(node)} AS BOOLEAN), false)"

    def _sql(self, node: ast.expr) -> str:
        match node:
            case ast.Name(name) | ast.Call(ast.Name("col" | "Column"), [ast.Constant(str(name))]):
                self.columns.append(name)
                return '"' + name.replace('"', '""') + '"'
            case ast.Constant(str(text)):
                return "'" + text.replace("'", "''") + "'"
            case ast.Constant(int() | float() as number):
                return repr(number)
            case ast.Call(ast.Name("date"), [day]):
                return self._sql(day)
            case ast.List(items) | ast.Tuple(items):
                return f"({', '.join(map(self._sql, items))})"
            case ast.UnaryOp(ast.Not(), operand):
                return f"(NOT {self._truth(operand)})"
            case ast.UnaryOp(ast.USub(), operand):
                return f"(-{self._sql(operand)})"
            case ast.BinOp(left, sign, right):
                return f"({self._sql(left)} {_SIGNS[type(sign)]} {self._sql(right)})"
            case ast.BoolOp(word, parts):
                return "(" + f" {_SIGNS[type(word)]} ".join(map(self._truth, parts)) + ")"
            case ast.Compare(first, signs, rest):
                parts_met = map(self._comparison, [first, *rest], signs, rest)
                return f"({' AND '.join(parts_met)})"
            case ast.Attribute(column, "str"):
                return self._sql(column)
            case ast.Call(ast.Attribute(column, method), arguments, []):
                if _METHODS[method].count("{}") == 1 + len(arguments):
                    return _METHODS[method].format(*map(self._sql, [column, *arguments]))
        raise SyntaxError

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> str:
        if type(sign) in _OPPOSITES:
            return f"(NOT {self._comparison(left, _OPPOSITES[type(sign)], right)})"
        if isinstance(sign, ast.Eq) and isinstance(right, ast.List):
            sign = ast.In()
        return f"coalesce({self._sql(left)} {_SIGNS[type(sign)]} {self._sql(right)}, false)"
