"""The summary that is shown in Prefect's interface. It names no unit."""

import re

from steelyard.report.formatting import gate_result, shown
from steelyard.store.database import Row

_MOST_ESTIMATES = 20
_ACTIVE = re.compile(r"[\\`*\[\]<>|~$]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])")
"""An underscore within a word is plain text."""
_LINK = re.compile(r"www\.|://|@", re.IGNORECASE)


def _word(word: str) -> str:
    if _LINK.search(word):  # An address becomes a link however it is escaped, except in code.
        return "`" + re.sub(r"[`|\\]", " ", word) + "`"
    return _ACTIVE.sub(r"\\\g<0>", word)


def escaped(value: object) -> str:
    """Text that neither Markdown nor HTML will act on. Prefect may print an entity raw."""
    return " ".join(map(_word, shown(value).split()))


def _table(rows: list[Row], columns: list[str]) -> list[str]:
    lines = [columns, ["---"] * len(columns), *([escaped(r[c]) for c in columns] for r in rows)]
    return ["", *(f"| {' | '.join(line)} |" for line in lines)] if rows else []


def as_markdown(summary: Row) -> str:
    stages = [stage | {"gate": gate_result(stage)} for stage in summary["stages"]]
    # A domain may be as small as one unit, so only whole-population estimates are shown.
    estimates = [row for row in summary["estimates"] if not row["domain"]][:_MOST_ESTIMATES]
    lines = [
        f"# {escaped(summary['survey'])} {escaped(summary['run'])}: {summary['state']}",
        "",
        *(f"- **Stopped:** {escaped(problem)}" for problem in summary["problems"]),
        *(f"- Warning: {escaped(warning)}" for warning in summary["warnings"]),
        *_table(stages, ["stage", "units_out", "weight_sum", "kish", "gate", "reused_from"]),
        *_table(estimates, ["name", "variance", "value", "se", "lower", "upper"]),
    ]
    return "\n".join(lines)
