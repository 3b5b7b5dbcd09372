"""Margins that are given as shares: of the population's size, or of the incoming weight."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from steelyard.errors import SteelyardError, figure, listing
from steelyard.methods.arrays import Index, Mask, Vector, representatives, sums_by, varies_within
from steelyard.methods.calibration.controls import (
    Control,
    Margin,
    Proportion,
    WeightSums,
    values_of,
)
from steelyard.methods.engine.step import Setting


def scaled_to(rows: Sequence[Control], size: Vector, leeway: float, margin: str) -> list[Control]:
    """Shares as totals that add to `size`, which may have replicates as a control does."""
    sums = np.nansum(values_of(rows), axis=0)
    wholes = [100] if any(row.is_percent for row in rows) else [1, 100]
    if min(abs(sums[0] / whole - 1) for whole in wholes) > leeway:
        raise SteelyardError(
            f"{margin} has shares that add to {figure(sums[0])}, not to "
            f"{' or '.join(map(str, wholes))}. Correct them or, if that is rounding, add "
            "`rescale: true`."
        )
    return [row.with_values(row.values * size / sums) for row in rows]


class ShareGroups:
    """The groups that each keep their incoming weight. Most often there is one."""

    def __init__(self, columns: Sequence[str], covered: Mask, setting: Setting) -> None:
        self._crossing, self._user = (
            setting.units.cross(columns, covered, setting.user),
            setting.user,
        )
        self.of: Index = self._crossing.codes
        self._sizes = sums_by(self.of[covered], setting.weights[covered])

    def totals(self, rows: Sequence[Control], leeway: float, margin: str) -> list[Control]:
        crossing = self._crossing
        numbers = {tuple(parts): number for number, parts in enumerate(crossing.parts.tolist())}
        places = [
            found.find([row.categories[column] for row in rows])
            for column, found in zip(crossing.columns, crossing.categories, strict=True)
        ]
        groups: dict[int | None, list[Control]] = defaultdict(list)
        for position, row in enumerate(rows):
            groups[numbers.get(tuple(column[position] for column in places))].append(row)
        if stray := [row.label for row in groups.pop(None, []) if row.total != 0]:
            raise SteelyardError(f"{margin} has shares of groups with no units: {listing(stray)}.")
        if lacking := [crossing.labels[n] for n in range(len(crossing)) if n not in groups]:
            raise SteelyardError(f"{margin} has no shares for {listing(lacking)}. Add them.")
        return [
            row
            for group, own in groups.items()
            if group is not None
            for row in scaled_to(own, self._sizes[[group]], leeway, self._name(margin, group))
        ]

    def _name(self, margin: str, group: int) -> str:
        return f"{margin}, in {label}," if (label := self._crossing.labels[group]) else margin

    def proportion(self, margin: Margin) -> Proportion:
        """Each of the margin's totals follows its group's incoming weight."""
        known = margin.crossing.codes >= 0
        controls, groups = margin.crossing.codes[known], self.of[known]
        group_of = groups[representatives(controls)]
        # A category with no units shows that it has changed groups only by its total.
        totals = sums_by(group_of, margin.totals[:, 0], self._sizes.size)
        if varies_within(controls, groups).any() or not np.allclose(totals, self._sizes, 1e-9, 0):
            raise SteelyardError(
                f"{self._user}: `collapse` would merge categories of {margin.name} across the "
                "groups that `shares` are within. List the groups' columns first in the margin, "
                "relax `collapse`, or merge those groups."
            )
        return Proportion(WeightSums(self.of, group_of))
