"""A table as some reader found it, before its columns become codes and numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Index

Choose = Callable[[Sequence[str]], Sequence[int]]
"""Given a header, the positions of the columns to load. The rest are never held in memory."""


@dataclass(eq=False)
class Table:
    origin: str
    """How messages name it."""
    header: list[str]
    """All its columns, loaded or not."""
    columns: dict[str, pa.Array]
    size: int
    first_row: int = 1
    """The number that a user would give the first row of data."""
    rows: Index | None = None
    """Each row's number, where they are not consecutive."""
    notes: list[str] = field(default_factory=list)
    """What the reader assumed."""

    def row(self, position: int) -> int:
        return self.first_row + position if self.rows is None else int(self.rows[position])

    def place(self, position: int) -> str:
        return f"{self.origin}, row {self.row(position)}"


def find_column(name: str, header: Sequence[str], origin: str) -> int | None:
    matches = [position for position, column in enumerate(header) if column == name]
    if len(matches) > 1:
        raise SteelyardError(f"{origin} has {len(matches)} columns called '{name}'. Rename one.")
    return matches[0] if matches else None


def choosing(names: Sequence[str] | None, origin: str) -> Choose:
    """Chooses those of the names that the header has, or with no names every column."""

    def choose(header: Sequence[str]) -> list[int]:
        found = (find_column(name, header, origin) for name in (header if names is None else names))
        return sorted({position for position in found if position is not None})

    return choose


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
