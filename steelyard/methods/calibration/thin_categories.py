"""`collapse`: merging a margin's thin categories, and those that the sample lacks."""

import numpy as np

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Vector, summing, sums_by
from steelyard.methods.calibration.controls import Control, Margin, control_label
from steelyard.methods.engine.step import Setting
from steelyard.methods.sampling.collapsing import Candidate, collapse
from steelyard.schemas.steps import CollapseSettings


def collapsed(
    margin: Margin, empty: list[Control], rule: CollapseSettings, setting: Setting, x: Vector
) -> tuple[Margin, list[dict[str, str]]]:
    """The margin with its categories merged, and the merges. Each unit counts as its `x`."""
    crossing, among = margin.crossing, margin.crossing.codes >= 0
    totals = np.array(np.broadcast_arrays(*margin.totals, *(row.values for row in empty)))
    spelt, order = [], {}
    for column, categories in zip(crossing.columns, crossing.categories, strict=True):
        own = [row.categories[column] for row in empty]
        pairs = zip(own, categories.find(own), strict=True)
        spelt.append([code if place is None else categories.labels[place] for code, place in pairs])
        if empty and setting.methods_version >= 2:
            if categories.value_labels:
                spelt[-1] = [categories.code_for(code) for code in spelt[-1]]
            order[column] = tuple(categories.order_with(spelt[-1]))
    rule = rule.model_copy(update={"order": order | rule.order})
    codes = [*crossing.spellings(), *zip(*spelt, strict=True)]
    if len(set(codes)) < len(codes):
        twice = next(code for code in codes if codes.count(code) > 1)
        raise SteelyardError(f"{setting.user}: the control for {', '.join(twice)} is given twice.")
    responding = among & setting.status.respondent
    counts = np.round(sums_by(crossing.codes[responding], x[responding], len(totals)))
    received = sums_by(crossing.codes[among], (x * setting.weights)[among], len(totals))
    served = setting.presence(crossing.codes, among, len(totals))
    always = np.ones_like(served[0])
    candidates = [
        Candidate((n,), int(counts[n]), received[n], totals[n, 0], served[n], always)
        for n in range(len(totals))
    ]
    merged = collapse(crossing, codes, candidates, rule, setting.user, "respondent")
    if not merged.merges:
        return margin, []
    # People and clusters may be counted by the same columns, and be merged differently.
    merges = [
        merge | {key: control_label(merge[key], margin.of) for key in ("class", "merged_with")}
        for merge in merged.merges
    ]
    return Margin(merged.classes, margin.of, summing(merged.into) @ totals), merges
