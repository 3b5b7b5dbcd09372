"""Telling text whose columns have no names from a table."""

import re
from collections.abc import Sequence

from steelyard.files.formats.cell_texts import Cells, could_be_headings, filled, is_number, is_word

_DELIMITERS = ",;|\t"
_LINES = 200


def is_fixed_width(text: str) -> bool:
    """No delimiter runs through the lines, and they are equally long or all hold numbers."""
    lines = [line for line in re.split(r"[\r\n]+", text, maxsplit=_LINES)[:_LINES] if line.strip()]
    if len(lines) < 2 or any("\0" in line for line in lines):
        return False
    if any(2 * sum(mark in line for line in lines) > len(lines) for mark in _DELIMITERS):
        # Decimal commas stand in the same places in every line, the first too.
        places = {tuple(m.start() for m in re.finditer(r"[,;|\t]", line)) for line in lines}
        return len(places) == 1 and all(re.match(r"[\d ]{8}[\d ,.-]*$", line) for line in lines)
    if max(map(len, lines)) < 4:
        return False
    if len(set(map(len, lines))) == 1 and re.search(r"\d", lines[0]):
        return True
    return all(2 * len(re.findall(r"[\d .]", line)) > len(line) for line in lines)


def is_data(row: Cells, below: Sequence[Cells]) -> bool:
    """Whether a supposed header has numbers wherever the rows below it do, and no years or ages."""
    numbers = [cell for cell in filled(row) if is_number(cell)]
    if not numbers or could_be_headings(numbers):
        return False
    for place, cell in enumerate(row):
        others = filled([cells[place] for cells in below if place < len(cells)])
        if others and all(map(is_number, others)) and is_word(cell):
            return False
    return True
