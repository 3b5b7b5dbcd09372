"""A first recipe and a template for the controls, drafted from a sample file."""

import csv
import io
import json
import re
from dataclasses import dataclass

import pyarrow as pa

from steelyard.files.cleaning.notation import settle
from steelyard.files.cleaning.values import parse_numbers, plain, to_codes
from steelyard.files.table import Table
from steelyard.schemas.sample_design import STATUSES
from steelyard.schemas.sources import SourceSettings

_MOST_CODES = 60
_NAMES = {
    "id": r"(^|_)id$|^id_|^(seqn|serial|caseid|pid|uid|sampl)$",
    "strata": r"strat|sdmvstra",
    "psu": r"psu|cluster",
    "weight": r"(base|design|samp\w*|final)_?w(eigh|g)?t|wgt|(^|_)wt|^pw$",
    "probability": r"^p_|^p\d$|prob",
    "status": r"outcome|status|disp|^resp|result",
    "margin": r"sex|gender|age_?(gr|cat|band|cl)|region|state|province",
}
_OUTCOMES = {
    "respondent": r"rr|respon(dent|se|ded)|complete.*|interview.*",
    "nonrespondent": r"nr|non.?respon.*|refus.*",
    "ineligible": r"in|ineligible|out.of.scope",
    "unknown": r"uk|unknown.*",
}


@dataclass(frozen=True)
class _Column:
    name: str
    codes: list[str] | None
    """None if there are too many."""
    unique: bool
    complete: bool
    numeric: bool
    labels: dict[str, str]


def _profile(table: Table, name: str) -> _Column:
    column = plain(table.columns[name])
    distinct = 0 if pa.types.is_nested(column.type) else len(column.drop_null().unique())
    notation = settle(table, {name: column}, SourceSettings())
    values = column if notation.doubt else notation.standard(name, column)
    return _Column(
        name,
        to_codes(column).dictionary.to_pylist() if distinct <= _MOST_CODES else None,
        distinct == table.size,
        column.null_count == 0,
        distinct > 0 and not parse_numbers(values)[1].any(),
        table.value_labels.get(name, {}),
    )


def _word(text: str) -> str:
    plain_word = re.fullmatch(r"\w[\w./-]*", text) and text not in ("true", "false", "null")
    return text if plain_word else json.dumps(text, ensure_ascii=False)


def _list(texts: list[str]) -> str:
    return f"[{', '.join(map(_word, texts))}]"


class Draft:
    """What is guessed from a column's name is marked. What cannot be guessed is left to refuse."""

    def __init__(self, table: Table) -> None:
        self.columns = [_profile(table, name) for name in table.columns]
        self._free = list(self.columns)
        unique = [column for column in self.columns if column.unique]
        self.id = self._take("id", unique) or next((c for c in unique if not c.numeric), None)
        complete = [column for column in self.columns if column.complete]
        self.strata, self.psu = self._take("strata", complete), self._take("psu", complete)
        numbers = [column for column in complete if column.numeric]
        self.weight = self._take("weight", numbers)
        self.stages = (
            [] if self.weight else list(iter(lambda: self._take("probability", numbers), None))
        )
        coded = [column for column in complete if column.codes and len(column.codes) > 1]
        self.status = self._take("status", coded)
        self.margins = list(iter(lambda: self._take("margin", coded), None))[:3]
        self.margins = self.margins or [column for column in coded if column in self._free][:1]
        self.outcome = next(
            (c for c in reversed(self._free) if c.numeric and c not in self.margins), None
        )

    def _take(self, role: str, among: list[_Column]) -> _Column | None:
        for pattern in (_NAMES[role], *(["weight"] if role == "weight" else [])):
            for column in among:
                if column in self._free and re.search(pattern, column.name.lower()):
                    self._free.remove(column)
                    return column
        return None

    def _design(self) -> list[str]:
        def line(key: str, column: _Column | None, meaning: str, required: bool = False) -> str:
            if column:
                return f"  {key}: {_word(column.name)}    # GUESSED: {meaning}"
            return (
                f"  {key}:    # FILL IN: {meaning}"
                if required
                else f"  # {key}: COLUMN    # {meaning}"
            )

        weight = line(
            "weight", self.weight, "the base weight, 1 over the chance of selection", True
        )
        if self.stages:
            stages = _list([column.name for column in self.stages])
            weight = f"  probability: {stages}    # GUESSED: the chance of selection"
            if len(self.stages) > 1:
                weight = (
                    f"  probability:    # FILL IN: the overall one, or each stage's, of {stages}"
                )
        return [
            "design:",
            line("id", self.id, "a different value for each unit", True),
            line("strata", self.strata, "without it, there is one stratum"),
            line("psu", self.psu, "the first-stage cluster; without it, units were drawn singly"),
            weight,
        ]

    def _status(self) -> list[str]:
        if not (self.status and self.status.codes):
            return [
                "# If the file also holds nonrespondents, say which column tells them apart:",
                "# status: {column: COLUMN, respondent: [1], nonrespondent: [2], ineligible: [3]}",
            ]
        named = {code: self.status.labels.get(code, code) for code in self.status.codes}
        lines = [
            f"status:    # Put each of these codes in one list: {_list(self.status.codes)}",
            f"  column: {_word(self.status.name)}    # GUESSED: the outcome of fieldwork",
        ]
        for status in STATUSES:
            codes = [
                c for c, text in named.items() if re.fullmatch(_OUTCOMES[status], text.lower())
            ]
            mark = ""
            if codes:
                mark = "    # GUESSED"
            elif status == "respondent":
                mark = "    # FILL IN"
            lines.append(f"  {status}: {_list(codes)}{mark}")
        return lines

    def recipe(self, name: str, source: SourceSettings, controls: str, schema: str) -> str:
        margins = [column.name for column in self.margins]
        settings = source.model_dump(exclude_defaults=True)
        sample = json.dumps(settings) if len(settings) > 1 else _word(settings["file"])
        steps = []
        if self.status:
            steps += [
                "  - eligibility: {classes: []}    # Add columns that are known for every unit.",
                "  - nonresponse: {classes: [], collapse: {min_respondents: 20}}",
            ]
        if margins:
            steps.append(
                f"  - calibrate: {{method: raking, margins: {_list(margins)}}}    # GUESSED"
            )
        outcome = _word(self.outcome.name) if self.outcome else "COLUMN"
        lines = [
            f"# yaml-language-server: $schema={schema}",
            "# Check each GUESSED, complete each FILL IN, then run `steelyard check`.",
            f"# The sample's columns: {_list([column.name for column in self.columns][:200])}",
            f"survey: {_word(name)}",
            f"sample: {sample}    # For monthly files, put {{cycle}} in the path.",
        ]
        if margins:
            lines.append(f"controls: {_word(controls)}    # FILL IN the totals in that file.")
        lines += [
            *self._design(),
            *self._status(),
            "steps:",
            *steps,
            "replicates: {method: bootstrap, count: 500}",
            "estimates:    # Each is a total, mean, ratio, proportion or quantile.",
            f"  {'' if self.outcome else '# '}- {{name: first, mean: {outcome}}}",
        ]
        return "\n".join(lines) + "\n"

    def controls(self) -> str:
        text = io.StringIO()
        table = csv.DictWriter(
            text, [*(c.name for c in self.margins), "total"], lineterminator="\n"
        )
        table.writeheader()
        for column in self.margins:
            table.writerows(
                {column.name: column.labels.get(code, code)} for code in column.codes or ()
            )
        return text.getvalue()
