"""From the rows of the controls to the margins that a calibration must meet."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from steelyard.errors import Problems, SteelyardError, counted, figure
from steelyard.methods.arrays import Mask, Vector, matrix, quotient, sums_by
from steelyard.methods.calibration.controls import (
    AGREEMENT,
    Control,
    Margin,
    check_agreement,
    margin_name,
    match_margin,
    rows_of,
)
from steelyard.methods.calibration.subtotals import EmptyControls
from steelyard.methods.calibration.unknowns import has_unknown, spread, unknown_units, with_one_name
from steelyard.methods.engine.step import Setting
from steelyard.methods.sampling.collapsing import Candidate, collapse, merge_notes
from steelyard.schemas.steps import CalibrateSettings, CollapseSettings

_ROUNDING, _ROUNDS = 0.01, 200


@dataclass(eq=False)
class Margins:
    among: Mask
    """The units that are calibrated."""
    absorbed: Mask
    """The units that are left out, but whose weight is part of what `shares` divide."""
    margins: list[Margin] = field(default_factory=list)
    values: dict[str, Vector] = field(default_factory=dict)
    """The numeric columns that the step reads."""
    notes: list[str] = field(default_factory=list)
    merges: list[dict[str, str]] = field(default_factory=list)


def read_margins(settings: CalibrateSettings, setting: Setting) -> Margins:
    status = setting.status
    outside = status.ineligible & (settings.controls_cover == "eligible")
    found = Margins(setting.carrying & ~status.unanswered & ~outside, np.zeros_like(outside))
    units, user, problems = setting.units, setting.user, Problems()
    if settings.spread_unknown:
        _leave_out_unknown(found, settings, setting, settings.spread_unknown)
    if settings.keeps_its_total and setting.methods_version >= 2:
        found.absorbed = setting.carrying & ~outside & ~found.among
    for by, of in settings.control_blocks():
        with problems.collect():
            found.margins.append(_margin(found, settings, setting, by, of))
        if of:
            with problems.collect():
                found.values[of] = units.complete_numbers(of, found.among, user)
    if settings.scale:
        with problems.collect():
            found.values[settings.scale] = units.positive_numbers(settings.scale, found.among, user)
    with problems.collect():
        if settings.rescale:
            _rescale(found, _leeway(settings), user)
        check_agreement(found.margins, user)
    problems.refuse()
    return found


def _leeway(settings: CalibrateSettings) -> float:
    return _ROUNDING if settings.rescale is True else settings.rescale or AGREEMENT


def _leave_out_unknown(
    found: Margins, settings: CalibrateSettings, setting: Setting, label: str
) -> None:
    blocks = settings.control_blocks()
    units = unknown_units(setting.units, [column for by, _ in blocks for column in by], label)
    rows = [row for block in blocks for row in rows_of(setting.controls, *block)]
    if not units.any() and not any(has_unknown(row, label) for row in rows):
        raise SteelyardError(
            f"{setting.user}: `spread_unknown` names '{label}', but no margin has that category, "
            "in the sample or in the controls."
        )
    left_out = counted(int((found.among & units).sum()), "unit")
    found.notes.append(f"{setting.user} left out {left_out} in '{label}'.")
    found.among = found.among & ~units


def _margin(
    found: Margins,
    settings: CalibrateSettings,
    setting: Setting,
    by: tuple[str, ...],
    of: str | None,
) -> Margin:
    rows = given = rows_of(setting.controls, by, of)
    if label := settings.spread_unknown:
        if setting.methods_version >= 2:
            rows = with_one_name(rows, setting.units, label)
        given = [row for row in rows if not has_unknown(row, label)]
        rows = spread(rows, label, setting.user)
    if settings.shares and by and not of:
        size = setting.weights[found.among | found.absorbed].sum()
        size = rows_of(setting.controls, (), None)[0].total if settings.overall else size
        rows = _from_shares(rows, size, _leeway(settings), f"{setting.user}: {margin_name(by, of)}")
    if not (settings.collapse and by):
        return match_margin(setting.units, found.among, rows, by, setting.user)
    empty: list[Control] = []
    margin = match_margin(setting.units, found.among, rows, by, setting.user, empty)
    if empty and found.among.any() and setting.methods_version >= 2:
        controls = EmptyControls(given, empty, int(found.among.sum()))
        controls.refuse_subtotals(_population(settings, setting, given), setting.user)
        found.notes += controls.notes(setting.user)
    return _collapsed(found, margin, empty, settings.collapse, setting)


def _population(settings: CalibrateSettings, setting: Setting, rows: list[Control]) -> float | None:
    """What the margin's rows are known to add to, apart from an unknown category."""
    if settings.shares:
        return sum(row.total for row in rows)
    if not settings.overall:
        return None
    every = rows_of(setting.controls, settings.margins[0], None)
    unknown = sum(row.total for row in every) - sum(row.total for row in rows)
    return rows_of(setting.controls, (), None)[0].total - unknown


