"""How an expression uses each column: as a number, a date, text, or a place in an order."""

import re
from collections.abc import Mapping
from copy import deepcopy

import pyarrow as pa

from steelyard.files.cleaning.comparisons import Comparisons, is_word
from steelyard.files.cleaning.operands import Operand, Use
from steelyard.files.cleaning.sql_functions import (
    ARITHMETIC,
    EXTREMES,
    JOINING,
    ON_TEXT,
    TEXT_TYPES,
    ZONED_TYPES,
    branches,
    date_functions,
    leaves,
)
from steelyard.files.cleaning.syntax import (
    Node,
    arguments,
    become,
    cast_type,
    children,
    constant,
    function_of,
    nodes,
    parse,
    selected,
)
from steelyard.files.sql import FLOOR_DIVIDE

_WITHOUT_POINT = r"regexp_replace(CAST({} AS VARCHAR), '^(-?\d+)\.0+$', '\1')"


def _sides(node: Node) -> list[Node]:
    if node["class"] == "COMPARISON":
        return [node["left"], node["right"]]
    if node["class"] == "BETWEEN":
        return [node["input"], node["lower"], node["upper"]]
    if node["type"] in ("COMPARE_IN", "COMPARE_NOT_IN"):
        return list(node["children"])
    return arguments(node) if function_of(node) == "nullif" else []


def _open_nullifs(tree: Node) -> set[int]:
    """In nullif(age, 'Total') the column is text for the test, and may be a number for the result.

    Returns the `id` of each such result.
    """
    results = set()
    for node in [node for node in nodes(tree) if function_of(node) == "nullif"]:
        if len(given := arguments(node)) == 2 and given[0]["class"] == "COLUMN_REF":
            case = selected(parse("CASE WHEN a = b THEN NULL ELSE a END"))
            test = case["case_checks"][0]["when_expr"]
            test["left"], test["right"], case["else_expr"] = *given, deepcopy(given[0])
            become(node, case)
            if is_word(given[1]):
                results.add(id(case["else_expr"]))
    return results


