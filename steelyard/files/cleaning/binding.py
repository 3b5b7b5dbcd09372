"""An expression as a query, with each use of a column given the form that it needs."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

import pyarrow as pa

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.operands import Operand, Use
from steelyard.files.cleaning.syntax import Node, nodes, selected, to_sql, wrap
from steelyard.files.cleaning.uses import Uses

POSITION = "#position"


class Reading(Enum):
    """Ways to read the columns. Each is tried only if DuckDB refuses those before it."""

    USUAL = auto()
    TEXT = auto()
    """As text, wherever no size or order is at stake."""
    BANDS_CAST = auto()
    """Bands as numbers, where the user converts them."""
    TIMESTAMPS = auto()
    NARROW = auto()
    """32-bit integers, which alone can be added to a date."""
    WIDE = auto()
    """128-bit integers, after an overflow."""
    FLOATING = auto()


@dataclass(eq=False)
class Query:
    sql: str
    root: Node
    data: dict[str, pa.Array]
    banded: dict[str, Operand]
    """The columns read as numbers although some values are not, which `data` leaves out."""


def _numbers(column: Operand, reading: Reading) -> tuple[pa.Array, str]:
    numbers = column.numbers
    if pa.types.is_floating(numbers.type):
        return numbers, ""
    if reading is Reading.FLOATING:
        return numbers, "DOUBLE"
    if reading is Reading.WIDE or pa.types.is_decimal(numbers.type):
        return numbers, "HUGEINT"
    return numbers, "INTEGER" if reading is Reading.NARROW else ""


def _dates(column: Operand, use: Use, reading: Reading) -> tuple[pa.Array, str]:
    if use is Use.INSTANT and column.is_zoned:
        return column.column, "TIMESTAMPTZ"
    if column.was_text:
        needed = use in (Use.MEASURED, Use.DATED, Use.INSTANT, Use.TIMED)
        needed |= use is Use.CAST and column.kind == "period"
        needed |= use is Use.OTHER and reading is Reading.TIMESTAMPS
        if not needed or (use is Use.TIMED and reading is Reading.TEXT):
            return column.column, ""
    elif use is Use.OTHER and reading is Reading.TEXT:
        return column.cut, ""
    widened = reading is Reading.TIMESTAMPS and pa.types.is_date(column.dates.type)
    return column.dates, "TIMESTAMP" if widened else ""


def _truths(column: Operand, use: Use, reading: Reading) -> tuple[pa.Array, str]:
    if use is Use.WORDED:
        return column.column, ""
    if use in (Use.JOINED, Use.CUT) or (use is Use.OTHER and reading is Reading.TEXT):
        return column.cut, ""
    counted = use is Use.MEASURED or (use is Use.OTHER and reading is Reading.NARROW)
    return column.truths, "INTEGER" if counted else ""


def _form(column: Operand, use: Use, reading: Reading) -> tuple[pa.Array | None, str]:
    """The values to hand to DuckDB, and a type to cast them to. None for numbers with bands."""
    kind, loose = column.kind, use in (Use.OTHER, Use.CAST, Use.TRIED)
    if kind == "other":
        return (column.column, "") if column.truths is None else _truths(column, use, reading)
    if use is Use.JOINED or (use is Use.COPIED and column.was_text):
        return column.joined, ""
    if use is Use.CUT:
        return column.cut, ""
    if use is Use.WORDED and column.was_text:
        return column.raw, ""
    if kind in ("date", "period"):
        return (column.column, "") if use is Use.COPIED else _dates(column, use, reading)
    if kind == "text":
        cast = use is Use.CAST and reading is Reading.BANDS_CAST and column.is_banded
        return (None if use is Use.MEASURED or cast else column.raw), ""
    if (loose and reading is Reading.TEXT) or (kind == "long" and use is not Use.MEASURED):
        return column.cut, ""
    if kind == "blank" and loose and column.column.null_count < len(column.column):
        return column.column, ""  # With no number beside it, NA is a category.
    if kind == "blank":
        return (column.dates if use is Use.DATED else pa.nulls(len(column.column))), ""
    return _numbers(column, reading)


def _query(uses: Uses, reading: Reading) -> Query:
    tree = json.loads(json.dumps(uses.tree))
    copies = {id(own): copy for own, copy in zip(nodes(uses.tree), nodes(tree), strict=True)}
    data: dict[str, pa.Array] = {}
    banded: dict[str, Operand] = {}
    aliases: dict[tuple[str, int], str] = {}
    for node in nodes(uses.tree):
        if (column := uses.operand(node)) is None:
            continue
        use = uses.found[id(node)]
        if use is Use.JOINED and column.has_lost_digits:
            raise SteelyardError(
                f"{uses.user} joins '{column.name}', which is stored as floating-point numbers too "
                "long to keep all their digits. Save the column as text."
            )
        values, cast = _form(column, use, reading)
        alias = aliases.setdefault((column.name, id(values)), f"{column.name}#{len(aliases)}")
        if values is None:
            banded[alias] = column
        else:
            data[alias] = values
        copies[id(node)]["column_names"][0] = alias
        if cast:
            wrap(copies[id(node)], f"CAST({{}} AS {cast})")
    # A part is wrapped after those inside it, and by its parent after its own wrapping.
    for node, sql in reversed(uses.wraps):
        wrap(copies[id(node)], sql)
    return Query(f'{to_sql(tree)} FROM data ORDER BY "{POSITION}"', selected(tree), data, banded)


def queries(uses: Uses) -> Iterator[Query]:
    """One for each reading that differs from those before it."""
    seen = set()
    for reading in Reading:
        query = _query(uses, reading)
        key = query.sql, tuple(column.type for column in query.data.values()), tuple(query.banded)
        if key not in seen:
            seen.add(key)
            yield query
