"""Decimal commas and thousands separators, settled for a file from the numbers in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import cast_if_all, flags, is_text, parse_numbers, plain
from steelyard.files.table import Table
from steelyard.schemas.sources import SourceSettings

_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, thousands: str) -> str:
    grouped = (
        rf"[1-9]\d{{0,2}}(([{thousands}]\d{{2,3}})*[{thousands}]\d{{3}}|([{_SPACES}]\d{{3}})+)"
    )
    return rf"^[-+−]?(({grouped}|\d+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_SEPARATORS = {"point": f"[,{_SPACES}]", "comma": f"[.{_SPACES}]"}


def _is_plain(column: pa.Array) -> bool:
    return cast_if_all(column, pa.float64()) is not None


@dataclass
class Notation:
    """Reads the numbers of one file."""

    origin: str
    decimal: str = "point"
    doubt: str | None = None
    """Why the decimal mark is not known, if it is not and that matters."""
    notes: list[str] = field(default_factory=list)
    plain_columns: set[str] = field(default_factory=set)

    def standard(self, name: str, column: pa.Array) -> pa.Array:
        """The column with its numbers spelt plainly. What is no number is left as it is."""
        if not is_text(column) or (self.decimal == "point" and name in self.plain_columns):
            return column
        numbers = pc.match_substring_regex(column, _PATTERNS[self.decimal])
        if (
            self.doubt
            and pc.any(pc.and_(numbers, pc.match_substring_regex(column, "[.,]"))).as_py()
        ):
            raise SteelyardError(self.doubt)
        text = pc.replace_substring_regex(column, _SEPARATORS[self.decimal], "")
        text = pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")
        if self.decimal == "comma":
            # Where the comma is the decimal mark, 1.5 is no number, and must not be read as one.
            column = pc.replace_substring_regex(column, r"^([-+]?\d*\.\d+.*)", r"\1 (with a point)")
        return pc.if_else(numbers, text, column)


def settle(table: Table, columns: Mapping[str, pa.Array], settings: SourceSettings) -> Notation:
    """1,5 and 1.234.567 can be read in one way only. 1,234 can be read in two."""
    texts = {name: column for name, column in columns.items() if is_text(column)}
    notation = Notation(table.origin, settings.decimal or "point")
    notation.plain_columns = {name for name, column in texts.items() if _is_plain(column)}
    if settings.decimal or (notation.plain_columns == set(texts) and table.delimiter != ";"):
        return notation
    seen: dict[str, str] = {}
    for name, column in texts.items():
        column = plain(column)
        point, comma = (flags(pc.match_substring_regex(column, _PATTERNS[m])) for m in _PATTERNS)
        # A column of labels says nothing about numbers, even if a few labels look like them.
        if 2 * (parse_numbers(column)[1] & ~point & ~comma).sum() > len(column) - column.null_count:
            continue
        kinds = {"point": point & ~comma, "comma": comma & ~point}
        marks = (",", ".") if table.delimiter == ";" else (",",)
        for mark in marks:
            kinds[mark] = point & comma & flags(pc.match_substring(column, mark))
        for kind, found in kinds.items():
            if found.any():
                at = int(np.argmax(found))
                seen.setdefault(
                    kind, f"'{column[at].as_py()}' in row {table.row(at)} of column '{name}'"
                )
    remedy = "Give `decimal: point` or `decimal: comma` with the file's name in the recipe."
    if "point" in seen and "comma" in seen:
        notation.doubt = (
            f"{table.origin} writes numbers in two ways: {seen['point']} and {seen['comma']}. "
            "Correct one of them."
        )
    elif "comma" in seen:
        notation.decimal = "comma"
        notation.notes.append(f"{table.origin} was read with decimal commas.")
    elif "point" not in seen and (either := seen.get(",") or seen.get(".")):
        notation.doubt = f"In {table.origin}, {either} could hold thousands or decimals. {remedy}"
    elif "," in seen:
        notation.notes.append(f"{table.origin} was read with commas between thousands.")
    if notation.doubt:
        notation.plain_columns = set()
    return notation
