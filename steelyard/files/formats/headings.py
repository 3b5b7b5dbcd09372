"""Columns' names, where a heading may stand over several columns and subheadings divide it."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from steelyard.errors import counted, listing
from steelyard.files.formats.cell_texts import Cells, could_be_headings, filled, is_number, is_word
from steelyard.files.table import Wanted, name_key
from steelyard.methods.sampling.codes import names_a_total

Merges = Mapping[tuple[int, int], int]
"""For cells merged across columns: from their row and first column, to the column after them."""
Chain = tuple[str, ...]
"""A heading, and the subheadings below it."""

_LOOK_BELOW, _MOST_LEVELS = 3, 4
_ASIDE = re.compile(
    r"%|±|per ?cent|\b(rate|share|proportion|moe|margin of error|standard error|r?se|cv|ci|lower"
    r"|upper|flags?|notes?)\b",
    re.IGNORECASE,
)


@dataclass
class Headings:
    names: list[str]
    depth: int
    """The number of rows that they take."""
    faults: dict[str, str] = field(default_factory=dict)
    """Why a heading names no one column, by its `name_key`."""
    notes: list[str] = field(default_factory=list)


class _Grid:
    """The rows around the header, padded to one width."""

    def __init__(self, rows: Sequence[Cells], top: int, merges: Merges) -> None:
        self._rows, self.top, self.merges = rows, top, merges
        self.width = len(rows[top])
        self.header = self.row(top)
        self.left = min(
            next((place for place, cell in enumerate(self.row(at)) if cell), self.width)
            for at in range(top, top + _LOOK_BELOW)
        )

    def row(self, at: int) -> list[str]:
        cells = self._rows[at][: self.width] if 0 <= at < len(self._rows) else []
        return [cell.strip() for cell in cells] + [""] * (self.width - len(cells))

    def own(self, at: int) -> list[str]:
        """Without the cells that only continue the heading above."""
        pairs = zip(self.row(at), self.row(at - 1), strict=True)
        return ["" if at > self.top and cell == above else cell for cell, above in pairs]

    def below(self, at: int) -> list[list[str]]:
        return [self.row(at + step) for step in range(1, _LOOK_BELOW + 1)]

    def spans(self, at: int, parents: Sequence[range]) -> list[range]:
        """A heading reaches as far as it is merged or, as saved in text, to the next heading."""
        cells, spans = self.own(at), []
        for parent in parents:
            start = parent.start
            while start < parent.stop:
                stop = start + 1
                while stop < parent.stop and cells[start] and cells[stop] in ("", cells[start]):
                    stop += 1
                stop = min(self.merges.get((at, start), stop), parent.stop)
                if cells[start] and stop > start + 1:
                    spans.append(range(start, stop))
                start = stop
        return spans

    def divided(self, at: int, spans: Sequence[range]) -> list[range]:
        """The spans that have subheadings in the next row. None, if that row could be data."""
        upper, lower, below = self.own(at), self.own(at + 1), self.below(at + 1)
        parts = {span: filled(lower[span.start : span.stop]) for span in spans}
        parts = {span: texts for span, texts in parts.items() if len(set(texts)) > 1}
        inside = {place for span in parts for place in span}
        if not parts or any(is_number(c) for p, c in enumerate(lower) if p not in inside):
            return []
        has_no_label = not (upper[self.left] and lower[self.left])
        repeats = Counter(map(tuple, parts.values()))
        for span, texts in parts.items():
            numbers, words = list(filter(is_number, texts)), [p for p in span if is_word(lower[p])]
            if len(numbers) + len(words) < len(texts):
                continue
            if not (could_be_headings(numbers) or repeats[tuple(texts)] > 1):
                continue
            over_numbers = words and any(all(is_number(row[p]) for p in words) for row in below)
            if over_numbers or (has_no_label and ((at, span.start) in self.merges or not words)):
                return list(parts)
        return []

    def spread(self, at: int, spans: Sequence[range]) -> list[str]:
        """The row, with each heading over all its columns but the empty ones."""
        cells, below = self.own(at), self.below(at)
        for span in spans:
            for place in span:
                if any(row[place] for row in below):
                    cells[place] = cells[span.start]
        return cells


def _chains(grid: _Grid, most: int) -> tuple[list[Chain], int]:
    levels, parents = [], [range(grid.width)]
    for at in range(grid.top, grid.top + most):
        is_last = at == grid.top + most - 1
        parents = [] if is_last else grid.divided(at, grid.spans(at, parents))
        levels.append(grid.spread(at, parents))
        if not parents:
            break
    return [tuple(filled(column)) for column in zip(*levels, strict=True)], len(levels)


def _meant(heading: Chain, places: Sequence[int], chains: Sequence[Chain]) -> int | None:
    """The column that a heading alone stands for: its total, or its only one of counts."""
    if len(places) == 1:
        return places[0]
    parts = defaultdict(list)
    for place in places:
        parts[chains[place][len(heading) : len(heading) + 1]].append(place)
    if () in parts:
        return None
    main = [part for part in parts if not _ASIDE.search(part[0])]
    if len(main) > 1:
        main = [part for part in main if names_a_total(part[0])]
    return _meant(heading + main[0], parts[main[0]], chains) if len(main) == 1 else None


def _undivided(grid: _Grid, depth: int) -> list[range]:
    """Headings that are merged over several columns of numbers, with nothing to tell them apart."""
    if depth > 1:
        return []
    spans = [range(left, stop) for (at, left), stop in grid.merges.items() if at == grid.top]
    below = grid.below(grid.top)
    return [
        span
        for span in spans
        if span.start > grid.left
        and any(sum(map(is_number, row[span.start : span.stop])) > 1 for row in below)
    ]


class _Naming:
    """A column has several names, such as `Men 15-24`, `15-24` and `column_9`."""

    def __init__(self, grid: _Grid, chains: Sequence[Chain], depth: int) -> None:
        self.grid, self.chains = grid, list(chains)
        self.covered: dict[str, list[int]] = defaultdict(list)
        """The columns of each heading that means no one of them."""
        self.standing_for: dict[int, str] = {}
        """The columns that a heading over several means."""
        for span in _undivided(grid, depth):
            if heading := "".join(chains[span.start]):
                self.covered[heading], self.chains[span.start] = list(span), ()
        self.full = [" ".join(chain) for chain in self.chains]
        self.usual = list(self.full)
        self._settle_headings()
        spans = grid.spans(grid.top - 1, [range(grid.width)])
        self.above = grid.spread(grid.top - 1, [span for span in spans if span.start > grid.left])
        """The row above the header, which tells apart columns that have one name."""
        self._usuals = Counter(map(name_key, self.usual))
        self._aboves = Counter(map(name_key, self.above))
        self._ends = Counter(name_key(chain[-1]) for chain in self.chains if chain)

    def _settle_headings(self) -> None:
        groups: dict[Chain, list[int]] = defaultdict(list)
        for place, chain in enumerate(self.chains):
            for size in range(1, len(chain) + 1):
                groups[chain[:size]].append(place)
        for heading in sorted(groups, key=len, reverse=True):
            places, name, left = groups[heading], " ".join(heading), self.grid.left
            bare = [place for place in places if self.chains[place] == heading]
            if bare == places:
                continue
            for place in bare:
                self.usual[place] = ""
            meant = left if left in places else _meant(heading, places, self.chains)
            if meant is None:
                self.covered[name] = places
                continue
            self.usual[meant] = name
            if len(places) > 1:
                self.standing_for[meant] = name

    def name(self, place: int, asked: set[str], also: Callable[[str], object] | None) -> str:
        """The name that the recipe uses; failing that, the shortest that is the column's alone."""
        chain, own, above = self.chains[place], self.usual[place], self.above[place]
        numbered = f"column_{place + 1}"
        choices = [f"{above} {self.full[place]}".strip(), self.full[place]] if own else []
        if own and above and self._usuals[name_key(own)] > 1:
            self.covered[own].append(place)
            own, choices = choices[0], []
        choices.append(own)
        if len(chain) > 1 and self._ends[name_key(chain[-1])] == 1:
            choices.append(chain[-1])
            if also and also(chain[-1]) and not also(own):
                own = chain[-1]
        elif len(chain) > 1:
            self.covered[chain[-1]].append(place)
        if above and self._aboves[name_key(above)] > 1:
            self.covered[above].append(place)
        elif not chain:
            choices.append(above)
        if own != self.grid.header[place]:
            choices.append(numbered)
        return next((name for name in choices if name_key(name) in asked), own or numbered)


def read_headings(
    rows: Sequence[Cells], top: int, most: int, merges: Merges, wanted: Wanted, origin: str
) -> Headings:
    """They begin in row `top`, and take at most `most` rows."""
    grid = _Grid(rows, top, merges)
    chains, depth = _chains(grid, min(most, _MOST_LEVELS))
    naming, asked = _Naming(grid, chains, depth), set(map(name_key, wanted.names))
    found = Headings([naming.name(place, asked, wanted.also) for place in range(grid.width)], depth)
    taken = set(map(name_key, found.names))
    for place, heading in naming.standing_for.items():
        if found.names[place] == heading and wanted.score([heading]):
            found.notes.append(f"{origin}: '{heading}' was taken for '{naming.full[place]}'.")
    for heading, places in naming.covered.items():
        names = [f"'{found.names[place]}'" for place in places if place < grid.width]
        if name_key(heading) not in taken:
            found.faults[name_key(heading)] = (
                f"In {origin}, the heading '{heading}' belongs to {counted(len(names), 'column')}: "
                f"{listing(names, limit=8)}. Name the one that is meant or, for controls, several "
                "under `across`."
            )
    return found
