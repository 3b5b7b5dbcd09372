"""What a calibration must reach, worked out from the `controls` table and the recipe.

Each set of controls goes through the recipe's options in turn: `spread_unknown`, `shares`,
`collapse`, and last, with the other sets, `rescale`.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from steelyard.gates.evidence import Passage
from steelyard.gates.gaps import Totals
from steelyard.gates.membership import Classes, Key, class_label, crossed, merged
from steelyard.methods.arrays import Index, matrix, quotient, sums_by
from steelyard.methods.calibration.controls import Control, control_label
from steelyard.methods.sampling.codes import Categories, folded
from steelyard.methods.sampling.status import INELIGIBLE
from steelyard.schemas.steps import CalibrateSettings
from steelyard.store.restoring import stored_controls

Given = dict[Key, float]
"""One set of controls, by their categories as the controls spell them."""

_ROUNDS, _SETTLED = 200, 1e-12


def control_totals(settings: CalibrateSettings, passage: Passage) -> list[Totals]:
    controls, blocks = stored_controls(passage.evidence.run), settings.control_blocks()
    found = {block: _totals(settings, passage, controls, *block) for block in blocks}
    if settings.rescale:
        for summed in {of for _, of in blocks}:
            alike = [block for block in blocks if block[1] == summed]
            alike.sort(key=lambda block: block[0] != ())
            found |= zip(alike, _rescaled([found[block] for block in alike]), strict=True)
    return list(found.values())


def _totals(
    settings: CalibrateSettings,
    passage: Passage,
    controls: list[Control],
    by: tuple[str, ...],
    of: str | None,
) -> Totals:
    given = _given(controls, by, of)
    columns = [passage.evidence.categories(column) for column in by]
    if settings.spread_unknown:
        given = _spread(given, columns, settings.spread_unknown)
    are_shares = bool(settings.shares) and bool(by) and not of
    if are_shares:
        size = _given(controls, (), None)[()] if settings.overall else _covered(settings, passage)
        whole = sum(given.values())
        given = {key: size * share / whole for key, share in given.items()}
    totals = _matched(passage, given, by, of)
    if settings.collapse:
        classes, into = merged(passage, totals.classes)
        totals = replace(totals, classes=classes, targets=sums_by(into, totals.targets))
    return replace(totals, follows_size=are_shares and not settings.overall)


def _given(controls: list[Control], by: tuple[str, ...], of: str | None) -> Given:
    given: Given = defaultdict(float)
    for control in controls:
        if control.of == of and set(control.categories) == set(by):
            given[tuple(control.categories[column] for column in by)] += control.total
    return given


def _unlabelled(categories: Categories, spelling: str) -> str:
    """The code for what may be a value label, whether or not any unit has it."""
    return categories.code_for(spelling) if categories.value_labels else spelling


def _known_part(key: Key, columns: list[Categories], unknown: str) -> list[str | None]:
    """The key's categories, with None for the unknown one."""
    return [
        None if folded(_unlabelled(c, code)) == folded(_unlabelled(c, unknown)) else folded(code)
        for c, code in zip(columns, key, strict=True)
    ]


def _spread(given: Given, columns: list[Categories], unknown: str) -> Given:
    """An unknown's total goes, in proportion, to the rows that agree with it on what is known."""
    plain = {key: _known_part(key, columns, unknown) for key in given}
    known = {key: total for key, total in given.items() if None not in plain[key]}
    spread = dict(known)
    for donor in (key for key in given if key not in known and given[key] != 0):
        takers = [
            key
            for key in known
            if all(a in (None, b) for a, b in zip(plain[donor], plain[key], strict=True))
        ]
        whole = sum(known[key] for key in takers)
        for key in takers:
            spread[key] += given[donor] * known[key] / whole
    return spread


def _covered(settings: CalibrateSettings, passage: Passage) -> float:
    """The incoming weight that shares are shares of, that of units left out included."""
    if settings.controls_cover == "frame":
        return float(passage.incoming.sum())
    return float(passage.incoming[passage.evidence.status != INELIGIBLE].sum())


def _matched(passage: Passage, given: Given, by: tuple[str, ...], of: str | None) -> Totals:
    """A class for each combination that has units or a control. With no control, it has NaN."""
    evidence = passage.evidence
    spellings = []
    for number, column in enumerate(by):
        categories, codes = evidence.categories(column), [key[number] for key in given]
        places = zip(codes, categories.find(codes), strict=True)
        spellings.append(
            {
                c: _unlabelled(categories, c) if at is None else categories.labels[at]
                for c, at in places
            }
        )
    targets: Given = defaultdict(float)
    for key, total in given.items():
        targets[tuple(spelt[code] for spelt, code in zip(spellings, key, strict=True))] += total
    combinations, keys = crossed(evidence, by, passage.receivers)
    sampled = set(keys)
    keys += [key for key, total in targets.items() if key not in sampled and total != 0]
    labels = [control_label(class_label(by, key), of) for key in keys]
    return Totals(
        Classes(passage.receivers, combinations, labels),
        evidence.numbers(of) if of else np.ones(passage.incoming.size),
        np.array([targets.get(key, np.nan) for key in keys]),
    )


def _common_sets(one: Classes, other: Classes) -> tuple[Index, Index]:
    """Numbers the least sets of units that are whole classes of both; gives each class's set."""
    split, count = len(one.labels), len(one.labels) + len(other.labels)
    links = matrix(one.of, split + other.of, 1.0, (count, count))
    sets = connected_components(links, directed=False)[1]
    return sets[:split], sets[split:]


def _rescaled(margins: list[Totals]) -> list[Totals]:
    """Each margin scaled to agree with those before it, until none moves."""
    targets = [margin.targets for margin in margins]
    pairs = [
        (first, second, *_common_sets(margins[first].classes, margins[second].classes))
        for first in range(len(margins))
        for second in range(first + 1, len(margins))
    ]
    for _ in range(_ROUNDS):
        moved = 0.0
        for first, second, first_sets, second_sets in pairs:
            count = first_sets.size + second_sets.size
            wanted = sums_by(first_sets, targets[first], count)
            ratios = quotient(wanted, sums_by(second_sets, targets[second], count), 1.0)
            targets[second] = targets[second] * ratios[second_sets]
            moved = max(moved, np.abs(ratios - 1).max())
        if moved < _SETTLED:
            break
    return [replace(margin, targets=new) for margin, new in zip(margins, targets, strict=True)]