class Uses(Comparisons):
    """Finds the use of each column, from the outside of the expression inwards."""

    def __init__(self, expression: str, operands: Mapping[str, Operand], user: str) -> None:
        tree = parse(expression)
        self._beside_words = _open_nullifs(tree)
        super().__init__(tree, operands, user)
        self.found: dict[int, Use] = {}
        """By the `id` of a column's node."""
        root = selected(self.tree)
        orders = [column.order for column in self._among(leaves(root)) if column.order]
        self.order = orders[0] if orders else ()
        """That of the categories which the expression hands on."""
        waiting = [(root, Use.COPIED if id(root) in self._columns else Use.OTHER, False)]
        spelt = self._padded_codes(root)
        while waiting:
            node, use, tried = waiting.pop()
            if use is Use.JOINED:
                spelt |= self._padded_codes(node)
            if column := self.operand(node):
                if id(node) in spelt and use in (Use.OTHER, Use.MEASURED):
                    use = Use.CUT if id(node) in self._beside_words else Use.JOINED
                lenient = tried and column.kind == "text" and use in (Use.MEASURED, Use.CAST)
                if use is Use.OTHER and id(node) in self._beside_words:
                    use = Use.CUT
                self.found[id(node)] = Use.TRIED if lenient else use
                continue
            uses, tried = self._uses_in(node, use), tried or node["type"] == "OPERATOR_TRY"
            waiting += [(part, uses.get(id(part), Use.OTHER), tried) for part in children(node)]

    def _padded_codes(self, node: Node) -> set[int]:
        """The `id` of each column that the node hands on, if that is to keep the zeros of 007."""
        ends = leaves(node)
        if any(column.is_padded for column in self._among(ends)) and self._hands_on_codes(node):
            return set(map(id, ends))
        return set()

    def _hands_on_codes(self, node: Node) -> bool:
        if column := self.operand(node):
            return column.kind in ("number", "long", "text", "blank")
        if not (parts := branches(node)):
            return node["class"] == "CONSTANT" and not (
                self._is_number(node) or "." in (constant(node, "STRING") or "")
            )
        if function_of(node) not in EXTREMES:
            return all(map(self._hands_on_codes, parts))
        # Digits of one width sort as their numbers do.
        columns = self._among(parts)
        if len(columns) < len(parts) or not all(c.kind == "number" for c in columns):
            return False
        width = len(str(columns[0].joined.drop_null()[0]))
        return all(column.first_unlike(rf"^\d{{{width}}}$") is None for column in columns)

    def _uses_in(self, node: Node, use: Use) -> dict[int, Use]:
        """The uses of a node's parts, by their `id`, given its own."""
        function, given = function_of(node), arguments(node)
        handed = Use.OTHER if use is Use.JOINED else use
        uses: dict[int, Use] = dict.fromkeys(map(id, branches(node)), handed)
        if self._needs_spelling(node, use):
            self.wraps.append((node, _WITHOUT_POINT))
        if function in EXTREMES:
            uses |= self._compare(given, True, use, picks=True)
        elif sides := _sides(node):
            uses |= self._compare(sides, "THAN" in node["type"] or node["class"] == "BETWEEN", use)
            self._note_early_end(node)
        elif parts := branches(node):
            uses |= {} if use is Use.CUT else self._among_branches(parts)
        elif function in JOINING or cast_type(node) in TEXT_TYPES:
            uses |= dict.fromkeys(
                map(id, [node["child"]] if "child" in node else given), Use.JOINED
            )
        elif function == "string_agg" or (function == "format" and _has_plain_slots(given)):
            uses |= {id(p): Use.JOINED if self._padded_codes(p) else Use.OTHER for p in given}
        elif function in ON_TEXT:
            uses |= dict.fromkeys(map(id, given[:1]), Use.CUT)
        elif node["class"] == "CAST":
            converted = Use.TRIED if node["try_cast"] else Use.CAST
            uses[id(node["child"])] = Use.INSTANT if cast_type(node) in ZONED_TYPES else converted
        elif given:
            uses |= dict.fromkeys(map(id, given), self._use_in_call(node))
        for order in [*node.get("orders", ()), *node.get("arg_orders", ())]:
            uses |= self._compare([order["expression"]], True, Use.OTHER, picks=True)
        return uses

    def _needs_spelling(self, node: Node, use: Use) -> bool:
        """Whether it is a number worked out where text is wanted."""
        if use is Use.CUT and branches(node) and function_of(node) not in EXTREMES:
            return False
        is_spelt = use is Use.CUT or (use is Use.JOINED and node["class"] != "CONSTANT")
        return is_spelt and any(map(self._is_number, leaves(node)))

    def _among_branches(self, parts: list[Node]) -> dict[int, Use]:
        """Beside a word, codes keep their spelling. Beside a number, bands are numbers too."""
        if any(map(is_word, parts)):
            self._beside_words |= set(map(id, parts))
            return {}
        if not any(map(self._is_number, leaves(*parts))):
            return {}
        if self._among(parts):
            self._unquote([part for part in parts if "." in (constant(part, "STRING") or "")])
        columns = ((part, self.operand(part)) for part in parts)
        vague = (part for part, c in columns if c and (c.kind == "blank" or c.is_partly_numbers))
        return dict.fromkeys(map(id, vague), Use.MEASURED)

    def _use_in_call(self, node: Node) -> Use:
        function, given = function_of(node), arguments(node)
        columns = self._among(given)
        if function == "//":
            node.update(function_name=FLOOR_DIVIDE, is_operator=False)
            node["qualified_name"] = {"path": [FLOOR_DIVIDE]}
        if function == "year" and len(given) == len(columns) == 1 and _holds_years(columns[0]):
            node.update(function_name="abs", qualified_name={"path": ["abs"]})
        converts = function == "timezone" or function.startswith("epoch")
        if converts or (function == "-" and self._all_zoned(given)):
            return Use.INSTANT
        if function in ARITHMETIC:
            return Use.MEASURED
        return Use.DATED if function in date_functions() else Use.OTHER


def _has_plain_slots(given: list[Node]) -> bool:
    """Whether the template of a `format` asks for no notation, as {:03d} does."""
    template = constant(given[0], "STRING") if given else None
    return template is not None and not re.search(r"\{\d*:", template)


def _holds_years(column: Operand) -> bool:
    """A yearly period is its year."""
    if column.kind != "number" or not pa.types.is_integer(column.numbers.type):
        return False
    return column.first_unlike(r"^[12]\d{3}$") is None
