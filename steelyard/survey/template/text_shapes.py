"""Telling text whose columns have no names from a table."""

import re
from collections.abc import Iterator
from pathlib import Path

from steelyard.errors import SteelyardError, listing
from steelyard.files.formats.decoding import decoded
from steelyard.files.table import Table

_LINES = 200
_DELIMITERS = ",;|\t"
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+")


def _first_lines(pieces: Iterator[bytes]) -> list[str]:
    lines = next(pieces, b"").splitlines()[:_LINES]
    return [line.decode(errors="replace") for line in lines if line.strip()]


def is_fixed_width(path: Path, encoding: str | None) -> bool:
    """No delimiter runs through the lines, and they are equally long or all hold numbers."""
    lines = decoded(path, encoding, _first_lines)[0]
    if len(lines) < 2 or any("\0" in line for line in lines):
        return False
    if any(2 * sum(mark in line for line in lines) > len(lines) for mark in _DELIMITERS):
        # Decimal commas stand in the same places in every line, the first too.
        places = {tuple(m.start() for m in re.finditer(r"[,;|\t]", line)) for line in lines}
        return len(places) == 1 and all(re.match(r"[\d ]{8}[\d ,.-]*$", line) for line in lines)
    if len(set(map(len, lines))) == 1 and re.search(r"\d", lines[0]):
        return True
    return all(2 * len(re.findall(r"[\d .]", line)) > len(line) for line in lines)


def check_is_table(table: Table) -> None:
    numbers = [name for name in table.header if _NUMBER.fullmatch(name)]
    if len(numbers) == len(table.header) or any(re.search("[.,]", name) for name in numbers[:1]):
        raise SteelyardError(
            f"{table.origin} begins with values ({listing(table.header)}) where its columns' "
            "names should be. Add a first row that names them."
        )
    if len(table.header) == 1 and len(table.header[0].split()) > 2:
        raise SteelyardError(
            f"{table.origin} does not look like a sample: no comma, semicolon, tab or bar divides "
            "it into columns. Save it with one of those. If it is the layout of a fixed-width "
            "file, run `init` on that file, and copy the layout into the recipe's `positions`."
        )
    if not table.size:
        raise SteelyardError(f"{table.origin} has no rows of data.")
