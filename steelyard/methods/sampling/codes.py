"""Category codes: their natural order, and when two spellings mean the same category."""

import re
import unicodedata
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from steelyard.methods.arrays import Index

_NUMBER = re.compile(r"([+-]?)0*(\d+)(?:\.(\d*?)0*)?", re.ASCII)
_DIGITS = re.compile(r"(\d+)", re.ASCII)
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|totalt|insgesamt|gesamt|zusammen|summe|ensemble)\b"
    r"|(all|alle|both|sum)( ages| sexes| genders| persons| regions| areas)?$"
)
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)t?(\d\d:\d\d:\d\d)(?:\.0+)?", re.ASCII)
_BOOLEANS = {"true": "1", "false": "0"}


def folded(label: str) -> str:
    """The label without differences of case, spacing, Unicode form, and number or date format."""
    if label.isdigit() and label.isascii():
        return label.lstrip("0") or "0"
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    if number := _NUMBER.fullmatch(text):
        sign, whole, fraction = number.groups()
        return sign.strip("+") + whole + (f".{fraction}" if fraction else "")
    if moment := _MOMENT.fullmatch(text):
        return moment[1] + moment[2].removeprefix("00:00:00")
    return _BOOLEANS.get(text, text)


def names_a_total(label: str) -> bool:
    return _TOTAL.match(label.strip(" .").casefold()) is not None


def natural_key(label: str) -> tuple[float, list[str | int], str]:
    """Sorts numbers by value and before text, and 'age 9' before 'age 10'."""
    if _NUMBER.fullmatch(label):
        return float(label), [], label
    parts = _DIGITS.split(unicodedata.normalize("NFKC", label).casefold())
    return float("inf"), [int(p) if odd % 2 else p for odd, p in enumerate(parts)], label


@dataclass(frozen=True, eq=False)
class Categories:
    """A column as codes."""

    codes: Index
    """Each unit's position in `labels`, or -1 where it is blank."""
    labels: Sequence[str]
    """In `order`, or else in natural order."""
    value_labels: Mapping[str, str] = field(default_factory=dict)
    """The names that a statistical package gave to the codes."""
    missing: Sequence[str] = ()
    """The codes that mean no value where the column is an outcome."""
    order: Sequence[str] = ()
    """For ordered categories, all of them from lowest to highest, even those that no unit has."""

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {label: position for position, label in enumerate(self.labels)}

    @cached_property
    def _spellings(self) -> dict[str, list[int]]:
        spellings = defaultdict(list)
        for position, label in enumerate(self.labels):
            spellings[folded(label)].append(position)
        named = defaultdict(list)
        for code, name in self.value_labels.items():
            named[folded(name)].extend(spellings.get(folded(code), []))
        return named | spellings

    def find(self, spellings: Sequence[str]) -> list[int | None]:
        """The category that each of another file's codes stands for, if any.

        Spelling is ignored unless that would merge two categories on either side.
        """
        keys = {spelling: folded(spelling) for spelling in spellings}
        rivals = defaultdict(set)
        for spelling, key in keys.items():
            rivals[key].add(spelling)

        def position(spelling: str) -> int | None:
            if spelling in self._positions:
                return self._positions[spelling]
            matches = self._spellings.get(keys[spelling], [])
            return matches[0] if len(matches) == len(rivals[keys[spelling]]) == 1 else None

        return [position(spelling) for spelling in spellings]

    def code_for(self, spelling: str) -> str:
        """The column's code for another file's, even if only a value label knows it."""
        if (position := self.find([spelling])[0]) is not None:
            return self.labels[position]
        codes = [c for c, name in self.value_labels.items() if folded(name) == folded(spelling)]
        return codes[0] if len(codes) == 1 else spelling

    def order_with(self, codes: Sequence[str]) -> list[str]:
        """The labels in their order, and among them other codes, whatever their spelling."""
        if self.order:
            places = {folded(label): place for place, label in enumerate(self.order)}
            places |= {label: place for place, label in enumerate(self.order)}
            every = sorted({*self.labels, *codes}, key=natural_key)
            return sorted(
                every, key=lambda c: places.get(c, places.get(folded(c), len(self.order)))
            )

        def plain(code: str) -> tuple[float, list[str | int], str]:
            return natural_key(folded(code))

        ranked = sorted(self.labels, key=plain)
        following = defaultdict(list)
        for code in sorted(sorted(set(codes) - set(self.labels)), key=plain):
            place = bisect_right(ranked, plain(code), key=plain)
            following[ranked[place - 1] if place else None].append(code)
        return following[None] + [c for label in self.labels for c in (label, *following[label])]

    def key(self, position: int) -> str:
        """A name for the category that survives a change of spelling between files."""
        return self.keys[position]

    @cached_property
    def keys(self) -> list[str]:
        keys = list(map(folded, self.labels))
        if len(counts := Counter(keys)) == len(keys):
            return keys
        return [k if counts[k] == 1 else own for k, own in zip(keys, self.labels, strict=True)]

    def unordered(self) -> "Categories":
        """The same, in natural order."""
        if not self.order:
            return self
        labels = sorted(self.labels, key=natural_key)
        places = {label: place for place, label in enumerate(labels)}
        codes = np.array([*map(places.__getitem__, self.labels), -1])[self.codes]
        return replace(self, codes=codes, labels=labels, order=())

    def with_blank(self) -> "Categories":
        """The same, with the blanks as a last category, whose label is empty."""
        codes = np.where(self.codes < 0, len(self.labels), self.codes)
        return replace(self, codes=codes, labels=[*self.labels, ""])

    def lookalikes(self) -> list[list[str]]:
        """Sets of labels that differ in spelling only, and are kept apart."""
        if len(set(map(folded, self.labels))) == len(self.labels):
            return []
        groups = defaultdict(list)
        for label in self.labels:
            groups[folded(label)].append(label)
        return [labels for labels in groups.values() if len(labels) > 1]
