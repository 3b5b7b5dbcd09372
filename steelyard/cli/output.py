"""Results go to standard output; progress and refusals to standard error."""

import json
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich.cells import cell_len

from steelyard.cli.progress_bar import ProgressBar
from steelyard.errors import SteelyardError
from steelyard.progress import listening
from steelyard.report.formatting import printable, shown

_progress = ProgressBar()


@contextmanager
def showing_progress() -> Iterator[None]:
    try:
        with listening(_progress):
            yield
    finally:
        _progress.clear()


def say(*lines: str, error: bool = False) -> None:
    _progress.clear()
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    for line in lines:
        text = printable(line).encode(encoding, "backslashreplace").decode(encoding)
        print(text, file=stream, flush=True)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say_json(value: Any) -> None:
    say(json.dumps(_finite(value), indent=2, default=str))


def refuse(error: SteelyardError, as_json: bool) -> None:
    say(str(error), error=True)
    if as_json:
        say_json({"problems": error.problems})


def say_table(
    rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None, most: int | None = None
) -> None:
    """Numbers are never cut or wrapped. Columns that are blank throughout are left out."""
    if not rows:
        return
    lines = [""] * (len(rows[:most]) + 1)
    for name in columns or rows[0]:
        values = [row[name] for row in rows[:most]]
        cells = [name.replace("_", " "), *(shown(value).replace("\n", "\\n") for value in values)]
        if any(cells[1:]):
            width, right = max(map(cell_len, cells)), any(type(v) in (int, float) for v in values)
            for number, cell in enumerate(cells):
                padding = " " * (width - cell_len(cell))
                lines[number] += (padding + cell if right else cell + padding) + "  "
    rest = len(rows) - len(rows[:most])
    if rest:
        lines.append(f"... and {rest:,} more rows, which --json shows")
    say("", *(line.rstrip() for line in lines))
