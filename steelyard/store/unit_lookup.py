"""Finding the unit that a user names."""

import csv
import re
from collections.abc import Mapping, Sequence

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import label_of
from steelyard.files.sql import quoted
from steelyard.store.database import Database
from steelyard.store.restoring import stored_recipe


def _typed_values(text: str, columns: Sequence[str]) -> Mapping[str, str] | list[str]:
    """From `1,2` or `home=1, line=2`. A value that holds a comma is in double quotes."""
    named = re.compile(rf"\s*({'|'.join(map(re.escape, columns))})\s*=\s*(.*)", re.DOTALL)
    cells = re.findall(r'(?:"[^"]*"|[^,])+', text)
    matches = [match for cell in cells if (match := named.fullmatch(cell))]

    def unquoted(cell: str) -> str:
        return "".join(next(csv.reader([cell.strip()]), []))

    if len(matches) == len(cells) == len(columns):
        return {match[1]: unquoted(match[2]) for match in matches}
    return list(map(unquoted, cells))


def _values(unit: object, columns: Sequence[str]) -> list[str]:
    if isinstance(unit, str) and len(columns) > 1:
        unit = _typed_values(unit, columns)
    if isinstance(unit, Mapping):
        values = [unit[column] for column in columns] if set(unit) == set(columns) else []
    else:
        values = list(unit) if isinstance(unit, list | tuple) else [unit]
    if len(values) != len(columns):
        raise SteelyardError(
            f"Name the unit by a value for each column of its id, as in "
            f"--unit {','.join(column.upper() for column in columns)} or "
            f"--unit {','.join(f'{column}=…' for column in columns)}."
        )
    return list(map(label_of, values))


def find_unit(run: Database, unit: object) -> int:
    """`unit` is the id. One of several columns is a tuple, a dictionary, or text with commas."""
    columns = stored_recipe(run).design.id
    values = _values(unit, columns)
    found = None
    if run.value("SELECT count(*) FROM units"):
        same = " AND ".join(f"{quoted(c)}::VARCHAR = $v{n}" for n, c in enumerate(columns))
        given = {f"v{n}": value for n, value in enumerate(values)}
        found = run.value(f"SELECT _unit FROM sample WHERE {same}", **given)
    if found is None:
        name = run.value("SELECT run FROM run")
        raise SteelyardError(f"Run {name} has no unit '{','.join(values)}'.")
    return int(found)
