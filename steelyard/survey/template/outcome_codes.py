"""Finding the outcome of fieldwork, and what its codes mean."""

import re
from collections.abc import Sequence

from steelyard.survey.template import vocabulary
from steelyard.survey.template.profiles import Profile
from steelyard.survey.template.vocabulary import words

_MOST_CODES = 60
# The first that fits counts: "unknown eligibility, no contact" is unknown.
_MEANINGS = {
    "unknown": r"^(uk|ue|unk|unknown)$|(unknown|undetermined) elig|eligibility (unknown|not known)",
    "ineligible": r"^(in|ie|oos)$|ineligible|not eligible|out of scope|vacant|demolished",
    "nonrespondent": r"^(nr|enr)$|\b(non|no|not) ?(respon|contact|interview)|refus|did not respond",
    "respondent": r"^(rr|er|r)$|^((survey|eligible|full|fully) )?(respon(dent|se|ded)|complete)"
    r"|^interview(ed| completed?)?$",
}
_PAIRS = ({"0", "1"}, {"false", "true"}, {"no", "yes"}, {"n", "y"})
_YES_OR_NO = {"nonrespondent": r"^(0|false|no|n)$", "respondent": r"^(1|true|yes|y)$"}


def sort_codes(column: Profile) -> dict[str, str]:
    """The status of each code whose text or label tells it. Bare numbers tell nothing."""
    patterns = _MEANINGS
    answers = {words(meaning) for meaning in column.meanings.values()}
    if column.is_called(vocabulary.RESPONDED) and answers in _PAIRS:
        patterns = _YES_OR_NO
    found = {}
    for code, meaning in column.meanings.items():
        fitting = [s for s, pattern in patterns.items() if re.search(pattern, words(meaning))]
        if fitting:
            found[code] = fitting[0]
    return found


def _evidence(column: Profile) -> int:
    if not (2 <= column.distinct <= _MOST_CODES and column.complete) or column.fractional:
        return 0
    named = column.is_called(vocabulary.STATUS, vocabulary.RESPONDED)
    statuses = set(sort_codes(column).values())
    if "respondent" in statuses and len(statuses) > 1:
        # Any question can be refused, so with no telling name most codes must be outcomes.
        return 3 if named else 2 * (2 * len(sort_codes(column)) > column.distinct)
    # A `status` of "married" or "employed" is an answer.
    says_nothing = all(len(text) <= 3 or text.isdigit() for text in column.meanings.values())
    return int(named and (says_nothing or bool(statuses)))


def find_status(columns: Sequence[Profile]) -> Profile | None:
    best = max(columns, key=_evidence, default=None)
    return best if best and _evidence(best) else None
