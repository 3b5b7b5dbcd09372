"""Controls that vary by replicate: with the incoming weights, or as another survey's do."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import (
    Block,
    Index,
    Sparse,
    Vector,
    count_of,
    matrix,
    quotient,
    representatives,
    scale_rows,
)
from steelyard.methods.calibration.controls import Margin, Proportion, WeightSums
from steelyard.methods.engine.step import Incoming, Setting
from steelyard.methods.panel.composite import Composite
from steelyard.methods.replicates.control_pairing import ControlPairing, pair_controls


class _Sums:
    """Takes the step's groups' weights to the sum that each control follows."""

    def __init__(self, sums: WeightSums, members: Index, x: Vector) -> None:
        inside, count = sums.of_unit[members] >= 0, count_of(sums.of_unit)
        units, shape = members[inside], (count, members.size)
        self._of_groups: Sparse = matrix(
            sums.of_unit[units], np.flatnonzero(inside), x[units], shape
        )
        controls = np.flatnonzero(sums.of_control >= 0)
        shape = sums.of_control.size, count
        self._to_controls: Sparse = matrix(controls, sums.of_control[controls], 1.0, shape)

    def __call__(self, weights: Block) -> Block:
        return np.asarray(self._to_controls @ (self._of_groups @ weights))

    def pullback(self, derivatives: Block, weights: Block) -> Block:
        """From derivatives by the logarithms of the controls' sums, to those by the weights."""
        by_sum = self._to_controls.T @ quotient(derivatives, self(weights))
        return np.asarray(self._of_groups.T @ by_sum)


class _Following:
    """One margin's controls, in proportion to a sum of incoming weights or to a share of one."""

    def __init__(
        self, rows: slice, proportion: Proportion, groups: Index, x: Vector, full: Block
    ) -> None:
        members = representatives(groups)
        self.rows, self._part = rows, _Sums(proportion.part, members, x)
        self._whole = proportion.whole and _Sums(proportion.whole, members, x)
        self._in_full_sample = self._ratio(full)

    def _ratio(self, weights: Block) -> Block:
        part = self._part(weights)
        return quotient(part, self._whole(weights), np.nan) if self._whole else part

    def multipliers(self, weights: Block) -> Block:
        """1 for a share of nothing, so that a control which has lost all its units still fails."""
        return np.nan_to_num(quotient(self._ratio(weights), self._in_full_sample, 1.0), nan=1.0)

    def pullback(self, derivatives: Block, weights: Block) -> Block:
        back = self._part.pullback(derivatives, weights)
        return back - self._whole.pullback(derivatives, weights) if self._whole else back


def population_margin(margins: Sequence[Margin]) -> Margin:
    """The first that counts units. Its totals add to N."""
    return next(margin for margin in margins if margin.of is None)


class _Carried:
    """Composite controls: what the cycle before hands on, plus a sum of this one's weights."""

    def __init__(self, composite: Composite, members: Index, groups: int, rows: slice) -> None:
        """`members` has a unit of each group that is calibrated."""
        self.rows, self.follows_size = rows, composite.follows_size
        self._handed = np.vstack([total.handed for total in composite.controls])
        parts = []
        for total in composite.controls:
            own = np.zeros(members.size) if total.own is None else total.own[members]
            parts.append(scale_rows(total.x[members], own).T)
        self.own: Sparse = sparse.vstack(parts, format="csr")
        self.own.resize((len(self._handed), groups))

    def at(self, weights: Block, numbers: range) -> Block:
        return np.asarray(self._handed[:, numbers.start : numbers.stop] + self.own @ weights)


class MovingControls:
    """`groups` has each unit's group in the step, and `full` their weights in the full sample."""

    def __init__(
        self,
        margins: Sequence[Margin],
        values: dict[str, Vector],
        groups: Index,
        full: Block,
        setting: Setting,
    ) -> None:
        width = max(margin.totals.shape[1] for margin in margins)
        totals = np.vstack([np.broadcast_to(m.totals, (len(m.totals), width)) for m in margins])
        self.totals: Block = totals[:, :1]
        self.deviations: Block = totals - self.totals
        """T_s - T for each replicate s of the controls' own survey, after a column of 0."""
        self._scales = next((row.scales for row in setting.controls if row.scales), ())
        self._pairing: ControlPairing | None = None
        if width > 1 and (settings := setting.replicates.settings):
            self._pairing = pair_controls(setting.replicates.scales, self._scales, settings.seed)
        self._carried: _Carried | None = None
        self._counts = np.zeros(len(totals), dtype=bool)
        """The controls that add to N."""
        self._followings, start = [], 0
        for margin in margins:
            rows, start = slice(start, start + len(margin.totals)), start + len(margin.totals)
            if margin.of is None and not self._counts.any():
                self._counts[rows] = True
            x = values[margin.of] if margin.of else np.ones(groups.size)
            self._followings += [_Following(rows, p, groups, x, full) for p in margin.proportions]

    def add_composite(self, composite: Composite, members: Index, full: Block) -> None:
        if not (count := sum(len(total.labels) for total in composite.controls)):
            return
        rows = slice(len(self.totals), len(self.totals) + count)
        self._carried = _Carried(composite, members, len(full), rows)
        self.totals = np.vstack([self.totals, self._carried.at(full, range(1))])
        self.deviations = np.pad(self.deviations, [(0, count), (0, 0)])
        self._counts = np.pad(self._counts, (0, count))

    @property
    def are_estimated(self) -> bool:
        return self.deviations.shape[1] > 1

    def at(self, incoming: Incoming, totals: Block, deviations: Block) -> Block:
        """Controls by replicates, from the totals and the controls' own deviations."""
        targets = np.repeat(totals, incoming.weights.shape[1], axis=1)
        if pairing := self._pairing:
            numbers = list(incoming.numbers)
            targets += deviations[:, pairing.source[numbers]] * pairing.multipliers[numbers]
        for following in self._followings if incoming.numbers.start else ():
            targets[following.rows] *= following.multipliers(incoming.totals)
        if (carried := self._carried) and incoming.numbers.start:
            targets[carried.rows] = carried.at(incoming.totals, incoming.numbers)
            if carried.follows_size:
                targets[carried.rows] *= (
                    targets[self._counts].sum(axis=0) / totals[self._counts].sum()
                )
        return targets

    def pullback(self, incoming: Incoming, slopes: Block) -> Block:
        """Groups by estimates: derivatives by the incoming weights, through the controls."""
        back = np.zeros((len(incoming.weights), slopes.shape[1]))
        for following in self._followings:
            back += following.pullback((self.totals * slopes)[following.rows], incoming.weights)
        if carried := self._carried:
            back += carried.own.T @ slopes[carried.rows]
        return back

    def errors(self, slopes: Block) -> Block | None:
        """√k′_s B′(T_s - T) for each s, whose squares add to B′VB."""
        if not self.are_estimated:
            return None
        return np.sqrt(self._scales)[:, None] * (self.deviations[:, 1:].T @ slopes)