def _from_shares(rows: list[Control], size: float, leeway: float, margin: str) -> list[Control]:
    total = float(np.nansum([row.total for row in rows]))
    if min(abs(total - 1), abs(total / 100 - 1)) > leeway:
        raise SteelyardError(
            f"{margin} has shares that add to {figure(total)}, not to 1 or 100. Correct them or, "
            "if that is rounding, add `rescale: true`."
        )
    return [replace(row, total=row.total * size / total) for row in rows]


def _collapsed(
    found: Margins, margin: Margin, empty: list[Control], rule: CollapseSettings, setting: Setting
) -> Margin:
    crossing, among = margin.crossing, found.among
    codes, totals = crossing.spellings(), np.r_[margin.totals, [row.total for row in empty]]
    spelt, order = [], {}
    for column, categories in zip(crossing.columns, crossing.categories, strict=True):
        own = [row.categories[column] for row in empty]
        pairs = zip(own, categories.find(own), strict=True)
        spelt.append([code if place is None else categories.labels[place] for code, place in pairs])
        if empty and setting.methods_version >= 2:
            spelt[-1] = [
                categories.code_for(c) if categories.value_labels else c for c in spelt[-1]
            ]
            order[column] = tuple(categories.order_with(spelt[-1]))
    rule = rule.model_copy(update={"order": order | rule.order})
    codes += list(zip(*spelt, strict=True))
    if len(set(codes)) < len(codes):
        twice = next(code for code in codes if codes.count(code) > 1)
        raise SteelyardError(f"{setting.user}: the control for {', '.join(twice)} is given twice.")
    counts = np.bincount(crossing.codes[among & setting.status.respondent], minlength=totals.size)
    received = sums_by(crossing.codes[among], setting.weights[among], totals.size)
    served = setting.presence(crossing.codes, among, totals.size)
    candidates = [
        Candidate((n,), int(counts[n]), received[n], totals[n], served[n], np.ones_like(served[n]))
        for n in range(totals.size)
    ]
    merged = collapse(crossing, codes, candidates, rule, setting.user, "respondent")
    found.merges = merged.merges
    found.notes += merge_notes(merged.merges, setting.user)
    return Margin(merged.classes, None, sums_by(merged.into, totals))


def _rescale(found: Margins, leeway: float, user: str) -> None:
    """Scale each margin to agree with those before it, the overall one coming first.

    Two margins must agree on every set of units that both can make up from whole categories.
    """
    margins = sorted(found.margins, key=lambda margin: bool(margin.crossing.columns))
    totals = {margin: margin.totals for margin in margins}
    pairs = []
    for first, second in combinations(margins, 2):
        if first.of == second.of:
            one, other = first.crossing, second.crossing
            links = matrix(
                one.codes[found.among], other.codes[found.among], 1.0, (len(one), len(other))
            )
            sets = connected_components(sparse.block_array([[None, links], [links.T, None]]))[1]
            pairs.append((first, second, sets[: len(one)], sets[len(one) :]))
    for _ in range(_ROUNDS):
        moved = 0.0
        for first, second, one_sets, other_sets in pairs:
            ratios = quotient(
                sums_by(one_sets, totals[first]), sums_by(other_sets, totals[second]), 1.0
            )
            totals[second] = totals[second] * ratios[other_sets]
            moved = max(moved, np.abs(ratios - 1).max())
        if moved < AGREEMENT / 1000:
            break
    for margin in margins:
        change = np.abs(quotient(totals[margin], margin.totals, 1.0) - 1).max()
        if change > leeway:
            raise SteelyardError(
                f"{user}: {margin.name} would have to move by {100 * change:.3g}% to agree with "
                f"the others, and `rescale` allows {100 * leeway:g}%. Correct the controls."
            )
        if change > AGREEMENT:
            found.notes.append(f"{user} rescaled {margin.name} by up to {100 * change:.2g}%.")
    found.margins = [replace(margin, totals=totals[margin]) for margin in found.margins]
