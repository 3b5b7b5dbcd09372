"""DuckDB's syntax trees: parsing an expression, finding its parts, and writing it out again."""

import json
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from steelyard.files.sql import sandbox

Node = dict[str, Any]

HOLE = "#hole"


@lru_cache(maxsize=256)
def _serialized(expression: str) -> str:
    with sandbox().cursor() as cursor:
        found = cursor.execute("SELECT json_serialize_sql(?)", [f"SELECT (\n{expression}\n)"])
        return str(found.fetchall()[0][0])


def parse(expression: str) -> Node:
    """The tree of a query that selects the expression. It is the caller's to change."""
    return json.loads(_serialized(expression))


def selected(tree: Node) -> Node:
    return tree["statements"][0]["node"]["select_list"][0]


def to_sql(tree: Node) -> str:
    with sandbox().cursor() as cursor:
        found = cursor.execute("SELECT json_deserialize_sql(?)", [json.dumps(tree)])
        return str(found.fetchall()[0][0])


def nodes(tree: Any) -> Iterator[Node]:
    """Every part of the tree, each before its own parts."""
    waiting = [tree]
    while waiting:
        if isinstance(part := waiting.pop(), dict):
            yield part
        inner = reversed(part.values() if isinstance(part, dict) else part)
        waiting += [child for child in inner if isinstance(child, dict | list)]


def children(node: Node) -> list[Node]:
    """The expressions directly inside one."""
    found, waiting = [], list(reversed(node.values()))
    while waiting:
        part = waiting.pop()
        if isinstance(part, dict) and "class" in part:
            found.append(part)
        elif isinstance(part, dict | list):
            waiting += reversed(part.values() if isinstance(part, dict) else part)
    return found


def function_of(node: Node) -> str:
    return str(node.get("function_name", "")).lower()


def arguments(node: Node) -> list[Node]:
    return [argument["expression"] for argument in node.get("arguments", ())]


def cast_type(node: Node) -> str:
    return str(node.get("type_expr", {}).get("type_name", "")).lower()


def constant(node: Node, *kinds: str) -> str | None:
    """The text of a literal of one of these kinds, such as STRING or INTEGER."""
    literal = node.get("literal", {})
    return literal["text"] if literal.get("kind") in kinds else None


def column_references(tree: Node) -> list[Node]:
    """Leaves out the parameters of lambdas, which only look like columns."""
    found = [node for node in nodes(tree) if node.get("class") == "COLUMN_REF"]
    for function in nodes(tree):
        if function.get("syntax_type") == "LAMBDA_KEYWORD":
            own = [n["column_names"] for n in nodes(function["lhs"]) if "column_names" in n]
            bound = {id(n) for n in nodes(function) if n.get("column_names", [])[:1] in own}
            found = [node for node in found if id(node) not in bound]
    return found


def become(node: Node, other: Node) -> None:
    parts = dict(other)
    node.clear()
    node.update(parts)


def wrap(node: Node, sql: str) -> None:
    """Puts the node, in place, inside an expression that has `{}` where it goes."""
    outer = selected(parse(sql.replace("{}", f'"{HOLE}"', 1)))
    become(next(part for part in nodes(outer) if part.get("column_names") == [HOLE]), node)
    become(node, outer)
