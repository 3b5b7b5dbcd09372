"""What a cell's text looks like, for telling headings and notes from data."""

import re
from collections.abc import Sequence
from itertools import pairwise

Cells = Sequence[str]

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \u00a0\u202f]*([eE][-+]?\d+)?%?")
_YEAR = re.compile(r"(1[89]|2[01])\d\d(\.?[01]\d(\.?[0-3]\d)?)?|([0-3]?\d\.)?[01]?\d\.\d{4}")
_SYMBOL = re.compile(r"[^\w%]*|[xX]|(?i:n[./]?a\.?|nan|null)")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_word(cell: str) -> bool:
    """Neither a number nor a sign that stands for one."""
    return not is_number(cell) and _SYMBOL.fullmatch(cell.strip()) is None


def filled(cells: Cells) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def could_be_headings(numbers: Cells) -> bool:
    """Periods, or numbers in even steps as ages are."""
    if all(_YEAR.fullmatch(number) for number in numbers):
        return True
    if len(numbers) < 3 or not all(re.fullmatch(r"[0-9]{1,9}", number) for number in numbers):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(numbers)}
    return len(steps) == 1 and min(steps) > 0
