"""Dates, times and periods that are written as text, in the spellings that have one meaning."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.files.cleaning.column_types import typed
from steelyard.files.cleaning.values import flags

_DAY, _TIME = r"\d{4}-\d\d-\d\d", r"\d\d:\d\d(:\d\d(\.\d+)?)?"
OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$"
_MOMENT = rf"^{_DAY}([T ]{_TIME} ?(Z|UTC|[+-]\d\d(:?\d\d)?)?)?$"
_CLOCK = r"^\d\d:\d\d:\d\d(\.\d+)?$"
_MONTH = re.compile(r"([12]\d{3})(?:-(?=\d\d)|-?[Mm])(0?[1-9]|1[0-2])")
_QUARTER = re.compile(r"([12]\d{3})[- ]?[Qq]([1-4])")
_WEEK = re.compile(rf"({_DAY})/{_DAY}")
_TYPED = re.compile(r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d.*))?)?)?")


def all_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, pattern)).as_py())


def _are(text: pa.Array, pattern: str) -> bool:
    return all_match(text[:1], pattern) and all_match(text, pattern)


def as_moments(distinct: pa.Array) -> pa.Array | None:
    """Dates or times in ISO form, each by its own clock."""
    if not _are(distinct, f"{_MOMENT}|{_CLOCK}"):
        return None
    text = pc.replace_substring_regex(distinct, OFFSET, r"\1")
    text = pc.replace_substring_regex(text, r"(\.\d{6})\d+$", r"\1")
    try:
        if flags(pc.match_substring_regex(text, _CLOCK)).all():
            dated = pc.binary_join_element_wise("1970-01-01", text, " ")
            return dated.cast(pa.timestamp("us")).cast(pa.time64("us"))
        return typed(text.cast(pa.timestamp("us")))
    except pa.ArrowInvalid:
        return None


def first_day(period: str) -> str | None:
    """Of a month, a quarter or a week, such as 2026-11, 2026Q4 or 2026-11-02/2026-11-08."""
    if found := _MONTH.fullmatch(period):
        return f"{found[1]}-{int(found[2]):02}-01"
    if found := _QUARTER.fullmatch(period):
        return f"{found[1]}-{3 * int(found[2]) - 2:02}-01"
    return found[1] if (found := _WEEK.fullmatch(period)) else None


def as_first_days(distinct: pa.Array) -> pa.Array | None:
    if not first_day(distinct[0].as_py()):
        return None
    days = list(map(first_day, distinct.to_pylist()))
    try:
        return pa.array(np.array(days, dtype="datetime64[D]")) if all(days) else None
    except ValueError:
        return None


def in_iso_form(literal: str) -> str | None:
    """A year, a month, a date or a time that a user typed with the year first."""
    if not (found := _TYPED.fullmatch(literal.strip())):
        return None
    day = "-".join(part.zfill(2) for part in found.groups()[:3] if part)
    return f"{day} {found[4]}" if found[4] else day
